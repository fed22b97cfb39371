"""All that is known of one target of one series or total, along T consecutive steps."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from ..core.calendar import Calendar
from ..core.errors import one_line
from ..core.panel import LOST, Panel
from ..forecast.adjustments.normal import normalise
from ..forecast.adjustments.points import Points
from ..forecast.adjustments.stockouts import with_demand
from ..forecast.forecaster.sums import SERIES
from ..forecast.inputs.schema import Schema
from ..forecast.inputs.selling import is_inherited, with_inherited
from ..forecast.inputs.status import OK
from ..forecast.learning.compared import compared_at
from ..forecast.outputs.effect_display import Display, display
from ..forecast.outputs.tables import quantile_column
from . import events
from .events import Events
from .figures import is_edited
from .history import History
from .index import Index
from .misses import unedited
from .why import Why, by_member, explain

SHOWN_STEPS = 2000  # of the history, in charts. A download has all
OUT_OF_STOCK = "Out of stock"


@dataclass(frozen=True)
class Detail:
    calendar: Calendar
    steps: np.ndarray  # T, from the first of the history to the last of the horizon
    origin: int
    actual: np.ndarray  # T
    published: dict[str, np.ndarray]  # T of `forecast`, `mean`, `system` and each quantile. Empty if it is skipped
    quantiles: list[float]
    model: str = ""
    earlier: dict[int, np.ndarray] = field(default_factory=dict)  # T medians by their origin, the newest first
    covariates: dict[str, np.ndarray] = field(default_factory=dict)  # T numbers, or T texts as objects
    compared: dict[str, np.ndarray] = field(default_factory=dict)  # T of each column of `data.compare`
    inherited: np.ndarray | None = None  # T: what its predecessors sold, times their shares
    demand: np.ndarray | None = None  # T: what is expected to have been wanted, at the steps that were out of stock
    stockouts: Events = field(default_factory=list)
    edits: Events = field(default_factory=list)
    holidays: Events = field(default_factory=list)
    events: Events = field(default_factory=list)
    why: Why | None = None
    by_edits: np.ndarray | None = None  # H: what edits have added to the median that `why` explains
    learnt: Display | None = None  # the effects on this series
    members: dict[str, np.ndarray] = field(default_factory=dict)  # H medians
    trouble: str | None = None  # why there is no explanation

    @property
    def ahead(self) -> np.ndarray:
        """T: whether a step was forecast."""
        return ~np.isnan(self.published["forecast"]) if self.published else np.zeros(len(self.steps), bool)

    @property
    def edited(self) -> np.ndarray:
        """T: whether edits have moved the published mean."""
        if "system" not in self.published:
            return np.zeros(len(self.steps), bool)
        return is_edited(self.published["mean"], self.published["system"])


def look_up(index: Index, entry: int, target: int) -> Detail:
    config, key = index.published.config, int(index.entries.key[entry])
    is_series, history = index.entries.level_of(entry) == SERIES, index.history
    schema = index.published.forecaster.schema
    forecasts = index.shelves["forecast" if is_series else "totals"].find(key)
    edits = index.shelves["edits" if is_series else "reasons"].find(key)
    runs = _by_run(forecasts, target)
    if is_series:
        panel = history.series(key) if history else None
    else:
        panel = index.totals.take(np.searchsorted(index.totals.key, [np.uint64(key)]))

    latest = runs.get(0)
    origin = latest["at"][0].as_py() - 1 if latest else index.published.runs[0]["origin_step"]
    seen = panel.steps()[~np.isnan(panel.targets[:, target]) | is_inherited(panel)] if panel else []
    steps = np.arange(min([origin, *seen[:1]]), max([origin + config.horizon, *seen[-1:]]) + 1)
    earlier = [run for number, run in runs.items() if number]
    detail = Detail(
        index.calendar,
        steps,
        origin,
        along(steps, panel.steps(), panel.targets[:, target]) if panel else np.full(len(steps), np.nan),
        published_along(steps, latest["at"], latest, config.quantiles) if latest else {},
        config.quantiles,
        model=latest["model"][0].as_py() if latest else "",
        earlier={run["at"][0].as_py() - 1: along(steps, run["at"], run["forecast"]) for run in earlier},
        compared=_compared(index, panel, steps, target) if panel else {},
        edits=_edits(runs, _by_run(edits, target)),
        holidays=events.holidays(schema, panel if is_series else None, steps),
    )
    if panel and not is_series and LOST in panel.carried:
        lost = along(steps, panel.steps(), panel.carried[LOST][:, target])
        return replace(detail, demand=np.where(lost > 0, detail.actual + lost, np.nan))
    if not (history and is_series and panel):
        return detail
    system = _by_run(unedited(forecasts, edits), target) if forecasts else {}
    rows = history.rows.find(key)
    found = events.repairs(rows, panel, target, history.spec) if rows else []
    found += _anomalies(index, key, panel, target, {number: run for number, run in system.items() if number})
    detail = replace(detail, covariates=_covariates(history, panel, steps), events=found)
    detail = _with_demand(detail, panel, schema, target)
    try:
        cut = history.series(key, origin) if latest else None
        return _explained(detail, index, cut, entry, target, system[0]["forecast"].to_numpy()) if cut else detail
    except Exception as error:  # a user's own model may not be installed here, and the rest is still worth showing
        return replace(detail, trouble=one_line(error))


def published_along(steps: np.ndarray, at: ArrayLike, run: pa.Table, quantiles: list[float]) -> dict[str, np.ndarray]:
    names = ["forecast", "mean", "system", *map(quantile_column, quantiles)]
    return {name: along(steps, at, run[name]) for name in names if name in run.column_names}


def _compared(index: Index, panel: Panel, steps: np.ndarray, target: int) -> dict[str, np.ndarray]:
    first = np.zeros(len(steps), int)
    columns = compared_at(panel, index.published.config.data, series=first, at=steps, target=first + target)
    return {name: values for name, values in columns.items() if not np.isnan(values).all()}


def _with_demand(detail: Detail, panel: Panel, schema: Schema, target: int) -> Detail:
    """With what a forecast reads in place of the series' own sales."""
    read = with_inherited(panel, schema.season)
    steps = panel.steps()
    if (rows := is_inherited(read)).any():
        detail = replace(detail, inherited=along(detail.steps, steps[rows], read.targets[rows, target]))
    if (rows := panel.is_out).any():
        demand = panel.targets[rows, target] + with_demand(read, schema).carried[LOST][rows, target]
        stockouts = [(step, OUT_OF_STOCK) for step in steps[rows].tolist()]
        detail = replace(detail, demand=along(detail.steps, steps[rows], demand), stockouts=stockouts)
    return detail


def _explained(detail: Detail, index: Index, panel: Panel, entry: int, target: int, system: np.ndarray) -> Detail:
    """`system` has the H medians without edits."""
    forecaster, config = index.published.forecaster, index.published.config
    panel = panel.tail(max(SHOWN_STEPS, replace(forecaster, weights=dict.fromkeys(forecaster.members, 1)).history))
    normal = normalise(panel, forecaster.schema, forecaster.effects)
    spellings = index.history.spellings if index.history else {}
    return replace(
        detail,
        why=explain(forecaster, config, panel, target, system),
        by_edits=detail.published["forecast"][detail.ahead] - system,
        learnt=display(normal.effects, Points.of_rows(normal.given, forecaster.schema), target, spellings),
        members=by_member(forecaster, config, normal, target) if index.entries.status[entry, target] == OK else {},
        events=detail.events + events.spikes(normal, target),
    )


def _edits(runs: dict[int, pa.Table], edits: dict[int, pa.Table]) -> Events:
    """Those that still stood when a step was last forecast."""
    newest = _newest(runs)
    standing = (rows.filter(np.isin(rows["at"], newest[run]["at"])) for run, rows in edits.items() if run in newest)
    return [event for rows in standing for event in events.edits(rows)]


def _anomalies(index: Index, key: int, panel: Panel, target: int, runs: dict[int, pa.Table]) -> Events:
    found: Events = []
    for number, run in _newest(runs).items():
        quantiles = index.published.runs[number]["config"]["quantiles"]
        columns = list(map(quantile_column, quantiles)) or ["forecast"]
        at, lower, upper = (run[name].to_numpy() for name in ("at", columns[0], columns[-1]))
        found += events.surprises(panel, target, index.calendar.seasons[0], at, lower, upper)
    alarms, name = index.shelves["alarms"].find(key), index.published.config.data.targets[target]
    peaks = [alarm["at"] for alarm in alarms.to_pylist() if alarm["target"] == name] if alarms else []
    return found + [(step, "An alarm of nightcast detect") for step in peaks]


def _newest(runs: dict[int, pa.Table]) -> dict[int, pa.Table]:
    """Each run's rows for the steps that no newer one has forecast."""
    kept = {}
    taken = np.zeros(0, np.int64)
    for number, run in runs.items():
        kept[number] = run.filter(~np.isin(run["at"], taken))
        taken = np.concatenate([taken, run["at"].to_numpy()])
    return kept


def _covariates(history: History, panel: Panel, steps: np.ndarray) -> dict[str, np.ndarray]:
    """Each covariate along the steps. Those that are known ahead come first."""
    data = history.spec.scope.data
    values = dict(zip(data.past + data.future, panel.covariates.T, strict=True))
    columns = {name: along(steps, panel.steps(), values[name]) for name in data.future + data.past}
    texts = {name: history.texts(name, columns[name]) for name in columns if name in history.spellings}
    return columns | {name: column.to_numpy(zero_copy_only=False) for name, column in texts.items()}


def _by_run(forecasts: pa.Table | None, target: int) -> dict[int, pa.Table]:
    """One target's rows by the number of their run, each without the columns that only other runs have."""
    if not forecasts:
        return {}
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
