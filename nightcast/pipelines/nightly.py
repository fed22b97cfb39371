"""The nightly job: ingest, monitor, train, gate, predict, publish."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from ray.data import Dataset

from nightcast.pipelines import storage
from nightcast.pipelines.cluster import connect
from nightcast.pipelines.forecasting.predict import write_tables
from nightcast.pipelines.ingest.stage import ingest
from nightcast.pipelines.monitor import monitor
from nightcast.pipelines.night import Night
from nightcast.pipelines.policy import check_freshness, require_champion, why_train
from nightcast.pipelines.publish import open_run, prune, publish
from nightcast.pipelines.report.examples import choose_examples
from nightcast.pipelines.report.page import render_report
from nightcast.pipelines.retrain import train_challenger
from nightcast.pipelines.sample import take_sample
from nightcast.pipelines.selection.backtest_runner import forecast_on_ray
from nightcast.pipelines.selection.gate import judge
from nightcast.pipelines.tracking.champion import Champion, crown, find_champion, register
from nightcast.pipelines.tracking.logbook import log_night
from nightcast.pipelines.tracking.tracker import Tracker, track


def run_night(night: Night, *, may_train: bool) -> None:
    with session(night, "night") as tracker:
        blocks = _read_input(night, tracker, may_train)
        check_freshness(night)
        _monitor(night)
        if may_train:
            due, night.why = why_train(night)
        else:
            due, night.why = False, "Asked to predict only."
            require_champion(night, tracker.failure)
        if due:
            if _expects_no_training(night, may_train) and night.champion:  # so only recent rows were read
                blocks = read_panel(night)
            _challenge(night, tracker, blocks)
        _predict(night, blocks)
        _publish(night, tracker)


@contextmanager
def session(night: Night, kind: str) -> Iterator[Tracker]:
    """Ray, an MLflow run, and a run folder that is removed again on failure."""
    with ExitStack() as stack:
        night.say("Starting Ray")
        tracker = stack.enter_context(track(night.config, kind))
        stack.enter_context(connect(night.config))
        stack.enter_context(open_run(night.config.output, night.run_id))
        night.seconds["start"] = round(night.elapsed, 2)
        yield tracker


def read_panel(night: Night, recent_for: Champion | None = None) -> Dataset:
    """All rows, or only those that a forecast by `recent_for` reads."""
    config = night.config
    with night.stage("ingest", f"Reading {storage.redact(config.data.path)}"):
        calendar = recent_for.forecaster.schema.calendar if recent_for else None
        history = recent_for.forecaster.history + config.horizon if recent_for else None
        blocks, night.survey = ingest(night.source, config, as_of=night.as_of, history=history, calendar=calendar)
        night.sample = take_sample(blocks, config, night.survey.series)
    night.warnings = list(dict.fromkeys([*night.warnings, *night.survey.warnings]))
    return blocks


def _expects_no_training(night: Night, may_train: bool) -> bool:
    """A backfill cannot tell: its champion is known only once its origin is."""
    return night.as_of is None and (not may_train or night.config.retrain_every is not None)


def _read_input(night: Night, tracker: Tracker, may_train: bool) -> Dataset:
    if not _expects_no_training(night, may_train):
        blocks = read_panel(night)
        with night.stage("track"):
            night.champion = find_champion(tracker, night.faults.append, night.survey.origin if night.as_of else None)
        return blocks
    with night.stage("track"):
        night.champion = find_champion(tracker, night.faults.append)
    if not may_train and night.champion is None:
        require_champion(night, tracker.failure)
    return read_panel(night, recent_for=night.champion)


def _monitor(night: Night) -> None:
    with night.stage("monitor"):
        try:
            night.live = monitor(night.config, night.survey, night.sample)
        except Exception as error:  # an old run with other columns, say, must not cost tonight's forecast
            night.warnings.append(storage.redact(f"Earlier forecasts could not be scored: {error}"))


def _challenge(night: Night, tracker: Tracker, blocks: Dataset) -> None:
    night.challenger = train_challenger(night, tracker, blocks)
    if night.challenger is None:
        return
    challenger = night.challenger.forecaster
    with night.stage("gate"):
        night.decision = judge(
            champion=night.champion.forecaster if night.champion else None,
            challenger=challenger,
            backtest=night.challenger.backtest,
            config=night.config,
            survey=night.survey,
            run=forecast_on_ray,
        )
    with night.stage("track"):
        version = register(tracker, challenger, night.decision)
    if night.decision.promoted:
        night.champion = Champion(challenger, version)


def _predict(night: Night, blocks: Dataset) -> None:
    assert night.champion
    forecaster = night.champion.forecaster
    # Tonight's calendar has the same grid, and knows how tonight's files store times.
    forecaster = replace(forecaster, schema=replace(forecaster.schema, calendar=night.survey.calendar))
    with night.stage("predict", f"Forecasting {night.survey.series:,} series with {forecaster.label}"):
        backtest = night.challenger.backtest if night.challenger else None
        night.examples = choose_examples(night.sample, backtest, night.live)
        watches = [(int(night.sample.key[example.series]), example.target) for example in night.examples]
        night.written = write_tables(blocks, forecaster, night.config, night.survey, night.folder, watches)
        forecaster.save(storage.join(night.folder, "model"))
        if night.live:
            storage.write_parquet(storage.join(night.folder, "outliers.parquet"), night.live.outliers)


def _publish(night: Night, tracker: Tracker) -> None:
    assert night.champion
    with night.stage("track"):
        night.mlflow_run_id = tracker.run_id()
        log_night(tracker, night)
        if night.decision and night.decision.promoted and night.champion.version:
            crown(tracker, night.champion.version, night.survey.origin if night.as_of else None)
    if tracker.failure:
        night.faults.append(f"MLflow failed, so tonight is not fully tracked: {tracker.failure}")
    with night.stage("report"):
        report = render_report(night)
        storage.write_bytes(storage.join(night.folder, "report.html"), report.encode())
        tracker.log_text("report.html", report)
    night.is_latest = publish(night.config.output, night.manifest())
    try:
        prune(night.config.output, night.config.keep_runs)
    except OSError as error:
        night.warnings.append(storage.redact(f"Old runs could not be removed: {error}"))
