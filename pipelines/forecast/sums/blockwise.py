"""The reconciled forecast of a whole panel, as calls that each see one block or one shard of the totals.

The caller says how a call is made, so the same steps run on Ray and in one process.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ....models.gaps import mean_observed
from ...core.panel import Panel
from ..adjustments.clock import to_local
from ..adjustments.normal import normalise
from ..config import ForecastConfig
from ..forecaster import TrainedForecaster, blend
from ..peers import PEERS
from ..prediction import Draft, Prediction
from ..status import SKIPPED
from .groups import Groups, group_keys
from .history import History
from .reconcile import move_means, solve_multipliers
from .spread import deviations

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
