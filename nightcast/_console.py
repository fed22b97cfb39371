"""Each command's closing summary, in plain text that reads well in a job's log too."""

from __future__ import annotations

import shutil
import sys
import textwrap
import traceback
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nightcast.pipelines.core.config import Config
    from nightcast.pipelines.core.run import Run
    from nightcast.pipelines.forecast.experiments import WrittenBacktest
    from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
    from nightcast.pipelines.forecast.outputs.gains import NetworkGain
    from nightcast.pipelines.forecast.outputs.outcome import Outcome
    from nightcast.pipelines.tasks.outcome import TaskOutcome
    from nightcast.pipelines.training.searches import Search


def explain(error: Exception) -> str:
    """Plain words for what the user can mend or wait out, and a traceback for anything else."""
    from nightcast.pipelines.core.errors import InputError, one_line
    from nightcast.pipelines.core.outages import is_outage
    from nightcast.pipelines.core.storage import DISK_IS_FULL, redact

    if isinstance(error, InputError):
        cause = str(error)
    elif DISK_IS_FULL.search(str(error)):
        cause = f"A disk is full. {one_line(error)}"
    elif is_outage(error):
        cause = f"Storage or the network did not answer: {error}. Try again later."
    else:
        return redact("".join(traceback.format_exception(error)))
    return redact("\n".join([f"Error: {cause}", *getattr(error, "__notes__", [])]))


def summarise_night(outcome: Outcome) -> None:
    from nightcast.pipelines.forecast.outputs import digest
    from nightcast.pipelines.lifecycle.session import TO_RELEASE, folder_of

    run = outcome.run
    choice = outcome.choice
    if choice.challenger:
        _leaderboard(choice.challenger.forecaster)
        _networks(choice.networks)
    repairs = ", ".join(f"{name} ({count:,})" for name, count in digest.repairs(outcome).items())
    print()
    if run.holds:
        _paragraphs(*(f"Held: {reason}" for reason in run.holds), TO_RELEASE)
        print()
    _paragraphs(
        " ".join([_published(run), *digest.made(outcome)]),
        choice.reason,
        digest.against_baseline(choice.champion.model),
        digest.live_error(outcome.live),
        *(comparison.sentence() for comparison in outcome.comparisons),
        digest.edits(outcome.edit_scores),
        digest.widening(outcome.widening),
        repairs and f"Repairs: {repairs}.",
    )
    tables = {"forecast": "Forecast", "totals": "Totals", "cumulative": "Sums", "periods": "Periods"}
    tables |= {"paths": "Paths", "edits": "Edits"}
    places = {title: folder_of(run, table) for table, title in tables.items() if table in outcome.rows}
    places["Report"] = folder_of(run, "report.html")
    _close(run, places, notes=digest.attention(outcome), superseded=not (outcome.is_latest or run.holds))


def summarise_scenario(run: Run[Config], manifest: dict[str, Any]) -> None:
    print()
    for target, total in manifest["total_mean"].items():
        print(f"{target}: {total['scenario']:,.1f} in all over the horizon, against {total['plan']:,.1f} as planned.")
    _close(run, {"Scenario": manifest["folder"]})


def summarise_task(outcome: TaskOutcome) -> None:
    from nightcast.pipelines.lifecycle.session import folder_of

    run = outcome.run
    model = outcome.champion.model
    print(f"\n{'model':13}  weight  held out")
    for name, scores in model.scores.items():
        weight = f"{model.weights[name]:.0%}" if name in model.weights else ""
        print(f"{name:13}  {weight:>6}  {', '.join(f'{key} {score:.3f}' for key, score in scores.items())}")
    print(f"\n{_published(run)} {outcome.summary}")
    places = {table.title(): folder_of(run, table) for table in outcome.rows}
    places["Report"] = folder_of(run, "report.html")
    _close(run, places, superseded=not outcome.is_latest)


def summarise_backtest(run: Run[Config], written: WrittenBacktest) -> None:
    from nightcast.pipelines.core.storage import join
    from nightcast.pipelines.forecast.outputs.outcome import networks_of

    _leaderboard(written.challenger.forecaster)
    _networks(networks_of(written.challenger))
    _paragraphs(*(comparison.sentence() for comparison in written.comparisons))
    _close(run, {"Backtest": written.folder, "Report": join(written.folder, "report.html")})


def summarise_search(run: Run[Config], search: Search) -> None:
    from nightcast.pipelines.core.words import counted, percent

    print()
    for model, winner in search.winners().items():
        trials = search.trials_of(model)
        settings = ", ".join(
            f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in winner["settings"].items()
        )
        print(f"{model}: loss {winner['loss']:.4f}, the best of {counted(len(trials), 'trial')}, with {settings}")
        if winner.get("default"):
            print("  These are its defaults.")
        elif (gain := search.gain(model)) is not None:
            print(f"  That is {percent(gain)} below the loss of its defaults.")
    print("Later runs use these settings." if search.winners() else "No trial gave a loss. Raise `tune.time_budget`.")
    _close(run, {})


def _leaderboard(forecaster: TrainedForecaster) -> None:
    from nightcast.pipelines.core.words import percent

    width = max(map(len, forecaster.scorecard.models))
    print(f"\n{'model':{width}}  weight   error    MASE  quantile loss  in 80% interval")
    forms = {"wape": percent, "mase": "{:.3f}".format, "sql": "{:.3f}".format, "coverage": "{:.0%}".format}
    for name, scores in forecaster.scorecard.models.items():
        error, mase, sql, coverage = (
            "-" if (score := scores[key]) is None else form(score) for key, form in forms.items()
        )
        weight = f"{forecaster.weights[name]:.0%}" if name in forecaster.weights else ""
        print(f"{name:{width}}  {weight:>6}  {error:>6}  {mase:>6}  {sql:>13}  {coverage:>15}")


def _networks(networks: dict[str, NetworkGain]) -> None:
    from nightcast.pipelines.forecast.outputs import digest

    if table := digest.network_table(networks):
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        print()
        for row in table:
            print("  ".join(map(str.ljust, row, widths)).rstrip())
    _paragraphs(digest.undertrained(networks))


def _published(run: Run[Config]) -> str:
    fate = {"published": "Published", "degraded": "Published, but degraded,", "held": "Made, but not published,"}
    return f"{fate[run.outcome]} in {run.elapsed:.0f} s."


def _paragraphs(*texts: str | None) -> None:
    """Wrapped between words on a terminal. In a log each stays one line, which a search finds whole."""
    width = min(shutil.get_terminal_size().columns, 100) if sys.stdout and sys.stdout.isatty() else None
    for text in filter(None, texts):
        print(textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False) if width else text)


def _close(run: Run[Config], places: dict[str, str], *, notes: Sequence[str] = (), superseded: bool = False) -> None:
    from nightcast.pipelines.core.storage import redact
    from nightcast.pipelines.tracking.store import ui_hint

    notes = notes or [*run.faults, *run.warnings]
    if superseded:
        notes = [*notes, "This run has not become `latest`, because another run has newer data."]
    _paragraphs(*(f"Note: {note}" for note in notes))
    print()
    for name, place in (places | {"MLflow": ui_hint(run.config)}).items():
        print(f"{name:9}{redact(place)}")
    if run.exit_status:
        raise SystemExit(run.exit_status)
