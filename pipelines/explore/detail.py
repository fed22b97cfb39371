"""All that is known of one target of one series or total, along T consecutive steps."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from ..core.calendar import Calendar
from ..core.errors import one_line
from ..core.panel import Panel
from ..forecast.adjustments.normal import normalise
from ..forecast.adjustments.points import Points
from ..forecast.forecaster.sums import SERIES
from ..forecast.inputs.status import OK
from ..forecast.outputs.effect_display import Display, display
from ..forecast.outputs.tables import quantile_column
from . import events
from .events import Events
from .history import History
from .index import Index
from .why import Why, by_member, explain

SHOWN_STEPS = 2000  # of the history, in charts. A download has all


@dataclass(frozen=True)
class Detail:
    calendar: Calendar
    steps: np.ndarray  # T, from the first of the history to the last of the horizon
    origin: int
    actual: np.ndarray  # T
    published: dict[str, np.ndarray]  # T of `forecast`, `mean` and each quantile. Empty for a series that is skipped
    quantiles: list[float]
    model: str = ""
    earlier: dict[int, np.ndarray] = field(default_factory=dict)  # T medians by their origin, the newest first
    covariates: dict[str, np.ndarray] = field(default_factory=dict)  # T numbers, or T texts as objects
    holidays: Events = field(default_factory=list)
    events: Events = field(default_factory=list)
    why: Why | None = None
    learnt: Display | None = None  # the effects on this series
    members: dict[str, np.ndarray] = field(default_factory=dict)  # H medians
    trouble: str | None = None  # why there is no explanation

    @property
    def ahead(self) -> np.ndarray:
        """T: whether a step was forecast."""
        return ~np.isnan(self.published["forecast"]) if self.published else np.zeros(len(self.steps), bool)


def look_up(index: Index, entry: int, target: int) -> Detail:
    config, key = index.published.config, int(index.entries.key[entry])
    is_series, history = index.entries.level_of(entry) == SERIES, index.history
    forecasts = index.shelves["forecast" if is_series else "totals"].find(key)
    runs = _by_run(forecasts, target) if forecasts else {}
    rows = history.rows.find(key) if history and is_series else None
    panel = history.panel(rows) if history and rows else None
    if not is_series:
        panel = index.totals.take(np.searchsorted(index.totals.key, [np.uint64(key)]))

    latest = runs.pop(0, None)
    origin = latest["at"][0].as_py() - 1 if latest else index.published.runs[0]["origin_step"]
    seen = panel.steps()[~np.isnan(panel.targets[:, target])] if panel else []
    steps = np.arange(min([origin, *seen[:1]]), max([origin + config.horizon, *seen[-1:]]) + 1)
    detail = Detail(
        index.calendar,
        steps,
        origin,
        along(steps, panel.steps(), panel.targets[:, target]) if panel else np.full(len(steps), np.nan),
        published_along(steps, latest["at"], latest, config.quantiles) if latest else {},
        config.quantiles,
        model=latest["model"][0].as_py() if latest else "",
        earlier={run["at"][0].as_py() - 1: along(steps, run["at"], run["forecast"]) for run in runs.values()},
        holidays=events.holidays(index.published.forecaster.schema, panel if is_series else None, steps),
    )
    if not (history and rows and panel):
        return detail
    found = events.repairs(rows, panel, target, history.spec) + _anomalies(index, key, panel, target, runs)
    detail = replace(detail, covariates=_covariates(history, panel, steps), events=found)
    try:
        return _explained(detail, index, history.panel(rows, origin), entry, target) if latest else detail
    except Exception as error:  # a user's own model may not be installed here, and the rest is still worth showing
        return replace(detail, trouble=one_line(error))


def published_along(steps: np.ndarray, at: ArrayLike, run: pa.Table, quantiles: list[float]) -> dict[str, np.ndarray]:
    names = ["forecast", "mean", *map(quantile_column, quantiles)]
    return {name: along(steps, at, run[name]) for name in names if name in run.column_names}


def _explained(detail: Detail, index: Index, panel: Panel, entry: int, target: int) -> Detail:
    forecaster, config = index.published.forecaster, index.published.config
    panel = panel.tail(max(SHOWN_STEPS, replace(forecaster, weights=dict.fromkeys(forecaster.members, 1)).history))
    normal = normalise(panel, forecaster.schema, forecaster.effects)
    spellings = index.history.spellings if index.history else {}
    return replace(
        detail,
        why=explain(forecaster, config, panel, target, detail.published["forecast"][detail.ahead]),
        learnt=display(normal.effects, Points.of_rows(panel, forecaster.schema), target, spellings),
        members=by_member(forecaster, config, normal, target) if index.entries.status[entry, target] == OK else {},
        events=detail.events + events.spikes(normal, target),
    )


def _anomalies(index: Index, key: int, panel: Panel, target: int, runs: dict[int, pa.Table]) -> Events:
    """Each step is judged by the newest run that forecast it."""
    found: Events = []
    judged = np.zeros(0, np.int64)
    for number, run in runs.items():
        run = run.filter(~np.isin(run["at"], judged))
        quantiles = index.published.runs[number]["config"]["quantiles"]
        columns = list(map(quantile_column, quantiles)) or ["forecast"]
        at, lower, upper = (run[name].to_numpy() for name in ("at", columns[0], columns[-1]))
        found += events.surprises(panel, target, index.calendar.seasons[0], at, lower, upper)
        judged = np.concatenate([judged, at])
    alarms, name = index.shelves["alarms"].find(key), index.published.config.data.targets[target]
    peaks = [alarm["at"] for alarm in alarms.to_pylist() if alarm["target"] == name] if alarms else []
    return found + [(step, "An alarm of nightcast detect") for step in peaks]


def _covariates(history: History, panel: Panel, steps: np.ndarray) -> dict[str, np.ndarray]:
    """Each covariate along the steps. Those that are known ahead come first."""
    data = history.spec.scope.data
    values = dict(zip(data.past + data.future, panel.covariates.T, strict=True))
    columns = {name: along(steps, panel.steps(), values[name]) for name in data.future + data.past}
    texts = {name: history.texts(name, columns[name]) for name in columns if name in history.spellings}
    return columns | {name: column.to_numpy(zero_copy_only=False) for name, column in texts.items()}


def _by_run(forecasts: pa.Table, target: int) -> dict[int, pa.Table]:
    """One target's rows by the number of their run, each without the columns that only other runs have."""
    rows = forecasts.filter(pc.equal(forecasts["target"], target)).sort_by("at")
    runs = {number: rows.filter(pc.equal(rows["run"], number)) for number in np.unique(rows["run"]).tolist()}
    return {
        number: run.select([name for name in run.column_names if not run[name].null_count])
        for number, run in runs.items()
    }


def along(steps: np.ndarray, at: ArrayLike, values: ArrayLike) -> np.ndarray:
    """The values of the steps `at`, laid out along `steps`, with NaN elsewhere."""
    laid, place = np.full(len(steps), np.nan), np.asarray(at) - steps[0]
    inside = (place >= 0) & (place < len(steps))
    laid[place[inside]] = np.asarray(values)[inside]
    return laid
