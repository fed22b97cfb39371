"""Turning one block of series into its rows of the output tables, with a forecaster."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.panel import Panel
from ...core.words import counted
from ...inference.tables import Tables
from ...ingest.survey import Survey
from ..forecaster.peers import PEERS
from ..forecaster.prediction import Prediction
from ..forecaster.trained import TrainedForecaster
from ..inputs.config import ForecastConfig
from ..inputs.overview import Census
from ..inputs.status import SKIPPED
from .tables import cumulative_table, forecast_table, series_table, verify, verify_cumulative

Watch = tuple[int, int]  # a series' key and a target's place, whose forecast the driver wants to see


@dataclass(frozen=True)
class Findings:
    """What the driver learns of the forecast."""

    statuses: Counter[tuple[str, str, str]]  # targets of series, by status, reason and model
    watched: dict[Watch, np.ndarray]  # H×4: the 80% interval around the median, and the mean
    spikes: int
    means: np.ndarray  # 2×C×H: the sums over series of the means, and of their sizes
    new_values: Counter[str]  # by known-future column: the series that plan a value beyond those seen

    @classmethod
    def join(cls, parts: Sequence["Findings"]) -> "Findings":
        watched = {watch: values for part in parts for watch, values in part.watched.items()}
        return cls(
            sum((part.statuses for part in parts), Counter()),
            watched,
            sum(part.spikes for part in parts),
            np.sum([part.means for part in parts], axis=0),
            sum((part.new_values for part in parts), Counter()),
        )


@dataclass(frozen=True)
class Predictor:
    forecaster: TrainedForecaster
    config: ForecastConfig
    survey: Survey
    watches: Sequence[Watch] = ()
    ready: tuple[np.ndarray, Prediction] | None = None  # a block's keys and forecast, if that is already made

    def rows(self, panel: Panel) -> int:
        return panel.was_negative.size * self.config.horizon

    def make(self, panel: Panel) -> tuple[Tables, Findings]:
        schema, prediction = self.forecaster.schema, self._prediction(panel)
        forecast = forecast_table(panel, prediction, self.forecaster, self.survey)
        series = series_table(panel, prediction, schema)
        kinds = series.select(["status", "reason"]).append_column("model", [prediction.model.ravel()])
        counts = kinds.group_by(kinds.column_names).aggregate([([], "count_all")]).to_pylist()
        interval = [*(schema.place(level) for level in (0.1, 0.5, 0.9)), -1]
        watched = {
            (key, target): prediction.values[place, :, target][:, interval]
            for key, target in self.watches
            for place in np.flatnonzero(panel.key == np.uint64(key))
            if prediction.status[place, target] != SKIPPED
        }
        statuses = Counter(
            {(row["status"], row["reason"], self.forecaster.labels[row["model"]]): row["count_all"] for row in counts}
        )
        tables = {"forecast": forecast, "series": series}
        if steps := self.config.cumulative:
            tables["cumulative"] = cumulative_table(forecast, panel, prediction, self.forecaster, steps)
        means = np.where(prediction.status[:, None] != SKIPPED, prediction.values[..., -1], 0)
        sums = np.array([each.sum(axis=0).T for each in (means, np.abs(means))])
        new_values = self.forecaster.effects.new_values(panel, schema)
        return tables, Findings(statuses, watched, int(prediction.spikes.sum()), sums, new_values)

    def verify(self, panel: Panel, tables: Tables) -> None:
        verify(tables["forecast"], tables["series"], list(panel.ids), self.forecaster.schema)
        if steps := self.config.cumulative:
            verify_cumulative(tables["cumulative"], tables["forecast"], list(panel.ids), self.forecaster.schema, steps)

    def _prediction(self, panel: Panel) -> Prediction:
        if self.ready is None:
            return self.forecaster.predict(panel, self.config)
        keys, prediction = self.ready
        return prediction.of(int(np.searchsorted(keys, panel.key[0])), len(panel))


# Nearly every panel has a few spikes. They need attention only if there are this many, and this share of the values.
MANY_SPIKES, SPIKES_SHARE = 10, 0.01


def series_notes(findings: Findings, census: Census, survey: Survey) -> list[str]:
    """A forecast here is that of one target of one series."""
    notes, total = [], findings.statuses.total()
    for (status, reason, model), count in findings.statuses.most_common():
        if status != "ok":
            names = "; ".join(census.examples(reason))
            source = "from similar series" if model == PEERS else f"by {model.replace('_', ' ')}"
            fate = "skipped" if status == "skipped" else f"made {source}"
            some = f"{count:,} of {counted(total, 'forecast')} {'was' if count == 1 else 'were'}"
            notes.append(f"{some} {fate}: {reason}.{f' For example: {names}.' if names else ''}")
    for column, count in findings.new_values.items():
        notes.append(
            f"The planned `{column}` of {count:,} series lies outside the values seen in the history, "
            "so its effect there is a guess. If that was not meant, check the plan."
        )
    if findings.spikes >= max(MANY_SPIKES, SPIKES_SHARE * survey.repairs["observed"]):
        notes.append(
            f"{findings.spikes:,} values were masked as spikes or passing stretches, which is unusually many. "
            "If they are real, mark those times in a `data.future` column. The `series` table counts them."
        )
    return notes
