"""Imputation: a value for every step from a series' first row to its last."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from ...models.spectrum import data_periods
from ...models.tasks.interpolation import interpolate
from ...models.tasks.masks import gap_patterns, like_gaps
from ...models.tasks.series import Series, long_gaps, moments, random_windows, runs, standardised, stitched
from ..core.panel import Panel
from ..inference.tables import Tables, Unverified
from ..ingest.survey import Survey
from ..report.charts import Chart, Line
from ..training.results import Weights
from .config import NETWORK, TaskConfig
from .labels import Labels
from .model import EMPTY, Arrays, TaskModel, TrainingData, hold_out, weighted_sum
from .reading import Input, series_of
from .stepwise import MOST_CHARTS, chart_around, sample_and_settings, step_columns

JUDGED_STEPS = 8000  # if fewer steps are held out, they are judged up to four times, with other gaps


class Imputer(TaskModel):
    task, table, columns = "impute", "values", "target|value|imputed"
    to_last_row = True
    step_seconds = 2e-5
    judged_by = (
        "MSE on held-out values that were hidden like the data's own gaps, in standard deviations of each series."
    )

    @classmethod
    def plan(cls, config: TaskConfig, data: Input, chosen: dict[str, Any]) -> tuple[Self, TrainingData]:
        sample, settings = sample_and_settings(config, data, effort=20)
        model = cls.untrained(config, data, **settings | chosen)
        patterns = gap_patterns(series_of(sample), model.length, np.random.default_rng(config.seed))
        return replace(model, arrays={"gaps": patterns}), hold_out(sample)

    def mismatch(self, config: TaskConfig) -> str | None:
        other_bounds = self.facts["bounds"] != _bounds(config)
        return super().mismatch(config) or ("it was trained with other `bounds`" if other_bounds else None)

    def examples(self, panel: Panel, random: np.random.Generator) -> Iterator[Arrays]:
        if len(panel.targets):
            series, size = [standardised(each) for each in series_of(panel)], self.settings["batch_size"]
            for windows in random_windows(series, self.length, size, random):
                yield windows, like_gaps(self.arrays["gaps"], size, random)

    def blended(self, training: TrainingData, config: TaskConfig, members: list[str], final: Weights) -> Self:
        random, whole = np.random.default_rng(config.seed), [standardised(each) for each in series_of(training.sample)]
        splits = training.split(training.sample)
        cases = [(each, seen) for each, seen in zip(whole, splits, strict=True) if seen < len(each)]
        cases = cases or [(whole[0], 0)]
        cases *= int(np.clip(JUDGED_STEPS // sum(len(each) - seen for each, seen in cases), 1, 4))
        given = [self._with_gaps(each, seen, random) for each, seen in cases]
        truth = np.concatenate([each for each, _ in cases])
        hidden = np.isnan(np.concatenate(given)) & ~np.isnan(truth)

        def error(filled: np.ndarray) -> float:
            return float(np.square(filled - truth)[hidden].sum() / max(hidden.sum(), 1))

        seasons = dict.fromkeys([1, *self.calendar.seasons, *(period for period, _ in data_periods(whole))])
        season = min(seasons, key=lambda season: error(np.concatenate([interpolate(each, season) for each in given])))
        model = replace(self, facts={"season": season, "bounds": _bounds(config)}, arrays={})
        filled = model._filled(given, members)

        def score(weights: dict[str, float]) -> dict[str, float]:
            return {"mse": error(weighted_sum(filled, weights))}

        return replace(model.with_best_blend(members, score, sign=1, parts=10), network=final)

    def fill(self, panel: Panel) -> np.ndarray:
        """N×C. A target that a series never shows stays NaN, and one that is never negative stays so."""
        series = series_of(panel)
        estimate = weighted_sum(self._filled([standardised(each) for each in series], list(self.weights)), self.weights)
        centre, spread = np.array([moments(each) for each in series]).repeat(panel.lengths, 0).transpose(1, 0, 2)
        low, high = np.array(self.facts["bounds"], float).T  # NaN for none, which fmin passes over
        floor = np.where(panel.sum_by_series(panel.targets < 0), -np.inf, 0).repeat(panel.lengths, 0)
        estimate = np.fmin(np.maximum(estimate * spread + centre, np.where(np.isnan(low), floor, low)), high)
        estimate = np.where(_ever_seen(panel), estimate, np.nan)
        return np.where(np.isnan(panel.targets), estimate, panel.targets)

    def tables(self, panel: Panel, survey: Survey, labels: Labels) -> Tables:
        values, (rows, target) = self.fill(panel), np.divmod(np.arange(panel.targets.size), len(self.data.targets))
        columns = step_columns(panel, survey, rows) | {
            "target": pa.array(self.data.targets).take(target),
            "value": pa.array(values.ravel(), from_pandas=True),
            "imputed": (np.isnan(panel.targets) & _ever_seen(panel)).ravel(),
        }
        return {self.table: pa.table(columns)}

    def verify(self, panel: Panel, tables: Tables) -> None:
        values, given = tables[self.table]["value"].to_numpy(), panel.targets.ravel()
        if not np.array_equal(np.isfinite(values), _ever_seen(panel).ravel()):
            raise Unverified("a step has no row, or a value that is missing or not finite")
        if ((values != given) & ~np.isnan(given)).any():
            raise Unverified("an observed value was changed")

    def counts(self, tables: Tables) -> dict[str, int]:
        table = tables[self.table]
        return {"values imputed": int(table["imputed"].to_numpy().sum()), EMPTY: table["value"].null_count}

    def charts(self, sample: Panel) -> list[Chart]:
        missing = sample.sum_by_series(np.isnan(sample.targets) & _ever_seen(sample))
        charts = []
        for cell in np.argsort(-missing, axis=None, kind="stable")[: min(MOST_CHARTS, np.count_nonzero(missing))]:
            series, target = divmod(int(cell), missing.shape[1])
            one = sample.take(np.array([series]))
            gaps = np.isnan(actual := one.targets[:, target])
            starts, stops = runs(gaps)
            bridges = np.convolve(gaps, [1, 1, 1])[1:-1] > 0
            filled = np.where(bridges, self.fill(one)[:, target], np.nan)
            lines = [Line("Imputed", "result", filled), Line("Actual", "actual", actual)]
            place, note = starts[np.argmax(stops - starts)], "around its longest gap"
            charts.append(chart_around(one, 0, place, self.data.targets[target], note, lines, self.calendar))
        return charts

    def _with_gaps(self, values: np.ndarray, seen: int, random: np.random.Generator) -> np.ndarray:
        masks = like_gaps(self.arrays["gaps"], len(values) // self.length + 1, random)
        hidden = np.concatenate(masks)[: len(values)]
        hidden[:seen] = False
        return np.where(hidden, np.nan, values)

    def _filled(self, series: Series, members: list[str]) -> dict[str, np.ndarray]:
        """Each member's N×C values for the gaps of standardised series."""
        interpolated = np.concatenate([interpolate(each, self.facts["season"]) for each in series])
        if NETWORK not in members:
            return {self.rival: interpolated}
        rebuilt = np.concatenate(stitched(self.runner(), series, self.length, self.length // 3, gaps_only=True))
        # No window sees both ends of a gap this long, so it is left to interpolation.
        too_long = np.concatenate([long_gaps(each, 3 * self.length // 4) for each in series])
        return {self.rival: interpolated, NETWORK: np.where(too_long, interpolated, rebuilt)}


def _bounds(config: TaskConfig) -> list[list[float | None]]:
    return [list(config.bounds.get(target, (None, None))) for target in config.data.targets]


def _ever_seen(panel: Panel) -> np.ndarray:
    """N×C: whether the row's series has any value of the target."""
    return (panel.sum_by_series(~np.isnan(panel.targets)) > 0).repeat(panel.lengths, 0)
