"""Classification: a label and its probability for every series, learnt from those that have one."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pyarrow as pa
from scipy.special import softmax

from ...models.networks.timesnet_heads import Classifier as Head
from ...models.tasks.convolutions import best_sharpness, draw_kernels, features, fit_ridge, log_loss
from ...models.tasks.series import bridged, distorted, in_batches, moments, window
from ..core.data_config import DataConfig, Scope
from ..core.errors import InputError
from ..core.panel import Panel
from ..inference.tables import Tables, Unverified
from ..ingest.sample import Sampler, join_samples
from ..ingest.survey import Survey
from ..report.charts import Chart
from ..training.results import Weights
from .config import NETWORK, TaskConfig
from .groups import group_charts, per_series
from .labels import Labels, label_hashes, refuse_blank_classes
from .model import EMPTY, Arrays, TaskModel, TrainingData, steps_for, weighted_sum
from .reading import SAMPLE_CELLS, Input, cut_series, has_values, series_of

LONGEST = 1024  # steps; of a longer series, the newest are read
SAMPLE_SERIES = 2000
KERNELS = 4096
KEPT_TYPES = ("int", "uint", "float", "double", "bool")  # labels of other types are written as text


class Classifier(TaskModel):
    task, table, columns = "classify", "labels", "label|probability|given"
    head = Head
    to_last_row = True  # the label may stand on a row after the last value
    needs_ids = True
    shown_series = 500
    step_seconds = 5e-5
    judged_by = "Log loss and accuracy on a quarter of the labelled series, which were held out."

    @classmethod
    def scope(cls, data: DataConfig) -> Scope:
        scope = super().scope(data)
        label = [data.label] if data.label else []
        return replace(scope, data=scope.data.model_copy(update={"past": label, "categorical": label}))

    @classmethod
    def require(cls, config: TaskConfig) -> None:
        super().require(config)
        if config.data.label is None:
            raise InputError("`classify` needs `data.label`: the column with each series' class. Add it to the config.")
        if config.data.label in (*config.data.id, *config.data.time, *config.data.targets):
            raise InputError(f"Column `{config.data.label}` is the label and has another role. Give each column one.")

    @classmethod
    def plan(cls, config: TaskConfig, data: Input, chosen: dict[str, Any]) -> tuple[Self, TrainingData]:
        counts: Counter[float] = sum(
            data.map_panels(lambda block: Counter(label_hashes(_labelled(block)).tolist())), Counter()
        )
        _require_classes(counts, config, data)
        if counts.total() == sum(data.map_panels(lambda block: int(has_values(block).sum()))):
            refuse_blank_classes(data.labels, config.data)
        history = chosen.get("context_length", LONGEST)
        size = int(np.clip(2 * SAMPLE_CELLS // (history * len(config.data.targets)), 200, SAMPLE_SERIES))
        share = min(1, size / counts.total())  # of each class; a sampler still draws two dozen of a rare one
        samplers = {key: Sampler.of(round(share * count), count, history, config.seed) for key, count in counts.items()}
        sample = join_samples(data.map_panels(partial(_draw, samplers)))

        hashes = sorted(counts, key=lambda key: _text(data.labels[key]))
        labels, random = label_hashes(sample), np.random.default_rng(config.seed)
        by_class = [random.permutation(sample.key[labels == key]) for key in hashes]
        held_out = np.concatenate([keys[: (len(keys) + 2) // 4] for keys in by_class])
        settings = {"context_length": max(8, int(sample.lengths.max())), "steps": steps_for(counts.total(), 100)}
        facts = {"classes": [_text(data.labels[key]) for key in hashes], "type": str(data.labels[hashes[0]].type)}
        centre, spread = moments(sample.targets)
        model = cls.untrained(config, data, **settings | {"batch_size": 16} | chosen)
        arrays = {"hashes": np.array(hashes), "centre": centre, "spread": spread}
        return replace(model, facts=facts, arrays=arrays), TrainingData(sample, held_out)

    def mismatch(self, config: TaskConfig) -> str | None:
        if config.data.label not in (None, self.data.label):
            return f"it has learnt the classes in `{self.data.label}`, and `data.label` is `{config.data.label}`"
        return super().mismatch(config)

    @property
    def sizes(self) -> tuple[int, ...]:
        return *super().sizes, len(self.facts["classes"])

    def examples(self, panel: Panel, random: np.random.Generator) -> Iterator[Arrays]:
        panel = _labelled(panel)
        series, classes = series_of(panel), self._classes(panel)
        while len(panel):
            chosen = random.integers(len(panel), size=self.settings["batch_size"])
            windows = [window(distorted(self._scaled(series[i]), random), 0, self.length) for i in chosen]
            yield np.stack(windows), classes[chosen]

    def blended(self, training: TrainingData, config: TaskConfig, members: list[str], final: Weights) -> Self:
        windows, classes = self._windows(training.sample), self._classes(training.sample)
        held_out, arrays, facts, logits = training.split(training.sample) == 0, dict(self.arrays), dict(self.facts), {}
        truth = classes[held_out]
        if self.rival in members:
            arrays |= draw_kernels(self.length, windows.shape[2], KERNELS, np.random.default_rng(config.seed))
            linear, left_out = fit_ridge(features(windows, arrays), classes, len(facts["classes"]))
            arrays |= linear
            logits[self.rival] = left_out[held_out]
        if NETWORK in members:
            raw = in_batches(self.runner(), windows[held_out])
            facts["sharpness"] = best_sharpness(raw, truth)
            logits[NETWORK] = facts["sharpness"] * raw

        def score(weights: dict[str, float]) -> dict[str, float]:
            probabilities = softmax(weighted_sum(logits, weights), axis=1)
            right = probabilities.argmax(1) == truth
            return {"log_loss": log_loss(probabilities, truth), "accuracy": float(right.mean())}

        model = self.with_best_blend(members, score, sign=1, parts=10)
        return replace(model, arrays=arrays, facts=facts, network=final)

    def probabilities(self, panel: Panel) -> np.ndarray:
        """S×classes."""
        network = self.runner() if NETWORK in self.weights else None

        def of(some: Panel) -> np.ndarray:
            windows, logits = self._windows(some), {}
            if self.rival in self.weights:
                logits[self.rival] = features(windows, self.arrays) @ self.arrays["slopes"] + self.arrays["intercepts"]
            if network:
                logits[NETWORK] = self.facts["sharpness"] * in_batches(network, windows)
            return softmax(weighted_sum(logits, self.weights), axis=1)

        return per_series(of, panel)

    def tables(self, panel: Panel, survey: Survey, labels: Labels) -> Tables:
        """A series that was given a label keeps it, with the probability that the model gives that label."""
        probabilities, hashes = self.probabilities(panel), label_hashes(panel)
        given, classes = ~np.isnan(hashes), self._classes(panel)
        chosen = np.where(given, classes, probabilities.argmax(1))
        probability = np.where(chosen < 0, 0, probabilities[np.arange(len(panel)), chosen])
        empty, names = ~has_values(panel), {key: _text(label) for key, label in labels.items()}
        texts = [names.get(key, self.facts["classes"][place]) for key, place in zip(hashes, chosen, strict=True)]
        label = pa.array(texts, pa.string(), mask=empty & ~given)
        if set(names.values()) <= set(self.facts["classes"]) and self.facts["type"].startswith(KEPT_TYPES):
            label = label.cast(self.facts["type"])
        columns = {"label": label, "probability": pa.array(probability, pa.float64(), mask=empty), "given": given}
        return {self.table: pa.table(panel.ids | columns)}

    def verify(self, panel: Panel, tables: Tables) -> None:
        probability = tables[self.table]["probability"].to_numpy()
        if not np.array_equal((probability >= 0) & (probability <= 1), has_values(panel)):
            raise Unverified("a series has no row, or a probability that is not from 0 to 1")

    def counts(self, tables: Tables) -> dict[str, int]:
        table = tables[self.table]
        given, empty = int(table["given"].to_numpy().sum()), table["label"].null_count
        return {"series labelled": len(table) - given - empty, "labels given": given, EMPTY: empty}

    def charts(self, sample: Panel) -> list[Chart]:
        classes, titles = self._classes(sample), self.facts["classes"]
        if (classes < 0).any():
            classes = np.where(classes < 0, self.probabilities(sample).argmax(1), classes)
        return group_charts(self._windows(sample), classes, titles, self.data.targets)

    def _classes(self, panel: Panel) -> np.ndarray:
        """The place of each series' label among the classes, or −1."""
        places = {key: place for place, key in enumerate(self.arrays["hashes"].tolist())}
        return np.array([places.get(key, -1) for key in label_hashes(panel).tolist()], np.int64)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        newest = values[: _observed_length(values)][-self.length :]
        return bridged((newest - self.arrays["centre"]) / self.arrays["spread"])

    def _windows(self, panel: Panel) -> np.ndarray:
        return np.stack([window(self._scaled(each), 0, self.length) for each in series_of(panel)])


def _labelled(panel: Panel) -> Panel:
    return panel.take(np.flatnonzero(~np.isnan(label_hashes(panel)) & has_values(panel)))


def _observed_length(values: np.ndarray) -> int:
    """The number of a series' steps up to its last value."""
    return int(np.flatnonzero(~np.isnan(values).all(1)).max(initial=-1)) + 1


def _draw(samplers: dict[float, Sampler], block: Panel) -> Panel:
    hashes = label_hashes(block := _labelled(block))
    # On every row, so that cutting a series short cannot lose its label.
    block = replace(block, covariates=hashes.repeat(block.lengths)[:, None])
    block = cut_series(block, 0, np.array([_observed_length(each) for each in series_of(block)], np.int64))
    parts = [sampler.draw(block.take(np.flatnonzero(hashes == key))) for key, sampler in samplers.items()]
    return join_samples(parts) if any(parts) else block.take(np.arange(0))


def _text(label: pa.Scalar) -> str:
    return label.cast(pa.string()).as_py().strip()


def _require_classes(counts: Counter[float], config: TaskConfig, data: Input) -> None:
    column = f"`{config.data.label}`"
    if not counts:
        raise InputError(f"No series has a label in {column}. Label a few series of each class, or try `cluster`.")
    if len(counts) == 1:
        only = _text(data.labels[next(iter(counts))])
        raise InputError(f"Every label in {column} is `{only}`. Label some series of at least one other class.")
    if max(counts.values()) == 1:
        raise InputError(f"No two series share a label in {column}. Label at least two series of each class.")
