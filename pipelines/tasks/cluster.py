"""Clustering: k-means on an embedding of each series that is learnt without labels."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa

from ...models.spectrum import data_periods
from ...models.tasks import clustering
from ...models.tasks.masks import assorted
from ...models.tasks.series import in_batches, moments
from ..core.calendar import Calendar
from ..core.errors import InputError
from ..core.panel import Panel
from ..inference.tables import Tables, Unverified
from ..ingest.survey import Survey
from ..report.charts import Chart
from ..training.results import Weights
from .config import NETWORK, TaskConfig
from .groups import group_charts, per_series
from .labels import Labels
from .model import EMPTY, Arrays, TaskModel, TrainingData, steps_for
from .reading import MOST_HISTORY, Input, has_values, series_of, with_values

SAMPLE_SERIES = 2000
COURSE_STEPS = 128  # at most, in the part of a shape that follows the series from start to end
LONGEST_SEASON = 700  # a longer one would blur the shorter season within it
SEGMENTS = 8  # over which TimesNet's features are averaged


class Clusterer(TaskModel):
    task, table, columns = "cluster", "clusters", "cluster|embedding"
    head_settings: ClassVar = {"interpolate": False}
    needs_ids = True
    shown_series = 500
    step_seconds = 1e-5
    judged_by = (
        "Stability is how well clusters found in half of the series predict those of the other half; 1 is best. "
        "The silhouette is how far apart they lie, from −1 to 1."
    )

    @classmethod
    def plan(cls, config: TaskConfig, data: Input, chosen: dict[str, Any]) -> tuple[Self, TrainingData]:
        wanted = config.clusters or 2
        size, channels = max(SAMPLE_SERIES, 20 * wanted), len(config.data.targets)
        sample = data.sample(size, channels, config.seed)
        if wanted > len(sample):
            remedy = "Lower `clusters`, or remove it to have it chosen." if len(sample) > 1 else "Check `data.id`."
            raise InputError(f"{wanted} clusters are more than the {len(sample)} series that have values. {remedy}")
        typical = int(np.median(sample.lengths))
        season = _season(sample, data.survey.calendar, typical)
        profile = min(season, clustering.PROFILE_STEPS) if season > 1 else 0
        course = max(8, profile // 2 or min(typical, COURSE_STEPS))
        course = max(chosen.get("context_length", profile + course) - profile, 4)
        settings = {"steps": steps_for(data.survey.series * (profile + course), 4)} | chosen
        model = cls.untrained(config, data, **settings | {"context_length": profile + course})
        arrays = dict(zip(("centre", "spread"), moments(sample.targets), strict=True))
        facts = {"season": season, "course": course, "history": data.history(size, channels)}
        scalings = [replace(model, facts=facts | {"as_a_whole": each}, arrays=arrays) for each in (False, True)]
        if channels > 1:
            scalings.sort(key=lambda each: -clustering.stability_of_shapes(each._shapes(sample), config.clusters))
        return scalings[0], TrainingData(sample, sample.key[1::7])

    def mismatch(self, config: TaskConfig) -> str | None:
        if config.clusters not in (None, count := len(self.arrays["centres"])):
            return f"it has {count} clusters, and the config asks for {config.clusters}"
        return super().mismatch(config)

    def examples(self, panel: Panel, random: np.random.Generator) -> Iterator[Arrays]:
        if len(panel := with_values(panel)):
            shapes = self._shapes(panel.take(random.permutation(len(panel))[: 4 * SAMPLE_SERIES]))
            while True:
                windows = shapes[random.integers(len(shapes), size=self.settings["batch_size"])]
                yield windows, assorted(windows.shape, random)

    def blended(self, training: TrainingData, config: TaskConfig, members: list[str], final: Weights) -> Self:
        """The final network is judged here: no label can leak, and the centres must fit its embeddings."""
        model, shapes = replace(self, network=final), self._shapes(training.sample)
        features = {name: model._features(shapes, name) for name in members}
        fitted = {
            f"{name}_{key}": each for name in members for key, each in clustering.fit_projection(features[name]).items()
        }
        model = replace(model, arrays=self.arrays | fitted)
        count = config.clusters or clustering.natural_count([model._joined(features, {name: 1}) for name in members])

        def score(weights: dict[str, float]) -> dict[str, float]:
            points = model._joined(features, weights)
            return {
                "stability": clustering.stability(points, count),
                "silhouette": clustering.silhouette(points, count),
            }

        model = model.with_best_blend(members, score, sign=-1, parts=4)
        centres = clustering.k_means(model._joined(features, model.weights), count)
        if len(centres) < (config.clusters or 1):
            raise InputError(f"The series have only {len(centres)} different shapes. Lower `clusters`, or remove it.")
        return replace(model, arrays=model.arrays | {"centres": centres})

    def embed(self, panel: Panel) -> np.ndarray:
        def of(some: Panel) -> np.ndarray:
            shapes = self._shapes(some)
            return self._joined({name: self._features(shapes, name) for name in self.weights}, self.weights)

        return per_series(of, panel)

    def tables(self, panel: Panel, survey: Survey, labels: Labels) -> Tables:
        points, empty = self.embed(panel), ~has_values(panel)
        cluster = pa.array(clustering.nearest_centre(points, self.arrays["centres"]), mask=empty)
        edges = np.arange(len(panel) + 1, dtype=np.int32) * points.shape[1]
        embedding = pa.ListArray.from_arrays(edges, points.astype(np.float32).ravel())
        embedding = embedding.take(pa.array(np.arange(len(panel)), mask=empty))
        return {self.table: pa.table(panel.ids | {"cluster": cluster, "embedding": embedding})}

    def verify(self, panel: Panel, tables: Tables) -> None:
        table = tables[self.table]
        complete = np.array_equal(table["cluster"].is_valid().to_numpy(), has_values(panel))
        if not (complete and np.isfinite(table["embedding"].combine_chunks().flatten().to_numpy()).all()):
            raise Unverified("a series has no cluster, or an embedding that is not finite")

    def counts(self, tables: Tables) -> dict[str, int]:
        clusters = tables[self.table]["cluster"]
        sizes = np.bincount(clusters.drop_null().to_numpy(), minlength=len(self.arrays["centres"]))
        return {f"in cluster {number}": int(size) for number, size in enumerate(sizes)} | {EMPTY: clusters.null_count}

    def charts(self, sample: Panel) -> list[Chart]:
        centres, season = self.arrays["centres"], self.facts["season"]
        what = "" if season == 1 else f": a season of {season} steps, then its course over time"
        titles = [f"Cluster {number}{what}" for number in range(len(centres))]
        found = clustering.nearest_centre(self.embed(sample), centres)
        return group_charts(self._shapes(sample), found, titles, self.data.targets)

    def _shapes(self, panel: Panel) -> np.ndarray:
        """S×L×C. Each target is standardised alone, or the series as a whole if the targets' relation tells more."""
        panel = panel.tail(self.facts.get("history", MOST_HISTORY))  # the stretch that the centres were fitted to
        shapes = np.zeros((len(panel), self.length, len(self.data.targets)), np.float32)
        series = series_of(panel)
        for number in np.flatnonzero(has_values(panel)):
            values = (series[number] - self.arrays["centre"]) / self.arrays["spread"]
            centre, spread = moments(values.reshape(-1, 1) if self.facts["as_a_whole"] else values)
            shapes[number] = clustering.shape_of(
                (values - centre) / spread, self.facts["course"], self.facts["season"], panel.start[number]
            )
        return shapes

    def _features(self, shapes: np.ndarray, member: str) -> np.ndarray:
        if member == NETWORK:
            encode, edges = self.runner("features"), np.arange(SEGMENTS) * self.length // SEGMENTS
            shapes = in_batches(lambda some: np.add.reduceat(encode(some), edges, 1), shapes)
        return shapes.reshape(len(shapes), -1).astype(float)

    def _joined(self, features: dict[str, np.ndarray], weights: dict[str, float]) -> np.ndarray:
        """The members' embeddings side by side, each with its weight as its share of the variance."""
        parts = [
            weight**0.5 * (features[name] - self.arrays[f"{name}_centre"]) @ self.arrays[f"{name}_axes"]
            for name, weight in weights.items()
        ]
        return np.concatenate(parts, 1)


def _season(sample: Panel, calendar: Calendar, length: int) -> int:
    """The longest of the calendar's seasons that the data follows and that fits three times in `length`; or 1."""
    periods = [
        period for period, share in data_periods(series_of(sample)[:200], seasons=calendar.seasons) if share > 0.02
    ]
    seasons = [
        each for each in calendar.seasons if 3 * each <= length and any(each % period == 0 for period in periods)
    ]
    return max([each for each in seasons if each <= LONGEST_SEASON] or seasons[:1] or [1])
