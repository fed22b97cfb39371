"""What the pipeline costs beyond the models' arithmetic, and how that grows:  python benchmarks/scale.py [PART ...]

Panels are generated and stored by date. Commands run whole, as a user's would, with the object store capped at 2 GB.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import stages
from command import Cost, manifest, measure, nightcast, write_config
from generated import panel_keys
from papers import PUBLISHED

from nightcast.pipelines.core.config_file import load_config
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.inputs.config import ForecastConfig

TRAINING_STEPS = 30
BUDGET = 2000  # seconds. From 2,400, the networks would grow beyond their default sizes even on two CPUs
BARE_RAY = """
import sys
from nightcast.pipelines.cluster.connection import running_ray
with running_ray():
    import ray.data
    ray.data.read_parquet(sys.argv[1]).materialize()
"""


def run(folder: Path, name: str, verb: str, keys: dict[str, Any]) -> Cost:
    config = write_config(folder / name, **keys)
    cost, night = nightcast(verb, config), manifest(config)
    sizes = [file.stat().st_size / 1e6 for file in (config.parent / "forecasts/latest/forecast").iterdir()]
    print(f"{name}, {verb}: {cost}\n    {night['seconds']}")
    print(f"    {night['rows']['forecast']:,} rows in {len(sizes)} files of {min(sizes):.1f} to {max(sizes):.1f} MB")
    weights = [f"{model} {weight:.0%}" for model, weight in night["weights"].items()]
    print("   ", *weights, *night["degraded"], flush=True)
    return cost


def fixed_effort(model: str, **settings: Any) -> dict[str, Any]:
    """So that time shows the data's size, and not the budget."""
    return {"models": [model], "settings": {model: {"steps": TRAINING_STEPS, **settings}}, "time_budget": BUDGET}


def fixed_mlp() -> dict[str, Any]:
    """Its size would otherwise follow the panel's, and two panels would be compared on different networks."""
    return fixed_effort("mlp", width=256, layers=2)


def prediction(folder: Path, turns: int = 5, **settings: Any) -> None:
    keys = panel_keys(folder, 20_000, 500, 1) | fixed_effort("timesnet", **settings)
    shutil.rmtree(folder / "timesnet", ignore_errors=True)  # or the other shape's champion might stay
    run(folder, "timesnet", "run", keys)
    forecaster = TrainedForecaster.load(folder / "timesnet/forecasts/latest/model")
    stages.predicting(
        load_config(ForecastConfig, folder / "timesnet/nightcast.yaml"), forecaster, Path(tempfile.mkdtemp(dir=folder))
    )
    if not find_spec("neuralforecast"):
        return print("neuralforecast is not installed, so it is left out: pip install -e '.[benchmark]'")
    member = forecaster.members["timesnet"]
    names = {
        "width": "hidden_size",
        "hidden": "conv_hidden_size",
        "layers": "encoder_layers",
        "periods": "top_k",
        "kernels": "num_kernels",
    }
    shape = {theirs: member.all_settings()[own] for own, theirs in names.items()}
    shape |= {"h": keys["horizon"], "input_size": member.context_length, "max_steps": TRAINING_STEPS}
    rival = [sys.executable, str(Path(__file__).with_name("rival_neuralforecast.py"))]
    places = [keys["data"]["path"], str(folder / "rival")]
    subprocess.run([*rival, "fit", *places, json.dumps(shape)], check=True, capture_output=True)
    for _ in range(turns):
        ours = run(folder, "timesnet", "predict", keys)
        theirs = measure([*rival, "predict", *places, str(folder / "rival.parquet")])
        print(f"pandas and neuralforecast, {shape}: {theirs}; ours is {theirs.seconds / ours.seconds:.2f}× as fast")


def growth(folder: Path) -> None:
    for verb in ("run", "predict"):
        small, large = (
            run(folder, f"{series:,} series", verb, panel_keys(folder, series, 100, 2) | fixed_mlp())
            for series in (10_000, 100_000)
        )
        print(
            f"{verb}, 10× the series: time {large.seconds / small.seconds:.2f}×, "
            f"driver memory {large.driver / small.driver:.2f}×"
        )


def tiny(folder: Path) -> None:
    keys = panel_keys(folder, 10, 100, 1) | fixed_effort("timesnet")
    run(folder, "tiny", "run", keys)
    ours, bare = run(folder, "tiny", "predict", keys), measure([sys.executable, "-c", BARE_RAY, keys["data"]["path"]])
    print(f"tiny panel: {ours.seconds / bare.seconds:.2f}× the {bare.seconds:.1f} s of starting Ray and one read")


def shapes(folder: Path) -> None:
    def uneven(longest: int) -> dict[str, Any]:
        keys = panel_keys(folder, longest // 250, 1_001, 1)
        for file in Path(panel_keys(folder, 4, longest, 1)["data"]["path"]).iterdir():
            Path(keys["data"]["path"], f"long-{file.name}").hardlink_to(file)  # the past of its first four series
        return keys

    for name, size, keys_for in (
        ("rows in one series", 5_000_000, lambda rows: panel_keys(folder, 1, rows, 1)),
        ("targets", 300, lambda targets: panel_keys(folder, 100, 300, targets)),
        ("rows in the longest of uneven series", 500_000, uneven),
    ):
        small, large = (
            run(folder, f"{each:,} {name}", "run", keys_for(each) | fixed_mlp()) for each in (size // 10, size)
        )
        print(f"10× the {name}: time {large.seconds / small.seconds:.2f}×")


PARTS = {
    "ingest": stages.ingesting,
    "training": stages.training,
    "prediction": prediction,
    "prediction-published": partial(prediction, turns=1, context_length=96, **PUBLISHED["timesnet"].settings),
    "growth": growth,
    "tiny": tiny,
    "shapes": shapes,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    os.environ["RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES"] = str(2 * 10**9)
    with tempfile.TemporaryDirectory() as name:
        for part in parser.parse_args().parts or PARTS:
            PARTS[part](Path(name))


if __name__ == "__main__":
    main()
