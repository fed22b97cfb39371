"""How often the audit holds a good night, and misses a bad one:  python benchmarks/audit.py --seeds 0-99

Each seed's simulated panel is forecast on consecutive nights, up to and into its event. Then each fault is planted
in the last night's export.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from simulated import seed_range
from simulator import Panel, draw

from nightcast.pipelines.core.config_file import parse_config
from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.forecast.audit.comparison import Comparison
from nightcast.pipelines.forecast.audit.night import lateness
from nightcast.pipelines.forecast.audit.record import Record
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.in_process import fit_frame
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.forecast.inputs.overview import overview_of
from nightcast.pipelines.ingest.frame import ingest_frame

NIGHTS = 12
FAULTS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "one series is left": lambda rows: rows[rows["id"] == 0],
    "a third of the series are gone": lambda rows: rows[rows["id"] % 3 > 0],
    "all ids are new": lambda rows: rows.assign(id=rows["id"] + 1000),
    "the ids are mixed up": lambda rows: rows.assign(id=(rows["id"] + 1) % rows["id"].nunique()),
    "in cents": lambda rows: rows.assign(y=100 * rows["y"]),
    "loaded twice": lambda rows: rows.assign(y=2 * rows["y"]),
    "half the series in thousands": lambda rows: rows.assign(y=rows["y"] / np.where(rows["id"] % 2, 1000, 1)),
    "dated a step later": lambda rows: rows.assign(y=rows.groupby("id")["y"].shift()),
    "all zero": lambda rows: rows.assign(y=0 * rows["y"]),
    "a fifth of the history is left": lambda rows: rows[rows["time"] > rows["time"][rows["y"].notna()].quantile(0.8)],
}


@dataclass(frozen=True)
class Night:
    record: Record
    holds: list[str]
    late: str | None


def exports(world: Panel) -> Iterator[pd.DataFrame]:
    """One for each night, a day or a step apart. Those on daily or longer steps go half way into the horizon."""
    first = world.history + world.horizon - horizon_of(world) - (NIGHTS - 1) * world.grid.per_day
    world.history += world.horizon
    whole = world.table()
    for night in range(NIGHTS):
        rows = whole.assign(y=whole["y"].where(whole["time"] < world.times[first + night * world.grid.per_day]))
        yield rows if world.future else rows.dropna()


def horizon_of(world: Panel) -> int:
    return world.horizon if world.grid.per_day > 1 else world.horizon // 2


def night_of(rows: pd.DataFrame, config: ForecastConfig, forecaster: TrainedForecaster, last: Record | None) -> Night:
    panel, survey = ingest_frame(rows, config.scope)
    data = overview_of(panel, config, survey)
    values = forecaster.for_tonight(panel).predict(panel, config).values
    means = {(key, 0): values[series, :, 0, -1] for series, key in enumerate(panel.key.tolist())}

    def at_each_block(look: Callable) -> list:
        return [look(panel)]

    record = Record.take(at_each_block, config, data, means)
    if last is None:
        return Night(record, [], None)
    comparison = Comparison(config, last, record, last.sightings(at_each_block, config, survey.calendar), None)
    return Night(record, comparison.holds(), lateness(data, config))


def replay(seed: int) -> Counter[str]:
    world = draw(seed)
    data = {"path": "rows", "id": "id", "time": "time", "targets": ["y"], "future": list(world.future)}
    keys = {"data": data, "horizon": horizon_of(world), "models": ["smoothing", "theta"]}
    config = parse_config(ForecastConfig, keys | world.keys, Path())
    first, *later = exports(world)
    forecaster = fit_frame(first, config).forecaster
    nights = [night_of(first, config, forecaster, None)]
    counts: Counter[str] = Counter()
    for rows in later:
        nights.append(night := night_of(rows, config, forecaster, nights[-1].record))
        counts.update({"good nights": 1, "held": int(bool(night.holds)), "called late": int(bool(night.late))})
        if night.holds or night.late:
            print(f"seed {seed}, {world}, night {len(nights)}: {night.holds or night.late}", flush=True)
    for name, fault in FAULTS.items():
        try:
            is_caught = bool(night_of(fault(later[-1]), config, forecaster, nights[-2].record).holds)
        except InputError:
            is_caught = True
            counts["refused as input"] += 1
        counts.update({"planted faults": 1, "missed": int(not is_caught)})
        if not is_caught:
            print(f"seed {seed}, {world}: missed: {name}", flush=True)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=seed_range, default="0-99", help="one, or FIRST-LAST")
    counts: Counter[str] = Counter()
    with warnings.catch_warnings(action="ignore"):
        for seed in parser.parse_args().seeds:
            counts.update(replay(seed))
    print(dict(counts))
    raise SystemExit(int(bool(counts["held"] or counts["missed"])))


if __name__ == "__main__":
    main()
