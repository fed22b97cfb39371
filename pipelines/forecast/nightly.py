"""The nightly job: ingest, monitor, train, gate, predict, audit, publish."""

from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import product

from ..core import storage
from ..core.errors import InputError
from ..core.run import Run
from ..inference.gpus import GpuPool
from ..inference.write import Written
from ..lifecycle.policy import Verdict, check_freshness, training_verdict
from ..lifecycle.session import finish, folder_of, session
from ..publish import MODEL
from ..readers.source import Source
from ..tracking.champion import Champion, crown, find_champion, mark_promoted, register
from ..tracking.pins import name_of
from ..tracking.tracker import Tracker
from .adjustments.last_step import incomplete_notes, without_incomplete
from .audit.night import audit
from .audit.record import watched_series
from .forecaster.trained import TrainedForecaster
from .inputs.config import ForecastConfig
from .inputs.other_configs import require_own_champion
from .inputs.reading import Input, read_input
from .learning.gate import judge, unfit
from .learning.pretrained import absence
from .learning.retrain import on_ray, train_challenger
from .members.kinds import gains_from_gpus
from .outputs.actuals import save_actuals
from .outputs.comparison import LIVE, Comparison, compare, compare_backtest, comparison_table
from .outputs.edit_scores import EditScores, score_edits
from .outputs.examples import Example, choose_examples
from .outputs.monitor import Live, earlier_runs, monitor
from .outputs.outcome import Choice, Outcome, log_night
from .outputs.predictor import Findings
from .outputs.report import render_report
from .outputs.widening import next_widening
from .outputs.writing import write_forecast

PREDICT_ONLY = Verdict(False, "Asked to predict only.")
TONIGHTS_KEYS = {"bounds", "totals", "cumulative", "periods", "paths"}  # may differ from the champion's night's

MaybeChampion = Champion[TrainedForecaster] | None


def run_night(run: Run[ForecastConfig], source: Source, *, may_train: bool) -> Outcome:
    """From the input to a published run. An error leaves the last published run in place."""
    with session(run, "night") as tracker, closing(GpuPool(run)) as gpus:
        data, champion = _read(run, tracker, source, may_train)
        if may_train and champion:
            require_own_champion(run.config, run.config_file, champion.config_file)
        check_freshness(run, data.survey)
        live, widening = _monitor(run, data)
        verdict = _verdict(run.config, data, champion, live) if may_train else PREDICT_ONLY
        if verdict.should_train:
            data = data if data.history is None else read_input(run, source)
            choice = _challenge(run, tracker, gpus, data, champion, verdict.reason)
        else:
            choice = _keep(run, tracker, data, champion, verdict.reason)
        forecaster = _for_tonight(run, data, choice, widening)
        live = _keep_for_later(run, data, forecaster, live)
        examples: list[Example] = []
        with run.despite("The report has no charts"):
            examples = choose_examples(data.sample, choice.challenger.backtest if choice.challenger else None, live)
        written, findings = _predict(run, gpus, data, forecaster, examples)
        gpus.close()
        with run.stage("audit"), run.despite("The night could not be audited"):
            audit(run, data, {watch: values[:, -1] for watch, values in findings.watched.items()})
        comparisons = _compare(run, data, choice, live)
        edit_scores = _score_edits(run, data, forecaster, live) if run.config.edits else None
        outcome = Outcome(
            run, data, live, widening, choice, written.rows, findings, comparisons, edit_scores, tracker.run_id()
        )
        _track(tracker, outcome)
        is_latest = finish(run, tracker, outcome.manifest(), partial(render_report, outcome, examples))
        return replace(outcome, is_latest=is_latest)


def champion_for_prediction(
    run: Run[ForecastConfig], tracker: Tracker, source: Source
) -> tuple[Input, TrainedForecaster]:
    """The input and the forecaster as a night that only predicts has them."""
    data, champion = _read(run, tracker, source, may_train=False)
    check_freshness(run, data.survey)
    choice = _keep(run, tracker, data, champion, PREDICT_ONLY.reason)
    _, widening = _monitor(run, data)
    return data, _for_tonight(run, data, choice, widening)


def _read(run: Run[ForecastConfig], tracker: Tracker, source: Source, may_train: bool) -> tuple[Input, MaybeChampion]:
    """A night that expects no training reads only the rows that the champion needs."""
    load = partial(TrainedForecaster.load, output=run.config.output)
    find = run.stage("track")(partial(find_champion, tracker, load, run.degrade))
    if run.as_of or (may_train and run.config.retrain_every is None):
        data = read_input(run, source)  # first, as a backfill's champion depends on its origin
        return data, find(data.survey.origin if run.as_of else None)
    champion = find()
    if champion:
        return read_input(run, source, champion.model.schema, champion.model.history), champion
    if not may_train:
        raise _no_champion(run, tracker)
    return read_input(run, source), None


def _monitor(run: Run[ForecastConfig], data: Input) -> tuple[Live | None, float]:
    """How earlier forecasts have fared, and the factor by which that widens tonight's intervals."""
    widening = 1.0
    with run.stage("monitor"):
        try:
            earlier = earlier_runs(run.config, data.survey)
            widening = earlier[-1].get("interval_widening", 1.0) if earlier else 1.0
            live = monitor(run.config, data.survey, data.sample, earlier)
            return live, next_widening(widening, live.settled, data.survey.calendar) if live else widening
        except Exception as error:  # an old run with other columns, say, must not cost tonight's forecast
            run.warn(f"Earlier forecasts could not be scored: {error}")
            return None, widening


def _keep_for_later(
    run: Run[ForecastConfig], data: Input, forecaster: TrainedForecaster, live: Live | None
) -> Live | None:
    """A step that looks half loaded counts as not yet arrived, so that a later night scores it."""
    config = run.config
    with run.stage("monitor"):
        with run.despite("The values for later nights to compare could not be kept"):
            whole = without_incomplete(data.sample, forecaster.schema)
            save_actuals(folder_of(run), whole, config.data.targets, config.scope.silence_limit(data.survey.calendar))
        if live:
            live = live.without(forecaster.schema.incomplete)
            with run.despite("The outliers could not be written"):
                storage.write_parquet(folder_of(run, "outliers.parquet"), live.outliers)
    return live


def _verdict(config: ForecastConfig, data: Input, champion: MaybeChampion, live: Live | None) -> Verdict:
    """Every task's reasons to train, and one of forecasting's own: the champion's error has drifted."""
    if champion is None:
        return training_verdict(config, data.survey, None, fits=False)
    has_its_pretrained = champion.model.sources == ([name_of(config.pretrained)] if config.pretrained else [])
    fits = has_its_pretrained and not unfit(champion.model, config, data.survey)
    verdict = training_verdict(config, data.survey, champion.model, fits=fits)
    if verdict.should_train or live is None:
        return verdict
    if ratio := live.drift(champion.version, champion.model.scorecard.mase_by_step):
        return Verdict(True, f"Error has drifted: live error is {ratio:.1f} times the backtest's.")
    return verdict


def _keep(run: Run[ForecastConfig], tracker: Tracker, data: Input, champion: MaybeChampion, why: str) -> Choice:
    if champion is None:
        raise _no_champion(run, tracker)
    if mismatch := champion.model.mismatch(run.config, data.survey):
        raise InputError(f"The champion does not fit: {mismatch}. Train a new one with `nightcast run`.")
    return Choice(champion, why)


def _no_champion(run: Run[ForecastConfig], tracker: Tracker) -> InputError:
    when = f" from before {run.as_of}" if run.as_of else ""
    cause = f" (MLflow failed: {tracker.failure})" if tracker.failure else ""
    return InputError(f"`{run.config.name}` has no champion{when}{cause}. Train one with `nightcast run`.")


def _challenge(
    run: Run[ForecastConfig], tracker: Tracker, gpus: GpuPool, data: Input, champion: MaybeChampion, why: str
) -> Choice:
    current = champion.model if champion else None
    challenger = train_challenger(run, tracker, gpus, data, current)
    if challenger is None:
        return _keep(run, tracker, data, champion, why)
    with run.stage("gate"):
        decision = judge(champion=current, challenger=challenger, run=partial(on_ray, gpus))
    with run.stage("track"):
        version = register(tracker, challenger.forecaster, decision.promoted, decision.reason, run.config_file)
    winner = champion if champion and not decision.promoted else Champion(challenger.forecaster, version)
    return Choice(winner, f"{why} {decision.reason}", challenger, decision.promoted)


def _for_tonight(run: Run[ForecastConfig], data: Input, choice: Choice, widening: float) -> TrainedForecaster:
    """The champion, with what is decided once for all blocks."""
    forecaster = replace(choice.champion.model, widening=widening).for_tonight(data.sample)
    run.warn(*incomplete_notes(forecaster.schema))
    for name in forecaster.voters:
        try:
            forecaster.members[name].keep_files()
        except Exception as error:
            run.degrade(absence(error))
            forecaster = forecaster.without([name])
    return forecaster


def _warn_if_slow_without_gpus(
    run: Run[ForecastConfig], gpus: GpuPool, data: Input, forecaster: TrainedForecaster
) -> None:
    """Its members may have been chosen on a night that had GPUs."""
    config = run.config
    cpu_seconds = data.survey.series * sum(forecaster.cpu_seconds.get(name, 0) for name in forecaster.voters)
    if cpu_seconds <= config.time_budget or not gains_from_gpus(config, forecaster.voters):
        return
    workers = gpus.workers()
    if "cuda" in workers:
        return
    seconds = cpu_seconds / workers["cpu"]
    if seconds <= config.time_budget:
        return
    note = (
        f"No GPU is free, and the champion's members need about {seconds:,.0f} s on tonight's CPUs, "
        "which is past `time_budget`. If GPUs are often lacking, train a champion with `gpus: false`."
    )
    run.say(note)
    run.warn(note)


def _predict(
    run: Run[ForecastConfig],
    gpus: GpuPool,
    data: Input,
    forecaster: TrainedForecaster,
    examples: list[Example],
) -> tuple[Written[Findings], Findings]:
    with run.stage("predict", f"Forecasting {data.survey.series:,} series with {forecaster.label}"):
        _warn_if_slow_without_gpus(run, gpus, data, forecaster)
        watches = [(int(data.sample.key[example.series]), example.target) for example in examples]
        watches += product(watched_series(data.sample).key.tolist(), range(len(run.config.data.targets)))
        written = write_forecast(run.config, data, forecaster, folder_of(run), watches, gpus=gpus)
        findings = Findings.join(written.notes)
        run.degrade(*findings.warnings)
        if set(forecaster.voters) <= set(findings.dropouts):
            run.degrade("Every member of the champion has dropped out, so seasonal naive stood in.")
        with run.despite("The model could not be kept with the run"):
            # The run's copy gives the run's forecast, so it has tonight's bounds, sums, stock-out flag and range.
            asked = run.config.model_dump(mode="json", include=TONIGHTS_KEYS)
            of_data = run.config.data.without_source().model_dump(include={"stockout", "lifecycle"})
            asked["data"] = forecaster.config["data"] | of_data
            replace(forecaster, config=forecaster.config | asked).save(folder_of(run, MODEL))
    return written, findings


def _compare(run: Run[ForecastConfig], data: Input, choice: Choice, live: Live | None) -> list[Comparison]:
    """With the columns of `data.compare`: in tonight's backtest if there is one, and live."""
    keys = run.config.data
    read = data.source.column_values
    comparisons = []
    with run.stage("monitor"), run.despite("The forecast could not be set beside `data.compare`"):
        if choice.challenger:
            comparisons += compare_backtest(choice.challenger.backtest, keys, data.survey, read)
        if live:
            comparisons += compare(LIVE, live.points, live.sample, keys, data.survey, read)
        if comparisons:
            storage.write_parquet(folder_of(run, "comparison.parquet"), comparison_table(comparisons))
    return comparisons


def _score_edits(
    run: Run[ForecastConfig], data: Input, forecaster: TrainedForecaster, live: Live | None
) -> EditScores | None:
    with run.stage("monitor"), run.despite("Earlier edits could not be scored"):
        if scores := score_edits(run.config, data, forecaster.schema, live):
            scores.save(folder_of(run))
            return scores
    return None


def _track(tracker: Tracker, outcome: Outcome) -> None:
    run = outcome.run
    choice = outcome.choice
    with run.stage("track"):
        with run.despite("The night could not be described to MLflow"):
            log_night(tracker, outcome)
        if not (choice.promoted and choice.champion.version):
            return
        if run.holds:
            mark_promoted(tracker, choice.champion.version, False)
        else:
            crown(tracker, choice.champion.version, outcome.data.survey.origin if run.as_of else None)
