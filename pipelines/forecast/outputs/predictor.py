"""Turning one block of series into its rows of the output tables, and what the user is told about them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ....models.registry import PRETRAINED
from ...core.panel import Panel
from ...core.words import counted
from ...inference.tables import Tables
from ...ingest.survey import Survey, series_name
from ...training.results import dropout_warnings
from ..forecaster.dependence import Lines
from ..forecaster.editing import Changes
from ..forecaster.paths import draw_paths
from ..forecaster.peers import PEERS
from ..forecaster.prediction import Prediction
from ..forecaster.trained import TrainedForecaster
from ..inputs.config import ForecastConfig
from ..inputs.leads import leads_of
from ..inputs.overview import EXAMPLES, StatusCounts
from ..inputs.status import LONG_ENDED, SKIPPED, STATUSES
from ..inputs.subtotals import is_subtotal
from .lost_sales import LostSales
from .period_tables import Layout, period_sums, periods_table, verify_periods
from .tables import (
    cumulative_table,
    edits_table,
    forecast_table,
    paths_table,
    series_table,
    verify,
    verify_cumulative,
    verify_paths,
    with_system,
)
from .totals import Totals

SOURCES = {  # of a fallback, in words
    PEERS: "from similar series",
    PRETRAINED: "by the pretrained model",
    f"{PEERS}+{PRETRAINED}": "from similar series and the pretrained model",
}

# Nearly every panel has a few spikes. They need attention only if there are this many, and this share of the values.
MANY_SPIKES = 10  # masked values that it takes for a warning, if they are also
SPIKES_SHARE = 0.01  # of the observed ones

Watch = tuple[int, int]  # a series' key and a target's place, whose forecast the driver wants to see


@dataclass(frozen=True)
class Findings:
    """What the driver learns of the forecast."""

    statuses: Counter[tuple[str, str, str]]  # targets of series, by status, reason and model
    watched: dict[Watch, np.ndarray]  # H×4: the 80% interval around the median, and the mean
    spikes: int
    lost: LostSales | None  # with a stock-out flag
    means: np.ndarray  # 2×C×H: the sums of the means, and of their sizes, over the series that are no subtotals
    subtotals: int
    subtotal_names: list[str]  # of a few
    new_values: Counter[str]  # by known-future column: the series that plan a value beyond those seen
    new_value_names: dict[str, list[str]]  # of a few of those
    dropouts: dict[str, str]  # the error of each member that raised one
    unmet_edits: list[str]  # a warning, which every part repeats

    @classmethod
    def join(cls, parts: Sequence["Findings"]) -> "Findings":
        new_values = sum((part.new_values for part in parts), Counter())
        return cls(
            statuses=sum((part.statuses for part in parts), Counter()),
            watched={watch: values for part in parts for watch, values in part.watched.items()},
            spikes=sum(part.spikes for part in parts),
            lost=LostSales.join([part.lost for part in parts]),
            means=np.sum([part.means for part in parts], axis=0),
            subtotals=sum(part.subtotals for part in parts),
            subtotal_names=sorted(name for part in parts for name in part.subtotal_names)[:EXAMPLES],
            new_values=new_values,
            new_value_names={
                column: sorted(name for part in parts for name in part.new_value_names.get(column, []))[:EXAMPLES]
                for column in new_values
            },
            dropouts={name: error for part in parts for name, error in part.dropouts.items()},
            unmet_edits=parts[0].unmet_edits,
        )

    @property
    def warnings(self) -> list[str]:
        return dropout_warnings(self.dropouts)


@dataclass(frozen=True)
class Predictor:
    """The `TableMaker` of forecasting."""

    forecaster: TrainedForecaster
    config: ForecastConfig
    survey: Survey
    watches: Sequence[Watch] = ()
    ready: tuple[np.ndarray, Prediction] | None = None  # a block's keys and forecast, if that is already made
    changes: Changes | None = None  # if the config has `edits`

    def rows(self, panel: Panel) -> int:
        return panel.was_negative.size * self.config.horizon * (self.config.paths or 1)

    def make(self, panel: Panel) -> tuple[Tables, Findings]:
        system = self._prediction(panel)
        published = self._published(panel, system)
        forecast = forecast_table(panel, published, self.forecaster, self.survey)
        series = series_table(panel, system, self.forecaster.schema)
        tables = {"series": series}
        if self.changes:
            unedited = forecast_table(panel, system, self.forecaster, self.survey)
            tables["edits"] = edits_table(panel, system, unedited, self.changes)
            forecast = with_system(forecast, unedited["mean"].to_numpy())
        tables = {"forecast": forecast} | tables
        if self.config.cumulative or self.config.periods or self.config.paths:
            tables |= self._of_several_steps(panel, system, self._lines(panel, system, published), forecast)
        return tables, self._findings(panel, system, published, series)

    def totals(self, panel: Panel) -> Totals:
        """As far as these series are their parts."""
        system = self._prediction(panel)
        lines = self._lines(panel, system, self._published(panel, system))
        return Totals.of(panel, system, lines, self.forecaster, self.config)

    def verify(self, panel: Panel, tables: Tables) -> None:
        schema = self.forecaster.schema
        forecast = tables["forecast"]
        verify(forecast, tables["series"], list(panel.ids), schema)
        config = self.config
        if not (config.cumulative or config.periods or config.paths):
            return
        series = np.flatnonzero(tables["series"]["status"].to_numpy() != STATUSES[SKIPPED]) // len(schema.targets)
        if config.cumulative:
            verify_cumulative(tables["cumulative"], forecast, list(panel.ids), schema, leads_of(panel, config)[series])
        if config.periods:
            verify_periods(tables["periods"], forecast, Layout.of(panel.origin[series], schema, config.periods), schema)
        if config.paths:
            verify_paths(tables["paths"], forecast, config.paths)

    def _prediction(self, panel: Panel) -> Prediction:
        if self.ready is None:
            return self.forecaster.predict(panel, self.config)
        keys, prediction = self.ready
        return prediction.of(int(np.searchsorted(keys, panel.key[0])), len(panel))

    def _published(self, panel: Panel, system: Prediction) -> Prediction:
        return self.changes.applied(panel, system, self.forecaster) if self.changes else system

    def _lines(self, panel: Panel, system: Prediction, published: Prediction) -> Lines:
        """One for each target of each series. Those that are skipped are zero."""
        is_forecast = (system.status != SKIPPED)[:, None, :, None]
        values = np.where(is_forecast, published.values, 0)
        means = np.where(is_forecast, system.values[..., -1:], 0)
        return self.forecaster.sums.dependence.lines(values, panel, self.forecaster.schema, means)

    def _of_several_steps(self, panel: Panel, system: Prediction, every_line: Lines, forecast: pa.Table) -> Tables:
        config = self.config
        forecaster = self.forecaster
        schema = forecaster.schema
        tables: Tables = {}
        is_forecast = system.status != SKIPPED
        series = np.nonzero(is_forecast)[0]
        lines = every_line.where(is_forecast.ravel())
        if config.cumulative:
            tables["cumulative"] = cumulative_table(forecast, lines, leads_of(panel, config)[series], forecaster)
        if config.periods:
            line_of_row = Layout.of(panel.origin.repeat(len(schema.targets)), schema, config.periods).line
            sums = period_sums(panel, every_line, forecaster, config.periods)[is_forecast.ravel()[line_of_row]]
            layout = Layout.of(panel.origin[series], schema, config.periods)
            tables["periods"] = periods_table(forecast, sums, layout, forecaster, self.survey)
        if config.paths:
            tables["paths"] = paths_table(forecast, draw_paths(lines, panel, is_forecast, forecaster, config))
        return tables

    def _findings(self, panel: Panel, prediction: Prediction, published: Prediction, series: pa.Table) -> Findings:
        """All but the sums of the means are of the system's `prediction`."""
        kinds = series.select(["status", "reason"]).append_column("model", [prediction.model.ravel()])
        statuses: Counter[tuple[str, str, str]] = Counter()
        for row in kinds.group_by(kinds.column_names).aggregate([([], "count_all")]).to_pylist():
            statuses[row["status"], row["reason"], self.forecaster.labels[row["model"]]] += row["count_all"]
        means = np.where(prediction.status[:, None] != SKIPPED, published.values[..., -1], 0)
        subtotals = np.flatnonzero(is_subtotal(panel))
        means[subtotals] = 0
        new_values = self.forecaster.effects.new_values(panel, self.forecaster.schema)
        return Findings(
            statuses=statuses,
            watched=self._watched(panel, prediction),
            spikes=int(prediction.spikes.sum()),
            lost=LostSales.of(panel, prediction, self.config.data.targets),
            means=np.array([means.sum(axis=0).T, np.abs(means).sum(axis=0).T]),
            subtotals=len(subtotals),
            subtotal_names=[series_name(panel, each) for each in subtotals[:EXAMPLES]],
            new_values=Counter({column: len(places) for column, places in new_values.items()}),
            new_value_names={
                column: [series_name(panel, each) for each in places[:EXAMPLES]]
                for column, places in new_values.items()
            },
            dropouts=prediction.dropouts,
            unmet_edits=self.changes.warnings if self.changes else [],
        )

    def _watched(self, panel: Panel, prediction: Prediction) -> dict[Watch, np.ndarray]:
        shown = [*map(self.forecaster.schema.place, (0.1, 0.5, 0.9)), -1]
        watched = {}
        for key, target in self.watches:
            for place in np.flatnonzero(panel.key == np.uint64(key)):
                if prediction.status[place, target] != SKIPPED:
                    watched[key, target] = prediction.values[place, :, target][:, shown]
        return watched


def series_notes(findings: Findings, status_counts: StatusCounts, survey: Survey) -> list[str]:
    """A forecast here is that of one target of one series."""
    notes = findings.lost.warnings() if findings.lost else []
    forecasts = counted(findings.statuses.total(), "forecast")
    for (status, reason, model), count in findings.statuses.most_common():
        if status == "ok" or reason == LONG_ENDED:
            continue
        source = SOURCES.get(model, f"by {model.replace('_', ' ')}")
        fate = "skipped" if status == "skipped" else f"made {source}"
        note = f"{count:,} of {forecasts} {'was' if count == 1 else 'were'} {fate}: {reason}."
        names = "; ".join(status_counts.examples(reason))
        notes.append(f"{note} For example: {names}." if names else note)
    if findings.subtotals:
        notes.append(
            f"The totals leave out {findings.subtotals:,} series whose values are the sum of other series'. "
            f"For example: {'; '.join(findings.subtotal_names)}. "
            "If they are parts in their own right, set `adjustments.subtotals: false`."
        )
    notes += findings.unmet_edits
    for column, count in findings.new_values.items():
        notes.append(
            f"The planned `{column}` of {count:,} series lies outside the values seen in the history, "
            f"so its effect there is a guess. For example: {'; '.join(findings.new_value_names[column])}. "
            "If that was not meant, check the plan."
        )
    if findings.spikes >= max(MANY_SPIKES, SPIKES_SHARE * survey.repairs["observed"]):
        notes.append(
            f"{findings.spikes:,} values were masked as spikes or passing stretches, which is unusually many. "
            "If they are real, mark those times in a `data.future` column. The `series` table counts them."
        )
    return notes
