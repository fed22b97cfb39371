"""What the console shows: a line per stage, and a closing summary. Plain text, which reads well in a job's log too."""

from __future__ import annotations

import time
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nightcast.pipelines.core.config import Config
    from nightcast.pipelines.core.run import Run
    from nightcast.pipelines.forecast.forecaster import TrainedForecaster
    from nightcast.pipelines.forecast.outcome import Outcome
    from nightcast.pipelines.forecast.selection.challenger import Challenger
    from nightcast.pipelines.tasks.outcome import TaskOutcome
    from nightcast.pipelines.training.searches import Search


def progress() -> Callable[[str], None]:
    started = time.monotonic()
    return lambda text: print(f"{time.monotonic() - started:5.0f} s  {text}", flush=True)


def explain(error: Exception) -> str:
    """Plain words for what the user can mend or wait out, and a traceback for anything else."""
    from nightcast.pipelines.core.errors import InputError
    from nightcast.pipelines.core.outages import is_outage
    from nightcast.pipelines.core.storage import redact

    if isinstance(error, InputError):
        cause = str(error)
    elif is_outage(error):
        cause = f"Storage or the network did not answer: {error}. Try again later."
    else:
        return redact("".join(traceback.format_exception(error)))
    return redact("\n".join([f"Error: {cause}", *getattr(error, "__notes__", [])]))


def summarise_night(outcome: Outcome) -> None:
    from nightcast.pipelines.forecast.reporting import digest
    from nightcast.pipelines.lifecycle.session import folder_of

    run, survey, choice = outcome.run, outcome.data.survey, outcome.choice
    if choice.challenger:
        _leaderboard(choice.challenger.forecaster)
    statuses = ", ".join(f"{count:,} {status}" for status, count in outcome.statuses.items())
    print(
        f"\n{'Published, but degraded,' if run.faults else 'Published'} in {run.elapsed:.0f} s: "
        f"{outcome.rows['forecast']:,} rows for {survey.series:,} series from {survey.origin_label} "
        f"(targets: {statuses})."
    )
    repairs = ", ".join(f"{count:,} {name}" for name, count in survey.repairs_made().items())
    sentences = [
        digest.against_baseline(choice.champion.model),
        digest.widening(outcome.widening),
        digest.live_error(outcome.live),
        choice.reason,
    ]
    print(*filter(None, [*sentences, repairs and f"Repairs: {repairs}."]), sep="\n")
    held_back = [] if outcome.is_latest else ["`latest` stays with a run of a later origin."]
    tables = {"forecast": "Forecast", "totals": "Totals", "cumulative": "Sums"}
    places = {title: folder_of(run, table) for table, title in tables.items() if table in outcome.rows}
    places["Report"] = folder_of(run, "report.html")
    close(run, [*digest.attention(outcome), *held_back], places)


def summarise_scenario(run: Run[Config], manifest: dict[str, Any]) -> None:
    print()
    for target, total in manifest["total_mean"].items():
        print(f"{target}: {total['scenario']:,.1f} in all over the horizon, against {total['plan']:,.1f} as planned.")
    close(run, [*run.faults, *run.warnings], {"Scenario": manifest["folder"]})


def summarise_task(outcome: TaskOutcome) -> None:
    from nightcast.pipelines.lifecycle.session import folder_of

    run, model = outcome.run, outcome.champion.model
    print(f"\n{'model':13}  weight  held out")
    for name, scores in model.scores.items():
        weight = f"{model.weights[name]:.0%}" if name in model.weights else ""
        print(f"{name:13}  {weight:>6}  {', '.join(f'{key} {score:.3f}' for key, score in scores.items())}")
    print(f"\n{'Published, but degraded,' if run.faults else 'Published'} in {run.elapsed:.0f} s: {outcome.summary}")
    held_back = [] if outcome.is_latest else ["`latest` stays with a run of a later origin."]
    places = {table.title(): folder_of(run, table) for table in outcome.rows}
    close(run, [*run.faults, *run.warnings, *held_back], places | {"Report": folder_of(run, "report.html")})


def summarise_backtest(run: Run[Config], challenger: Challenger, folder: str) -> None:
    _leaderboard(challenger.forecaster)
    close(run, [*run.faults, *run.warnings], {"Backtest": folder})


def summarise_search(run: Run[Config], search: Search) -> None:
    print()
    for model, winner in search.winners().items():
        trials = search.trials_of(model)
        settings = ", ".join(
            f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in winner["settings"].items()
        )
        print(f"{model}: loss {winner['loss']:.4f}, the best of {len(trials)} trials, with {settings}")
    print("Later runs use these settings." if search.winners() else "No trial gave a loss. Raise `tune.time_budget`.")
    close(run, run.warnings, {})


def _leaderboard(forecaster: TrainedForecaster) -> None:
    width = max(map(len, forecaster.scorecard.models))
    print(f"\n{'model':{width}}  weight    MASE     SQL  coverage")
    for name, scores in forecaster.scorecard.models.items():
        mase, sql, coverage = (
            "-" if scores[key] is None else f"{scores[key]:.3f}" for key in ("mase", "sql", "coverage")
        )
        weight = f"{forecaster.weights[name]:.0%}" if name in forecaster.weights else ""
        print(f"{name:{width}}  {weight:>6}  {mase:>6}  {sql:>6}  {coverage:>8}")


def close(run: Run[Config], notes: list[str], places: dict[str, str]) -> None:
    from nightcast.pipelines.core.storage import redact
    from nightcast.pipelines.tracking.store import ui_hint

    for note in notes:
        print(f"Note: {note}")
    print()
    for name, place in (places | {"MLflow": ui_hint(run.config)}).items():
        print(f"{name:9}{redact(place)}")
    if run.exit_status:
        raise SystemExit(run.exit_status)
