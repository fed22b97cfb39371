"""What the console shows: a line per stage, and a closing summary. Plain text, which reads well in a job's log too."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nightcast.pipelines.forecasting.forecaster import Forecaster
    from nightcast.pipelines.night import Night
    from nightcast.pipelines.training.searches import Search


def progress() -> Callable[[str], None]:
    started = time.monotonic()
    return lambda text: print(f"{time.monotonic() - started:5.0f} s  {text}", flush=True)


def summarise_night(night: Night) -> None:
    from nightcast.pipelines.report import digest
    from nightcast.pipelines.storage import join

    assert night.champion
    if night.challenger:
        _leaderboard(night.challenger.forecaster)
    manifest = night.manifest()
    statuses = ", ".join(f"{count:,} {status}" for status, count in night.statuses.items())
    outcome = "Published, but degraded," if night.faults else "Published"
    print(
        f"\n{outcome} in {night.elapsed:.0f} s: {night.written.forecast_rows:,} rows "
        f"for {night.survey.series:,} series from {night.short_origin} (targets: {statuses})."
    )
    repairs = ", ".join(f"{count:,} {name}" for name, count in digest.repairs(night).items())
    sentences = [digest.against_baseline(night.champion.forecaster), digest.live_error(night), manifest["decision"]]
    print(*filter(None, [*sentences, repairs and f"Repairs: {repairs}."]), sep="\n")
    held_back = [] if night.is_latest else ["`latest` stays with a run of a later origin."]
    places = {"Forecast": join(night.folder, "forecast"), "Report": join(night.folder, "report.html")}
    _close(night, [*digest.attention(night), *held_back], places)


def summarise_backtest(night: Night, folder: str) -> None:
    assert night.challenger
    _leaderboard(night.challenger.forecaster)
    _close(night, [*night.faults, *night.warnings], {"Backtest": folder})


def summarise_search(night: Night, search: Search) -> None:
    print()
    for model, winner in search.winners().items():
        trials = search.trials_of(model)
        settings = ", ".join(
            f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in winner["settings"].items()
        )
        print(f"{model}: loss {winner['loss']:.4f}, the best of {len(trials)} trials, with {settings}")
    print("Later runs use these settings." if search.winners() else "No trial gave a loss. Raise `tune.time_budget`.")
    _close(night, night.warnings, {})


def _leaderboard(forecaster: Forecaster) -> None:
    width = max(map(len, forecaster.scorecard.models))
    print(f"\n{'model':{width}}  weight    MASE     SQL  coverage")
    for name, scores in forecaster.scorecard.models.items():
        mase, sql, coverage = (
            "-" if scores[key] is None else f"{scores[key]:.3f}" for key in ("mase", "sql", "coverage")
        )
        weight = f"{forecaster.weights[name]:.0%}" if name in forecaster.weights else ""
        print(f"{name:{width}}  {weight:>6}  {mase:>6}  {sql:>6}  {coverage:>8}")


def _close(night: Night, notes: list[str], places: dict[str, str]) -> None:
    from nightcast.pipelines.storage import redact
    from nightcast.pipelines.tracking.store import ui_hint

    for note in notes:
        print(f"Note: {note}")
    print()
    for name, place in (places | {"MLflow": ui_hint(night.config)}).items():
        print(f"{name:9}{redact(place)}")
