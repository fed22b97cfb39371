"""Making forecasts of totals and their parts agree: MinT with a diagonal covariance (Wickramasuriya et al., 2019).

Let A sum the parts into the totals, and let V and W hold the variances of the parts' and the totals' forecasts. The
reconciled parts are b + V Aᵀ λ, where (W + A V Aᵀ) λ = a - A b. That system has a row for each total, not for each
series, and is sparse.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ....models.gaps import fill_forward, in_cycles, mean_observed
from ...core.panel import Panel, offsets_of
from ..adjustments.normal import NormalPanel, normalise
from ..inputs.clock import to_local
from ..inputs.config import ForecastConfig
from ..inputs.schema import Schema
from ..inputs.status import SKIPPED
from .peers import PEERS
from .prediction import Draft, Prediction
from .sums import Groups, deviations, group_keys
from .trained import TrainedForecaster, blend

TOLERANCE = 1e-11
MOST_ROUNDS = 500


def solve_multipliers(groups: Groups, part_variance: np.ndarray, variance: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """T×H λ for one target, from the variances of S parts and T totals, and the T×H `gaps` a - A b."""
    from scipy import sparse

    summing = groups.matrix()
    system = (summing * part_variance) @ summing.T
    of_parts = system.diagonal()
    diagonal = of_parts + np.maximum(variance, 1e-3 * of_parts)  # no total is taken for certain
    unit = np.where(of_parts > 0, 1 / np.sqrt(np.where(of_parts > 0, diagonal, 1)), 0)
    scaling = sparse.diags_array(unit)
    system = (scaling @ system @ scaling + sparse.diags_array(1 - of_parts * unit**2)).tocsr()

    # Conjugate gradients, for all steps at once.
    residual = gaps * unit[:, None]
    solution, direction, size = np.zeros_like(residual), residual, (residual**2).sum(axis=0)
    goal = TOLERANCE**2 * size
    for _ in range(MOST_ROUNDS):
        if (size <= goal).all():
            break
        product = system @ direction
        step = size / ((direction * product).sum(axis=0) + 1e-300)
        solution, residual = solution + step * direction, residual - step * product
        size, before = (residual**2).sum(axis=0), size
        direction = residual + size / (before + 1e-300) * direction
    return solution * unit[:, None]


def move_means(values: np.ndarray, change: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """S×H×C×(Q+1) `values` whose means have moved by the S×H×C `change`.

    The quantiles of a series that cannot be negative are scaled with the mean, so that a quantile of zero stays zero.
    """
    mean = values[..., -1]
    scales = (floor[:, None] >= 0) & (np.abs(change) < mean)
    factor = np.where(scales, 1 + change / np.where(scales, mean, 1), 1)
    return values * factor[..., None] + np.where(scales, 0, change)[..., None]


@dataclass(frozen=True)
class History:
    """T totals as far as some blocks hold their parts, over the L steps up to the origin and the horizon after it."""

    keys: np.ndarray  # T
    sums: np.ndarray  # T×(L+H)×columns: the targets, then the covariates
    counts: np.ndarray  # of the values in each sum
    drafted: np.ndarray  # T×H×C: the sum of the parts' means
    leader: np.ndarray  # T: the least key of a part. Its categories stand for the total's
    covariates: np.ndarray  # T×(L+H)×·, the leader's
    static: np.ndarray  # T×·, the leader's

    @classmethod
    def of(
        cls, panel: NormalPanel, schema: Schema, groups: Groups, counted: np.ndarray, means: np.ndarray, length: int
    ) -> "History":
        """Of the targets of series that are S×C `counted`, whose drafted `means` are S×H×C."""
        everyone, first = np.arange(len(panel)), panel.origin + 1 - length
        targets, covariates = (
            panel.gather(rows, everyone, first, length + schema.horizon) for rows in (panel.targets, panel.covariates)
        )
        targets[:, :length] = _without_gaps(targets[:, :length], schema.season)
        # A part that began later would be a jump in the total, so its first values stand in for the steps before.
        # The very first step is spared: it lies before all history, or else before any member's context.
        late, backwards = np.flatnonzero(panel.start > first + 1), slice(length - 1, 0, -1)
        if len(late) and length > 1:
            targets[late, backwards] = _without_gaps(targets[late, backwards], schema.season)
        values = np.concatenate([np.where(counted[:, None], targets, np.nan), covariates], axis=-1)
        seen, leaders = np.isfinite(values), groups.first_row  # a block is in the order of its keys
        return cls(
            groups.keys,
            groups.sum(np.where(seen, values, 0)),
            groups.sum(seen),
            groups.sum(np.where(counted[:, None], means, 0)),
            panel.key[leaders],
            covariates[leaders],
            panel.static[leaders],
        )

    def where(self, chosen: np.ndarray) -> "History":
        return History(*(getattr(self, each.name)[chosen] for each in fields(self)))

    @classmethod
    def merge(cls, parts: Sequence["History"]) -> "History":
        every = cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))
        every = every.where(np.argsort(every.leader, kind="stable"))
        groups = Groups.of(every.keys[:, None])
        led = every.where(groups.first_row)
        sums, counts, drafted = map(groups.sum, (every.sums, every.counts, every.drafted))
        return cls(groups.keys, sums, counts, drafted, led.leader, led.covariates, led.static)

    def panel(self, schema: Schema, origin: int) -> NormalPanel:
        """Amounts among the covariates are averaged over the parts."""
        totals, steps, targets = *self.sums.shape[:2], len(schema.targets)
        sums = np.where(self.counts > 0, self.sums, np.nan).reshape(totals * steps, self.sums.shape[-1])
        means = sums[:, targets:] / np.maximum(self.counts.reshape(sums.shape)[:, targets:], 1)
        is_amount = [each.categories is None for each in (*schema.past.values(), *schema.known.values())]
        return NormalPanel(
            ids={},
            key=self.keys,
            start=np.full(totals, origin + schema.horizon + 1 - steps),
            origin=np.full(totals, origin),
            offsets=offsets_of(np.full(totals, steps)),
            targets=np.ascontiguousarray(sums[:, :targets]),
            covariates=np.where(is_amount, means, self.covariates.reshape(means.shape)),
            static=self.static,
            was_negative=np.zeros((totals, targets), bool),
            repairs={},
            present=np.ones(len(sums), bool),
            weight=np.ones((len(sums), targets)),
        )


def _without_gaps(values: np.ndarray, season: int) -> np.ndarray:
    """A part's gap would be a dip in the total, so it takes the part's value of a season before, or else its last."""
    rows = values.transpose(0, 2, 1).reshape(-1, values.shape[1])
    gappy = np.flatnonzero((np.isnan(rows[:, 1:]) > np.isnan(rows[:, :-1])).any(axis=1))
    if not len(gappy):
        return values
    rows = rows.copy()
    rows[gappy] = fill_forward(
        fill_forward(in_cycles(rows[gappy], season)).reshape(len(gappy), -1)[:, -rows.shape[1] :]
    )
    return rows.reshape(len(values), -1, values.shape[1]).transpose(0, 2, 1)


# Calls a function that returns so many values, and gives a handle for each. Arguments may be such handles.
Call = Callable[..., Sequence[Any]]


@dataclass(frozen=True)
class Job:
    forecaster: TrainedForecaster
    config: ForecastConfig
    origin: int
    length: int  # steps of the totals' history
    shards: int = 1

    @classmethod
    def of(
        cls, forecaster: TrainedForecaster, config: ForecastConfig, origin: int, first: int, shards: int = 1
    ) -> "Job":
        context = max(forecaster.members[name].context_length for name in forecaster.sums.weights)
        return cls(forecaster, config, origin, min(context + 1, origin - first + 2), shards)

    def shard_of(self, keys: np.ndarray) -> np.ndarray:
        return keys % np.uint64(self.shards)


@dataclass(frozen=True)
class Parts:
    keys: np.ndarray  # S×G, of each series' totals
    variance: np.ndarray  # S×C


@dataclass(frozen=True)
class ByTotal:
    keys: np.ndarray  # T, in order
    values: np.ndarray  # T×H×C
    variance: np.ndarray  # T×C


def call_here(function: Callable[..., Sequence[Any]], returns: int, *arguments: Any) -> Sequence[Any]:
    return function(*arguments)


def reconcile(call: Call, job: Any, shards: int, blocks: Sequence[Any]) -> list[tuple[Any, Any, Any]]:
    """For each block, the handles that `reconciled` needs. `job` and `blocks` may be handles too."""
    drafted = [call(_draft, 2 + shards, job, block) for block in blocks]
    gaps = [call(_forecast_totals, 1, job, *(each[2 + shard] for each in drafted))[0] for shard in range(shards)]
    (multipliers,) = call(_solve, 1, shards, *gaps, *(each[1] for each in drafted))
    return [(each[0], each[1], multipliers) for each in drafted]


def reconciled(draft: Draft, parts: Parts, multipliers: ByTotal) -> Prediction:
    places = np.searchsorted(multipliers.keys, parts.keys)
    change = parts.variance[:, None] * sum(multipliers.values[grouping] for grouping in places.T)
    values = move_means(draft.ordinary.values, change, draft.floor)
    return replace(draft, ordinary=replace(draft.ordinary, values=values)).finish()


def predict_in_one(forecaster: TrainedForecaster, panel: Panel, config: ForecastConfig) -> Prediction:
    """Of a whole panel in memory, reconciled if the config has totals."""
    if not config.totals:
        return forecaster.predict(panel, config)
    job = Job.of(forecaster, config, int(panel.origin.max()), int(min(panel.start.min(), panel.origin.max())))
    return reconciled(*reconcile(call_here, job, 1, [panel.to_arrow()])[0])


def _draft(job: Job, block: pa.Table) -> list[Any]:
    forecaster, panel = job.forecaster, Panel.from_arrow(block)
    normal = normalise(panel, forecaster.schema, forecaster.effects)
    draft, keys = forecaster.draft(normal, job.config), group_keys(panel, job.config)
    # A total's history cannot foretell a series that has next to none, so such a series is only added afterwards.
    values, is_new = draft.ordinary.values, draft.ordinary.model == forecaster.labels.index(PEERS)
    counted = (draft.ordinary.status != SKIPPED) & ~is_new
    variance = np.where(counted, (deviations(values, forecaster.schema) ** 2).mean(axis=1), 0)
    means = np.maximum(values[..., -1], draft.floor[:, None])
    history = History.of(normal.panel, forecaster.schema, Groups.of(keys), counted, means, job.length)
    by_shard = [history.where(job.shard_of(history.keys) == shard) for shard in range(job.shards)]
    return [draft, Parts(keys, variance), *by_shard]


def _forecast_totals(job: Job, *parts: History) -> list[ByTotal]:
    """How far each total's own forecast is from the sum of its parts'."""
    history, forecaster, schema = History.merge(parts), job.forecaster, job.forecaster.schema
    panel = history.panel(schema, int(to_local(schema.calendar, np.array([job.origin]))[0]))
    weights, everyone = forecaster.sums.weights, np.arange(len(panel))
    values = blend(
        {name: forecaster.members[name].forecast(panel, schema, everyone, panel.origin) for name in weights}, weights
    )
    variance = np.nan_to_num(mean_observed(deviations(values, schema) ** 2))
    return [ByTotal(history.keys, np.nan_to_num(values[..., -1] - history.drafted), variance)]


def _solve(shards: int, *gaps_and_parts: Any) -> list[ByTotal]:
    """From each shard's gaps, and then each block's parts."""
    by_shard: Sequence[ByTotal] = gaps_and_parts[:shards]
    by_block: Sequence[Parts] = gaps_and_parts[shards:]
    order = np.argsort(np.concatenate([each.keys for each in by_shard]))
    gaps, variance = (
        np.concatenate([getattr(each, name) for each in by_shard])[order] for name in ("values", "variance")
    )
    keys, of_parts = (np.concatenate([getattr(each, name) for each in by_block]) for name in ("keys", "variance"))
    groups = Groups.of(keys)
    solved = [solve_multipliers(groups, of_parts[:, c], variance[:, c], gaps[..., c]) for c in range(gaps.shape[-1])]
    return [ByTotal(groups.keys, np.stack(solved, axis=-1), variance)]
