"""Anomaly detection without labels: a score for every step, and the runs of alarms as events."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa

from ...models.spectrum import data_periods
from ...models.tasks.faults import FAULT_KINDS, average_precision, with_fault
from ...models.tasks.masks import stripes
from ...models.tasks.neighbours import distances, relative
from ...models.tasks.series import Series, random_windows, runs, standardised, stitched
from ...models.tasks.significance import beyond_noise
from ..core.panel import Panel
from ..inference.tables import Tables, Unverified
from ..ingest.survey import Survey
from ..report.charts import Chart, Line
from ..training.results import Weights
from .config import NETWORK, TaskConfig
from .labels import Labels
from .model import Arrays, TaskModel, TrainingData, hold_out, weighted_sum
from .reading import Input, series_of
from .stepwise import MOST_CHARTS, chart_around, sample_and_settings, step_columns, times_of

FAULTS = 96  # made up to compare the members
CHARTED_STEPS = 50_000  # scored again for the report
FAULT_STEPS = 1500  # of the series into which a fault is put
MOST_ALARMS = 0.01  # share of the steps, unless the config states a rate
FEW_ALARMS = 50  # so many are never too many


class Detector(TaskModel):
    task, table, columns = "detect", "scores", "score|is_anomaly|target|start|end|peak"
    head_settings: ClassVar = {"width": 16, "hidden": 16, "interpolate": False}
    to_last_row = True
    step_seconds = 6e-5
    judged_by = "Average precision, step by step, on made-up faults that were added to some of the series."

    @classmethod
    def plan(cls, config: TaskConfig, data: Input, chosen: dict[str, Any]) -> tuple[Self, TrainingData]:
        sample, settings = sample_and_settings(config, data, effort=3)
        return cls.untrained(config, data, **settings | chosen), hold_out(sample)

    def mismatch(self, config: TaskConfig) -> str | None:
        if (rate := self.facts["alarm_rate"]) != config.alarm_rate:
            return f"its `alarm_rate` is {rate or 'unset'}, and the config's is {config.alarm_rate or 'unset'}"
        return super().mismatch(config)

    def examples(self, panel: Panel, random: np.random.Generator) -> Iterator[Arrays]:
        if len(panel.targets):
            series, masks = [standardised(each) for each in series_of(panel)], stripes(self.length)
            for windows in random_windows(series, self.length, self.settings["batch_size"], random):
                yield windows, masks[random.integers(len(masks), size=len(windows))]

    def blended(self, training: TrainingData, config: TaskConfig, members: list[str], final: Weights) -> Self:
        random, sample = np.random.default_rng(config.seed), training.sample
        healthy = [standardised(each[-FAULT_STEPS:]) for each in series_of(sample) if len(each) >= 8]
        kinds = islice(cycle(FAULT_KINDS), FAULTS if healthy else 0)
        cases = [with_fault(healthy[random.integers(len(healthy))], kind, random) for kind in kinds]
        errors = [self._member_errors([standardised(values) for values, _ in cases], name) for name in members]

        def score(weights: dict[str, float]) -> dict[str, float]:
            precisions = [
                average_precision(_score(weighted_sum(dict(zip(members, each, strict=True)), weights)), faulty)
                for *each, (_, faulty) in zip(*errors, cases, strict=True)
            ]
            return {"average_precision": float(np.mean(precisions))} if cases else {}

        model = replace(self.with_best_blend(members, score, sign=-1, parts=10), network=final)
        scores = _score(model.squared_errors(sample))
        if config.alarm_rate is None:
            return replace(model, facts=self._default_alarms(sample, scores))
        threshold = float(np.quantile(scores[~np.isnan(sample.targets).all(1)], 1 - config.alarm_rate))
        return replace(model, facts={"alarm_rate": config.alarm_rate, "threshold": threshold})

    def _default_alarms(self, sample: Panel, scores: np.ndarray) -> dict[str, Any]:
        """Noise is no alarm. If very many steps are more than noise, only those that score highest are."""
        series = series_of(sample)
        periods = [period for period, _ in data_periods(series, seasons=self.calendar.seasons)]
        seasons = sorted({*self.calendar.seasons, *periods})
        unexplained = np.concatenate([beyond_noise(values, seasons).any(axis=1) for values in series])
        most = max(int(MOST_ALARMS * len(scores)), FEW_ALARMS)
        passed_over = np.sort(scores[unexplained])[:-most]
        return {"alarm_rate": None, "threshold": float(passed_over.max(initial=0)), "seasons": seasons}

    def squared_errors(self, panel: Panel) -> np.ndarray:
        """N×C squared errors, as multiples of each series' mean; NaN where a value is missing."""
        series = [standardised(each) for each in series_of(panel)]
        by_member = {name: np.concatenate(self._member_errors(series, name)) for name in self.weights}
        return weighted_sum(by_member, self.weights)

    def alarms(self, values: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Of one series. Unless a rate of alarms was asked for, a high score must be more than the series' noise."""
        is_high = scores > self.facts["threshold"]
        if self.facts["alarm_rate"] is not None:
            return is_high
        return is_high & beyond_noise(values, self.facts["seasons"]).any(axis=1)

    def tables(self, panel: Panel, survey: Survey, labels: Labels) -> Tables:
        errors, rows = self.squared_errors(panel), np.arange(len(panel.targets))
        score, blamed = _score(errors), np.nan_to_num(errors, nan=-1).argmax(1)
        alarms = np.concatenate(list(map(self.alarms, series_of(panel), np.split(score, panel.offsets[1:-1]))))
        target = pa.array(self.data.targets).take(pa.array(blamed, mask=np.isnan(errors).all(1)))
        scores = step_columns(panel, survey, rows) | {"score": score, "is_anomaly": alarms, "target": target}

        series = np.repeat(np.arange(len(panel)), panel.lengths)
        spaced = np.zeros(len(rows) + len(panel), bool)  # with a pause after each series, which no event spans
        spaced[rows + series] = alarms
        starts, stops = (np.searchsorted(rows + series, edges) for edges in runs(spaced))
        peaks = np.array([start + score[start:stop].argmax() for start, stop in zip(starts, stops, strict=True)], int)
        events = {name: column.take(series[peaks]) for name, column in panel.ids.items()}
        for name, places in (("start", starts), ("end", stops - 1), ("peak", peaks)):
            events[name] = times_of(panel.steps()[places], survey.calendar)
        events |= {"score": score[peaks], "target": target.take(peaks)}
        return {self.table: pa.table(scores), "events": pa.table(events)}

    def verify(self, panel: Panel, tables: Tables) -> None:
        scores = tables[self.table]["score"].to_numpy()
        if len(scores) != len(panel.targets) or not np.isfinite(scores).all():
            raise Unverified("a step has no row, or a score that is not finite")

    def counts(self, tables: Tables) -> dict[str, int]:
        return {"alarms": int(tables[self.table]["is_anomaly"].to_numpy().sum()), "events": len(tables["events"])}

    def charts(self, sample: Panel) -> list[Chart]:
        sample = sample.take(np.flatnonzero(sample.offsets[:-1] < CHARTED_STEPS))
        errors = np.split(self.squared_errors(sample), sample.offsets[1:-1])
        scores, charts = [_score(each) for each in errors], []
        for series in sorted(range(len(sample)), key=lambda series: -scores[series].max())[:MOST_CHARTS]:
            peak = int(scores[series].argmax())
            target = int(np.nan_to_num(errors[series][peak]).argmax())
            actual = series_of(sample)[series][:, target]
            alarms = np.where(self.alarms(series_of(sample)[series], scores[series]), actual, np.nan)
            lines = [Line("Actual", "actual", actual), Line("Alarm", "mark", alarms)]
            note = f"around its highest score, {scores[series][peak]:.1f}"
            charts.append(chart_around(sample, series, peak, self.data.targets[target], note, lines, self.calendar))
        return charts

    def _member_errors(self, series: Series, member: str) -> list[np.ndarray]:
        if member != NETWORK:
            return [np.where(np.isnan(each), np.nan, distances(each) if len(each) else 0) for each in series]
        rebuild = self.runner()

        def unseen(windows: np.ndarray) -> np.ndarray:
            """Each step is rebuilt while it is hidden. A network that saw it would copy it, fault and all."""
            return np.sum([mask * rebuild(np.where(mask, np.nan, windows)) for mask in stripes(self.length)], 0)

        rebuilt = stitched(unseen, series, self.length, 7 * self.length // 8, gaps_only=False)
        return [relative(np.square(guess - each)) for guess, each in zip(rebuilt, series, strict=True)]


def _score(errors: np.ndarray) -> np.ndarray:
    """The root of each step's mean over the targets; 0 if none was observed."""
    return np.sqrt(np.nansum(errors, 1) / (~np.isnan(errors)).sum(1).clip(1))
