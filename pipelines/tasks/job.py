"""A task's run on Ray: ingest, train or take the champion, write the tables, publish."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import ray
from ray.data import Dataset

from ..core import storage
from ..core.config_file import load_config
from ..core.data_config import DataConfig
from ..core.errors import InputError
from ..core.panel import Panel
from ..core.progress import Say
from ..core.run import Run
from ..inference.tables import Tables
from ..inference.write import write_tables
from ..ingest.stage import ingest, map_panels, plain_errors
from ..ingest.survey import Survey
from ..lifecycle.alerts import alerting
from ..lifecycle.policy import check_freshness, training_verdict
from ..lifecycle.session import finish, folder_of, session
from ..lifecycle.start import begin_run
from ..publish import MODEL
from ..readers.source import Source, open_source
from ..readers.splits import Split, read_splits, share_out
from ..tracking.champion import Champion, crown, find_champion
from ..tracking.tracker import Tracker
from .config import TaskConfig
from .kinds import KINDS, check_settings, load
from .labels import Labels, errors_about_the_label, label_as_id, labels_among, labels_in
from .model import EMPTY, TaskModel
from .outcome import TaskOutcome
from .reading import Input
from .retrain import train_model


def run_task(
    task: str,
    path: str | Path,
    overrides: Sequence[str] = (),
    as_of: str | None = None,
    say: Say = lambda _: None,
    *,
    may_train: bool = True,
    tune: bool = False,
) -> TaskOutcome:
    kind, config = KINDS[task], load_config(TaskConfig, path, overrides)
    scope = kind.scope(config.data)
    is_plain = not config.data.query and not config.data.join  # only plain files can be opened again for their labels
    with alerting(config):
        if may_train:
            kind.require(config)
        check_settings(kind, config)
        with errors_about_the_label():
            label_source = (
                open_source(label_as_id(config.data), config.output) if scope.data.past and is_plain else None
            )
    with errors_about_the_label("past"):
        begun, source = begin_run(config.model_copy(update={"data": scope.data}), as_of, say)
    # Each task has its own folder in the output, and its own experiment and registered model in MLflow.
    own = {"name": f"{config.name}-{task}", "output": storage.join(begun.config.output, task)}
    run = replace(begun, config=begun.config.model_copy(update=own))

    with session(run, task) as tracker, plain_errors():
        with run.stage("ingest", f"Reading {storage.redact(config.data.path)}"):
            blocks, survey = ingest(source, scope, as_of=as_of)
            labels = _read_labels(label_source, config.data) if label_source else _listed_labels(source, scope.data)
            data = Input(survey, partial(map_panels, blocks), labels)
        run.warn(*data.survey.warnings)
        check_freshness(run, survey)
        kept = None if tune else _champion(run, tracker, data, task, may_train)
        champion = kept or train_model(run, tracker, kind, blocks, data, source.fingerprint, tune=tune)
        rows, counts = _write(run, champion.model, blocks, data)
        outcome = TaskOutcome(run, source, data, champion, kept is None, rows, counts, tracker.run_id())
        with run.stage("track"):
            outcome.log(tracker)
            if outcome.trained and champion.version:
                crown(tracker, champion.version, survey.origin if as_of else None)
        return replace(outcome, is_latest=finish(run, tracker, outcome.manifest(), outcome.report))


def _read_labels(source: Source, data: DataConfig) -> Labels:
    @ray.remote
    def read(splits: list[Split]) -> Labels:
        return labels_in(read_splits(splits, source.column_types, label_as_id(data), None, None))

    parts = ray.get([read.remote(splits) for splits in share_out(source, int(ray.cluster_resources()["CPU"]))])
    return {key: label for part in parts for key, label in part.items()}


def _listed_labels(source: Source, data: DataConfig) -> Labels:
    if not data.label or not data.past:
        return {}
    return labels_among(source.column_values([data.label])(data.label), data)


def _champion(
    run: Run[TaskConfig], tracker: Tracker, data: Input, task: str, may_train: bool
) -> Champion[TaskModel] | None:
    """The last model, if it is to be applied tonight: training is off, or `retrain_every` has not passed."""
    survey = data.survey
    if may_train and run.config.retrain_every is None:
        return None
    with run.stage("track"):
        champion = find_champion(tracker, load, run.degrade, survey.origin if run.as_of else None)
    if champion is None:
        unfit: str | None = "none has been trained" + (f" on data up to {run.as_of}" if run.as_of else "")
    else:
        unfit = champion.model.mismatch(run.config) or champion.model.grid_mismatch(survey.calendar)
    if unfit and not may_train:
        raise InputError(f"There is no model to apply: {unfit}. Run `nightcast {task}` without --no-train.")
    verdict = training_verdict(run.config, survey, champion.model if champion else None, fits=not unfit)
    return None if may_train and verdict.should_train else champion


def _write(run: Run[TaskConfig], model: TaskModel, blocks: Dataset, data: Input) -> tuple[Counter[str], Counter[str]]:
    """The rows of each table, and counts of what they hold."""
    with run.stage("predict", f"Writing the {model.table} of {data.survey.series:,} series"):
        written = write_tables(blocks, _Maker(model, data.survey, data.labels), data.survey.series, folder_of(run))
    with run.despite("The model could not be kept with the run"):
        model.save(folder_of(run, MODEL))
    counts: Counter[str] = Counter()
    for note in written.notes:
        counts.update(note)
    if empty := counts.pop(EMPTY, 0):
        run.warn(f"{empty:,} {EMPTY}.")
    return written.rows, counts


@dataclass(frozen=True)
class _Maker:
    model: TaskModel
    survey: Survey
    labels: Labels

    def rows(self, panel: Panel) -> int:
        return panel.targets.size

    def make(self, panel: Panel) -> tuple[Tables, dict[str, int]]:
        tables = self.model.tables(panel, self.survey, self.labels)
        return tables, self.model.counts(tables)

    def verify(self, panel: Panel, tables: Tables) -> None:
        self.model.verify(panel, tables)
