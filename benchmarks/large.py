"""Panels of millions of series, stored by date, through the command with its defaults.

python benchmarks/large.py FOLDER against CLONE   a predict-only night on a million series, beside another version's
python benchmarks/large.py FOLDER ten-million     ten million series beside one million

FOLDER keeps the generated panels and the champions for another turn. It needs 30 GB, so remove it afterwards.
"""

import argparse
import sys
from pathlib import Path

from command import manifest, measure, nightcast, write_config
from generated import panel_keys


def describe(config: Path) -> str:
    night = manifest(config)
    members = " ".join(f"{name} {weight:.0%}" for name, weight in night["weights"].items())
    return f"{night['rows']['forecast']:,} rows by {members}; {night['seconds']} {' '.join(night['degraded'])}"


def against(folder: Path, clone: Path) -> None:
    """Each version predicts with the champion that it has trained on this panel."""
    keys, seconds = panel_keys(folder, 1_000_000, 100, 2), {}
    theirs = ["env", f"PYTHONPATH={clone.absolute()}", sys.executable, "-P", "-m", "nightcast"]
    for name, command in {"other": theirs, "this": [sys.executable, "-m", "nightcast"]}.items():
        config = write_config(folder / name, keep_runs=1, **keys)
        if not (config.parent / "forecasts" / "latest").exists():
            print(f"{name}, run: {measure([*command, 'run', str(config)])}\n    {describe(config)}", flush=True)
        cost = measure([*command, "predict", str(config)])
        print(f"{name}, predict: {cost}\n    {describe(config)}", flush=True)
        seconds[name] = cost.seconds
    print(f"This version takes {seconds['this'] / seconds['other']:.2f} of the other's time.")


def ten_million(folder: Path) -> None:
    """Training and the backtest take as long whatever the size, so they are left out of the cost per series."""
    costs = []
    for series in (1_000_000, 10_000_000):
        config = write_config(folder / str(series), time_budget=150, keep_runs=1, **panel_keys(folder, series, 60, 1))
        cost = nightcast("run", config)
        stages = manifest(config)["seconds"]
        costs.append((cost.seconds - stages["train"] - stages["backtest"]) / series)
        print(f"{series:,} series: {cost}; {1e6 * costs[-1]:.1f} µs each\n    {describe(config)}", flush=True)
    print(f"A series of ten million costs {costs[1] / costs[0]:.2f} times one of a million.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=lambda name: Path(name).absolute())
    parser.add_argument("comparison", choices=["against", "ten-million"])
    parser.add_argument("clone", type=Path, nargs="?")
    options = parser.parse_args()
    if options.comparison == "ten-million":
        return ten_million(options.folder)
    if options.clone is None:
        parser.error("name the folder of the other version's clone")
    against(options.folder, options.clone)


if __name__ == "__main__":
    main()
