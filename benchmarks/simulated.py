"""Forecast random panels whose true mean is known:  python benchmarks/simulated.py --seeds 0-199

Reports the error against the truth and the share of visibly wrong forecasts (see simulator/judging.py), for each
mechanism and overall, and lists the worst draws. Seeds below 10,000 are for development; keep the others for figures.
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from simulator import GRIDS, MECHANISMS, Panel, Verdict, draw, judge, mechanisms_of

import nightcast

PLOTTED_SERIES = 4


@dataclass(frozen=True)
class Trial:
    seed: int
    panel: Panel
    forecast: np.ndarray
    verdict: Verdict


def attempt(seed: int, panel: Panel, keys: dict[str, Any]) -> Trial:
    try:
        forecast = panel.forecast_mean(keys)
    except Exception as error:  # a failure is one wrong draw, and the others still count
        print(f"seed {seed} failed: {error!r:.300}", flush=True)
        forecast = np.full((panel.count, panel.horizon), np.nan)
    return Trial(seed, panel, forecast, judge(panel, forecast))


def by_mechanism(trials: list[Trial]) -> pd.DataFrame:
    """Over the draws that hold each mechanism: the error of the cells that it acts on, and the share that is wrong.

    `wrong alone` is that share among the draws with no other mechanism, which might be the one at fault.
    """
    rows = []
    for trial in trials:
        for name in trial.panel.mechanisms or ["none"]:
            wrong = float(trial.verdict.wrong)
            alone = wrong if len(trial.panel.mechanisms) <= 1 else np.nan
            rows.append({"mechanism": name, "error": trial.verdict.errors.get(name), "wrong": wrong, "alone": alone})
    columns = {
        "draws": ("wrong", "size"),
        "median error": ("error", "median"),
        "mean error": ("error", "mean"),
        "wrong": ("wrong", "mean"),
        "draws alone": ("alone", "count"),
        "wrong alone": ("alone", "mean"),
    }
    return pd.DataFrame(rows).groupby("mechanism").agg(**columns)


def report(trials: list[Trial], worst: int) -> None:
    print(by_mechanism(trials).to_string(float_format="{:.1%}".format, na_rep="-"))
    wrong = [trial for trial in trials if trial.verdict.wrong]
    wrong.sort(key=lambda trial: -trial.verdict.worst.severity)
    for trial in wrong[:worst]:
        print(f"seed {trial.seed}: {trial.panel}\n    {trial.verdict.worst}")
    error = np.median([trial.verdict.error for trial in trials])
    print(f"visibly wrong: {len(wrong)} of {len(trials)} ({len(wrong) / len(trials):.1%}); median error {error:.1%}")


def plot(trial: Trial, path: Path) -> None:
    """The series with the largest errors: on the left their whole history, on the right its end."""
    from matplotlib.figure import Figure  # only plots need it

    panel = trial.panel
    errors = np.abs(trial.forecast - panel.mean[:, panel.history :]).mean(axis=1) / panel.level[:, 0]
    figure = Figure(figsize=(15, 9), layout="constrained")
    figure.suptitle(f"seed {trial.seed}: {panel}\n{trial.verdict.worst}")
    rows = figure.subplots(PLOTTED_SERIES, 2)
    recent = panel.horizon + max(8 * panel.grid.spell, 2 * panel.horizon)
    for series, row in zip(np.argsort(-errors), rows, strict=False):
        row[0].set_ylabel(f"series {series}")
        for axes, shown in zip(row, (slice(None), slice(-recent, None)), strict=True):
            axes.plot(panel.times[shown], panel.values[series, shown], ".", color="grey", label="recorded")
            axes.plot(panel.times[shown], panel.mean[series, shown], linewidth=0.8, label="truth")
            axes.plot(panel.times[panel.history :], trial.forecast[series], color="red", label="forecast")
        highest = max(panel.mean[series, -recent:].max(), np.nanmax(trial.forecast[series], initial=0))
        if series not in panel.signed:  # a wrong value would flatten all else
            row[1].set_ylim(0, 1.5 * max(highest, panel.level[series, 0]))
    rows[0, 0].legend()
    figure.savefig(path)


def seed_range(text: str) -> range:
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def config_keys(settings: list[str]) -> dict[str, Any]:
    """From `a.b=value`, with the value in YAML."""
    keys: dict[str, Any] = {}
    for setting in settings:
        path, _, value = setting.partition("=")
        *parents, name = path.split(".")
        section = keys
        for parent in parents:
            section = section.setdefault(parent, {})
        section[name] = yaml.safe_load(value)
    return keys


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Mechanisms: {', '.join(MECHANISMS)}")
    names: dict[str, Any] = {"choices": MECHANISMS, "metavar": "MECHANISM"}
    parser.add_argument("--seeds", type=seed_range, default="0-199", help="one, or FIRST-LAST")
    parser.add_argument("--holding", nargs="+", help="only the seeds whose draw holds one of these", **names)
    parser.add_argument("--mechanisms", nargs="*", help="give every draw exactly these, or none", **names)
    parser.add_argument("--each", nargs="*", help="draw every seed with each of these alone, or each of all", **names)
    parser.add_argument("--grid", choices=GRIDS, help="with --mechanisms or --each")
    parser.add_argument("--models", nargs="+", default=["smoothing", "theta"])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a key of the config")
    parser.add_argument("--worst", type=int, default=15, help="how many wrong draws to list")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="draw the worst draw, which needs matplotlib")
    return parser.parse_args()


def main() -> None:
    options = parse_options()
    keys = {"models": options.models} | config_keys(options.set)
    seeds = [seed for seed in options.seeds if not options.holding or set(options.holding) & set(mechanisms_of(seed))]
    combinations = [options.mechanisms] if options.each is None else [[name] for name in options.each or MECHANISMS]
    print("code:", Path(nightcast.__file__).parent, flush=True)
    began = time.process_time()
    trials = []
    for mechanisms in combinations:
        trials += [attempt(seed, draw(seed, mechanisms, options.grid), keys) for seed in seeds]
    if not trials:
        raise SystemExit("No seed in that range holds those mechanisms.")
    report(trials, options.worst)
    print(f"{(time.process_time() - began) / len(trials):.2f} CPU-seconds a draw")
    if options.plot:
        plot(max(trials, key=lambda trial: trial.verdict.worst.severity), options.plot)


if __name__ == "__main__":
    main()
