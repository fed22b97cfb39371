"""What four levels of totals add to a night that only predicts:  python benchmarks/totals.py [SERIES]"""

import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from command import manifest, nightcast, write_config
from generated import panel_keys

STORES, TURNS = 100, 3
LEVELS = [[], ["region"], ["store"], ["item"]]
MODELS = ["mlp", "linear"]  # the cheapest networks, beside which totals cost most


def as_items_in_stores(folder: Path) -> None:
    for file in folder.iterdir():
        table = pq.read_table(file)
        item, store = np.divmod(pc.utf8_slice_codeunits(table["id"], 1).cast(pa.int32()).to_numpy(), STORES)
        pq.write_table(
            pa.table({"item": item, "store": store, "region": store % 8, "time": table["time"], "y0": table["y0"]}),
            file,
        )


def main(series: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        keys = panel_keys(Path(name), series, 100, 1)
        as_items_in_stores(Path(keys["data"]["path"]))
        keys["data"] |= {"id": ["item", "store"], "static": ["region"]}
        settings = {model: {"steps": 30} for model in MODELS}
        config = write_config(Path(name), **keys, totals=LEVELS, models=MODELS, settings=settings, time_budget=2000)
        nightcast("run", config)
        ratios = []
        for _ in range(TURNS):
            without, with_totals = nightcast("predict", config, "--set", "totals=[]"), nightcast("predict", config)
            ratios.append(with_totals.seconds / without.seconds)
            print(
                f"without: {without}\nwith:    {with_totals}; {manifest(config)['rows']['totals']:,} rows", flush=True
            )
    print(f"with totals over without: {median(ratios):.2f}× at the median of {TURNS} turns (at most 1.5×)")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200_000)
