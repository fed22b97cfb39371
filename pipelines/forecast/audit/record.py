"""What a night keeps of its input and its forecast, for the next to be compared with. Its size is bounded.

Axes: S series, L steps that are kept, C targets, K covariates, H horizon.
"""

import io
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from ....models.arrays import ParallelArrays
from ...core import storage
from ...core.calendar import Calendar
from ...core.errors import InputError
from ...core.panel import AtEachBlock, Panel
from ...ingest.survey import series_name
from ..inputs.config import ForecastConfig
from ..inputs.overview import Overview
from ..inputs.selling import has_ended, is_changing, is_inherited, is_on_sale
from ..inputs.status import OK, REASONS, SHORT_PLAN, SKIPPED, triage

FILE = "audit.npz"
FORMAT_VERSION = 1
RECENT_STEPS = 28  # spread over the stretch that decides a status
EARLIER_STEPS = 36  # spread over all before it
WITNESS_CELLS = 1_000_000
WITNESSES = (30, 1000)  # the least and the most that are drawn at random; as many again are the largest series
WATCHED_FORECASTS = 100
LEAST_WATCHED = 8
LEAST_MOVED = 4  # values. Fewer may turn up elsewhere by chance
LONGEST_NAME = 100
SHOWN_STRETCHES = 8  # each of half the window that decides a status

Means = Mapping[tuple[int, int], np.ndarray]  # over the horizon, by a series' key and a target's place


@dataclass(frozen=True)
class Witnesses(ParallelArrays):
    """Series that stand for all: the largest of each block, and a random draw of the others."""

    key: np.ndarray  # S
    name: np.ndarray  # S
    stands_for: np.ndarray  # S: how many of the panel's series
    origin: np.ndarray  # S
    status: np.ndarray  # S×C
    values: np.ndarray  # S×L×(C+K)


@dataclass(frozen=True)
class Sightings(ParallelArrays):
    """An earlier night's witnesses as tonight has them, at the same steps."""

    place: np.ndarray  # S: among those witnesses
    shift: np.ndarray  # S: how many steps later tonight has the very same recent values, or else 0
    origin: np.ndarray  # S
    status: np.ndarray  # S×C
    values: np.ndarray  # S×L×(C+K)


@dataclass(frozen=True)
class Outlook:
    """The forecast of a few series, with the plan that it assumed."""

    key: np.ndarray  # S
    origin: np.ndarray  # S
    plan: np.ndarray  # S×H: a checksum of each step's known-future values
    mean: np.ndarray  # S×H×C, and NaN where a target was skipped or the range changes
    highest: np.ndarray  # S×C: the greatest size of a value. The newest are left out, as they may be the fault
    lowest: np.ndarray  # S×C: likewise the least mean of a stretch, and 0 if a value was negative


@dataclass(frozen=True)
class Record:
    series: int  # of the whole panel
    lags: np.ndarray  # L: how far each step that is kept lies before a series' origin
    is_recent: np.ndarray  # L
    witnesses: Witnesses
    outlook: Outlook

    @classmethod
    def take(cls, at_each_block: AtEachBlock, config: ForecastConfig, data: Overview, means: Means) -> "Record":
        survey = data.survey
        window = config.scope.silence_limit(survey.calendar)
        recent = np.linspace(0, window - 1, RECENT_STEPS)
        earlier = np.linspace(window, max(survey.origin - survey.first, window), EARLIER_STEPS)
        lags = np.unique(np.concatenate([recent, earlier]).astype(np.int64))
        count = np.clip(WITNESS_CELLS // (len(lags) * len(config.data.values)), *WITNESSES)
        share = min(1.0, count / survey.series)
        parts = at_each_block(partial(_witnesses, config, survey.calendar, share, lags, window))
        outlook = _outlook(watched_series(data.sample), means, config, window)
        return cls(survey.series, lags, lags < window, Witnesses.join(parts), outlook)

    def sightings(self, at_each_block: AtEachBlock, config: ForecastConfig, calendar: Calendar) -> Sightings:
        return Sightings.join(at_each_block(partial(_sightings, config, calendar, self)))

    def save(self, folder: str) -> None:
        arrays: dict[str, Any] = {"series": self.series, "lags": self.lags, "is_recent": self.is_recent}
        arrays |= {f"witnesses.{name}": array for name, array in vars(self.witnesses).items()}
        arrays |= {f"outlook.{name}": array for name, array in vars(self.outlook).items()}
        file = io.BytesIO()
        np.savez_compressed(file, format_version=FORMAT_VERSION, **arrays)
        storage.write_bytes(storage.join(folder, FILE), file.getvalue())

    @classmethod
    def load(cls, folder: str) -> "Record | None":
        """None if the run has kept none."""
        try:
            arrays = np.load(io.BytesIO(storage.read_bytes(storage.join(folder, FILE))))
        except FileNotFoundError:
            return None
        if arrays["format_version"] > FORMAT_VERSION:
            raise InputError(f"{FILE} is of a later format than this Nightcast reads. Upgrade Nightcast.")
        witnesses = Witnesses(*(arrays[f"witnesses.{field.name}"] for field in fields(Witnesses)))
        outlook = Outlook(*(arrays[f"outlook.{field.name}"] for field in fields(Outlook)))
        return cls(int(arrays["series"]), arrays["lags"], arrays["is_recent"], witnesses, outlook)


def watched_series(sample: Panel) -> Panel:
    """The sample is in the order of its keys, so these are mostly the same on every night."""
    count = max(WATCHED_FORECASTS // sample.targets.shape[1], LEAST_WATCHED)
    return sample.take(np.arange(min(count, len(sample))))


def _outlook(watched: Panel, means: Means, config: ForecastConfig, window: int) -> Outlook:
    series = np.arange(len(watched))
    nothing = np.full(config.horizon, np.nan)
    targets = range(len(config.data.targets))
    mean = np.array([[means.get((key, target), nothing) for target in targets] for key in watched.key.tolist()])
    is_steady = ~is_changing(watched, config.horizon) & (watched.sum_by_series(is_inherited(watched)) == 0)
    ahead = watched.gather(watched.covariates, series, watched.origin + 1, config.horizon)
    plan = np.nan_to_num(ahead[..., len(config.data.past) :].astype(np.float64), nan=np.inf).view(np.uint64)
    odd = 2 * np.arange(plan.shape[-1], dtype=np.uint64) + 1

    stretch = window // 2
    first = watched.origin - (SHOWN_STRETCHES + 1) * stretch + 1
    shown = watched.gather(watched.targets, series, first, SHOWN_STRETCHES * stretch)
    levels = np.ma.masked_invalid(shown).reshape(len(watched), SHOWN_STRETCHES, stretch, -1).mean(axis=2)
    return Outlook(
        key=watched.key,
        origin=watched.origin,
        plan=(plan * odd).sum(axis=-1),
        mean=np.where(is_steady[:, None, None], mean.transpose(0, 2, 1), np.nan),
        highest=np.fmax.reduce(np.abs(shown), axis=1),
        lowest=np.where((shown < 0).any(axis=1), 0, levels.min(axis=1).filled(0)),
    )


def _witnesses(
    config: ForecastConfig, calendar: Calendar, share: float, lags: np.ndarray, window: int, block: Panel
) -> Witnesses:
    recent = block.gather(block.targets, np.arange(len(block)), block.origin - window + 1, window)
    volume = np.nansum(np.abs(recent), axis=(1, 2))
    is_large = np.zeros(len(block), bool)
    is_large[np.argsort(-volume)[: int(np.ceil(share * len(block)))]] = True
    chosen = np.flatnonzero(is_large | (block.key / 2.0**64 < share))
    panel = block.take(chosen)
    steps = panel.origin[:, None] - lags
    is_on_sale_now = is_on_sale(panel, np.arange(len(panel)), panel.origin[:, None] + 1)
    is_empty_shelf = panel.is_out[:, None] & (panel.targets == 0)  # such zeros are no fault of the input
    panel_in_stock = replace(panel, targets=np.where(is_empty_shelf, np.nan, panel.targets))
    return Witnesses(
        key=panel.key,
        name=np.array([series_name(panel, series)[:LONGEST_NAME] for series in range(len(panel))]),
        stands_for=np.where(is_large[chosen], 1, 1 / share),
        origin=panel.origin,
        status=np.where(is_on_sale_now, _statuses(panel, config, calendar), SKIPPED),  # then nobody will miss it
        values=np.where(_is_inherited_at(panel, steps), np.nan, values_at(panel_in_stock, steps)),
    )


def _sightings(config: ForecastConfig, calendar: Calendar, then: Record, block: Panel) -> Sightings:
    witnesses = then.witnesses
    _, series, place = np.intersect1d(block.key, witnesses.key, assume_unique=True, return_indices=True)
    panel = block.take(series)
    steps = witnesses.origin[place, None] - then.lags
    shift = _shifts(panel, steps[:, then.is_recent], witnesses.values[place, :, 0][:, then.is_recent])
    values = values_at(panel, steps)
    is_covariate = np.arange(values.shape[2]) >= panel.targets.shape[1]
    values = np.where(_is_inherited_at(panel, steps) & is_covariate, witnesses.values[place], values)
    return Sightings(place, shift, panel.origin, _statuses(panel, config, calendar), values)


def _is_inherited_at(panel: Panel, steps: np.ndarray) -> np.ndarray:
    """S×L×1 from S×L steps: whether the covariates there may be a predecessor's."""
    series = np.arange(len(panel)).repeat(steps.shape[1])
    flags = panel.gather(is_inherited(panel)[:, None].astype(np.float32), series, steps.ravel(), 1)
    return flags.reshape(*steps.shape, 1) == 1


def _shifts(panel: Panel, steps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By how much each series' first target has moved, if it once had the S×L `values` at these falling `steps`."""
    shift = np.zeros(len(panel), np.int64)
    differs = ~np.isnan(values) & (values != values_at(panel, steps)[..., 0])
    for series in np.flatnonzero(differs.sum(axis=1) >= LEAST_MOVED):
        known = ~np.isnan(values[series])
        first = steps[series, -1]
        reach = steps[series, 0] - first
        around = panel.gather(panel.targets, np.array([series]), np.array([first - reach]), 3 * reach + 1)[0, :, 0]
        tried = np.arange(-reach, reach + 1)
        is_same = around[tried[:, None] + steps[series, known] - first + reach] == values[series, known]
        shift[series] = min(tried[is_same.all(axis=1)], key=abs, default=0)
    return shift


def _statuses(panel: Panel, config: ForecastConfig, calendar: Calendar) -> np.ndarray:
    """S×C. A plan that lacks a few steps costs a series no other step, so it counts as `ok`. So does an end."""
    if not len(panel):
        return np.zeros((0, panel.targets.shape[1]), np.int8)
    status, reasons = triage(panel, config, calendar)
    is_short = reasons.indices.to_numpy().reshape(status.shape) == list(REASONS).index(SHORT_PLAN)
    return np.where(is_short | has_ended(panel)[:, None], OK, status)


def values_at(panel: Panel, steps: np.ndarray) -> np.ndarray:
    """From S×L steps to S×L×(C+K)."""
    series = np.arange(len(panel)).repeat(steps.shape[1])
    values = np.hstack(
        [panel.gather(rows, series, steps.ravel(), 1)[:, 0] for rows in (panel.targets, panel.covariates)]
    )
    return values.reshape(*steps.shape, values.shape[1])
