"""Making forecasts of totals and their parts agree: MinT with a diagonal covariance (Wickramasuriya et al., 2019).

Let A sum the parts into the totals, and let V and W hold the leeway of the parts' and the totals' forecasts. The
reconciled parts are b + V Aᵀ λ, where (W + A V Aᵀ) λ = a - A b. That system has a row for each total, not for each
series, and is sparse.

With variances for V and W, the sum of many parts would seem all but certain, and would keep every bias that they share.
Such a bias grows with a part's size, so that is its leeway. And the more parts a total has, the less it gives way.

It takes four steps, of which each sees only one block or one shard of the totals: `draft_block`, `forecast_totals`,
`solve` and `DraftedBlock.reconciled`. `predict_in_one` joins them in one process, and `outputs/writing.py` on Ray.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....models.gaps import fill_seasonally, mean_observed
from ...core.errors import one_line
from ...core.panel import Panel, offsets_of
from ..adjustments.normal import NormalPanel, normalise
from ..inputs.clock import to_local
from ..inputs.config import ForecastConfig
from ..inputs.schema import Schema
from ..inputs.status import SKIPPED
from ..inputs.subtotals import is_subtotal
from .prediction import Draft, Prediction, among, blend
from .sums import Groups, Partial, deviations, group_keys
from .trained import TrainedForecaster

TOLERANCE = 1e-11
MOST_ROUNDS = 500
EVEN_PARTS = 100  # a total of so many parts has as much leeway as they have together
MOST_DEVIATIONS = 5  # in a part's leeway, so that a steady one stays as it is
LEAST_DOUBT = 1e-3  # of a total, over its parts' leeway: no total's own forecast is taken for certain
TINY = 1e-300  # keeps a divisor from zero
KEY_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class TotalsHistory(Partial):
    """T totals as far as some blocks hold their parts, over the L steps up to the origin and the horizon after it."""

    sums: np.ndarray  # T×(L+H)×columns: the targets on ordinary days, then the covariates
    counts: np.ndarray  # of the values in each sum
    drafted: np.ndarray  # T×H×C: the sum of the parts' means
    leeway: np.ndarray  # T×C: the sum of theirs
    leader: np.ndarray  # T: the least key of a part. Its categories stand for the total's
    covariates: np.ndarray  # T×(L+H)×·, the leader's
    static: np.ndarray  # T×·, the leader's

    summed = ("sums", "counts", "drafted", "leeway")

    @classmethod
    def of(
        cls, panel: NormalPanel, schema: Schema, groups: Groups, counted: np.ndarray, length: int
    ) -> "TotalsHistory":
        """Of the targets of series that are S×C `counted`, with nothing drafted yet."""
        everyone = np.arange(len(panel))
        first = panel.origin + 1 - length
        targets = panel.gather(panel.targets, everyone, first, length + schema.horizon)
        covariates = panel.gather(panel.covariates, everyone, first, length + schema.horizon)
        # A part's gap would be a dip in the total.
        targets[:, :length] = fill_seasonally(targets[:, :length], schema.season)
        # A part that began later would be a jump in the total, so its first values stand in for the steps before.
        # The very first step is spared: it lies before all history, or else before any member's context.
        late = np.flatnonzero(panel.start > first + 1)
        backwards = slice(length - 1, 0, -1)
        if len(late) and length > 1:
            targets[late, backwards] = fill_seasonally(targets[late, backwards], schema.season)
        values = np.concatenate([np.where(counted[:, None], targets, np.nan), covariates], axis=-1)
        seen = np.isfinite(values)
        leaders = groups.first_row  # a block is in the order of its keys
        return cls(
            keys=groups.keys,
            sums=groups.sum(np.where(seen, values, 0)),
            counts=groups.sum(seen),
            drafted=np.zeros(len(groups.keys)),
            leeway=np.zeros(len(groups.keys)),
            leader=panel.key[leaders],
            covariates=covariates[leaders],
            static=panel.static[leaders],
        )

    def order(self) -> np.ndarray:
        return np.argsort(self.leader, kind="stable")

    def panel(self, schema: Schema, origin: int) -> NormalPanel:
        """The totals as series, on local steps. Amounts among the covariates are averaged over the parts."""
        origin = int(to_local(schema.calendar, np.array([origin]))[0])
        totals, steps, columns = self.sums.shape
        targets = len(schema.targets)
        sums = np.where(self.counts > 0, self.sums, np.nan).reshape(totals * steps, columns)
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


@dataclass(frozen=True)
class Cells(Partial):
    """Parts that belong to the same totals, taken together. The system needs no more of them than this."""

    totals: np.ndarray  # cells×G keys
    leeway: np.ndarray  # cells×C, summed over their parts

    summed = ("leeway",)

    @classmethod
    def of(cls, totals: np.ndarray, leeway: np.ndarray) -> "Cells":
        keys = np.zeros(len(totals), np.uint64)
        for grouping in totals.T:
            keys = keys * KEY_MIXER + grouping
        return cls(keys, totals, leeway)


@dataclass(frozen=True)
class Contribution:
    """What some blocks add to the totals."""

    history: TotalsHistory
    cells: Cells

    @classmethod
    def split(cls, parts: Sequence["Contribution"], shards: int) -> list["Contribution"]:
        histories = TotalsHistory.split([part.history for part in parts], shards)
        return list(map(cls, histories, Cells.split([part.cells for part in parts], shards)))


@dataclass(frozen=True)
class Gaps:
    """How far some totals' own forecasts are from the sums of their parts'."""

    keys: np.ndarray  # T
    values: np.ndarray  # T×H×C
    leeway: np.ndarray  # T×C, of their own forecasts
    cells: Cells
    dropouts: dict[str, str]


@dataclass(frozen=True)
class Multipliers:
    keys: np.ndarray  # T, in order
    values: np.ndarray  # T×H×C: λ
    dropouts: dict[str, str]


@dataclass(frozen=True)
class DraftedBlock:
    draft: Draft
    keys: np.ndarray  # S×G, of each series' totals
    leeway: np.ndarray  # S×C

    def reconciled(self, multipliers: Multipliers) -> Prediction:
        places = np.searchsorted(multipliers.keys, self.keys)
        change = self.leeway[:, None] * sum(multipliers.values[grouping] for grouping in places.T)
        ordinary = self.draft.ordinary
        values = move_means(ordinary.values, change, self.draft.floor)
        ordinary = replace(ordinary, values=values, dropouts=ordinary.dropouts | multipliers.dropouts)
        return replace(self.draft, ordinary=ordinary).finish()


@dataclass(frozen=True)
class Reconciler:
    """The steps that need the forecaster."""

    forecaster: TrainedForecaster
    config: ForecastConfig
    origin: int
    first: int  # the panel's first step

    def draft_block(self, panel: Panel) -> tuple[DraftedBlock, Contribution]:
        forecaster = self.forecaster
        schema = forecaster.schema
        normal = normalise(panel, schema, forecaster.effects)
        draft = forecaster.draft(normal, self.config)
        ordinary = draft.ordinary
        # A total's history cannot foretell a series that has next to none, so such a series is only added afterwards.
        counted = (ordinary.status != SKIPPED) & ~ordinary.is_from_peers & ~is_subtotal(panel)[:, None]
        counted &= (draft.selling == 1).all(axis=1, keepdims=True)  # nor can it foretell a start or an end
        means = np.where(counted[:, None], np.maximum(ordinary.values[..., -1], draft.floor[:, None]), 0)
        leeway = np.where(counted, (deviations(ordinary.values, schema) ** 2).mean(axis=1), 0)
        if not forecaster.sums.goes_by_variance:
            size = np.where(draft.floor >= 0, means.mean(axis=1), np.inf)
            leeway = np.minimum(size, MOST_DEVIATIONS * np.sqrt(leeway))
        context = max(forecaster.members[name].reach for name in forecaster.sums.weights)
        length = min(context + 1, self.origin - self.first + 2)
        keys = group_keys(panel, self.config)
        groups = Groups.of(keys)
        history = TotalsHistory.of(normal.panel, schema, groups, counted, length)
        history = replace(history, drafted=groups.sum(means), leeway=groups.sum(leeway))
        return DraftedBlock(draft, keys, leeway), Contribution(history, Cells.of(keys, leeway))

    def forecast_totals(self, parts: Sequence[Contribution]) -> Gaps:
        """For the totals of one shard. If no member can forecast them, they are left as the sums of their parts."""
        history = TotalsHistory.merge([part.history for part in parts])
        cells = Cells.merge([part.cells for part in parts])
        schema = self.forecaster.schema
        panel = history.panel(schema, self.origin)
        forecasts = {}
        dropouts = {}
        for name in self.forecaster.sums.weights:
            try:
                forecasts[name] = self.forecaster.members[name].forecast(
                    panel, schema, np.arange(len(panel)), panel.origin
                )
            except Exception as error:
                dropouts[name] = one_line(error)
        values = np.full((*history.drafted.shape, len(schema.levels) + 1), np.nan)
        if forecasts:
            values = blend(forecasts, among(self.forecaster.sums.weights, forecasts))
        if self.forecaster.sums.goes_by_variance:
            leeway = np.nan_to_num(mean_observed(deviations(values, schema) ** 2))
        else:
            counts = history.counts[..., : len(schema.targets)].max(axis=1)
            leeway = history.leeway * np.sqrt(EVEN_PARTS / np.maximum(counts, 1))
        return Gaps(history.keys, np.nan_to_num(values[..., -1] - history.drafted), leeway, cells, dropouts)


def solve(by_shard: Sequence[Gaps]) -> Multipliers:
    order = np.argsort(np.concatenate([each.keys for each in by_shard]))
    gaps = np.concatenate([each.values for each in by_shard])[order]
    leeway = np.concatenate([each.leeway for each in by_shard])[order]
    cells = Cells.merge([each.cells for each in by_shard])
    groups = Groups.of(cells.totals)
    by_target = [
        solve_multipliers(groups, cells.leeway[:, target], leeway[:, target], gaps[..., target])
        for target in range(gaps.shape[-1])
    ]
    dropouts = {name: error for each in by_shard for name, error in each.dropouts.items()}
    return Multipliers(groups.keys, np.stack(by_target, axis=-1), dropouts)


def predict_in_one(forecaster: TrainedForecaster, panel: Panel, config: ForecastConfig) -> Prediction:
    """Of a whole panel in memory, reconciled if the config has totals."""
    if not config.totals:
        return forecaster.predict(panel, config)
    origin = int(panel.origin.max())
    reconciler = Reconciler(forecaster, config, origin, min(int(panel.start.min()), origin))
    drafted, contribution = reconciler.draft_block(panel)
    return drafted.reconciled(solve([reconciler.forecast_totals([contribution])]))


def solve_multipliers(groups: Groups, part_leeway: np.ndarray, leeway: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """T×H λ for one target, from the leeway of the parts and of T totals, and the T×H `gaps` a - A b."""
    from scipy import sparse

    summing = groups.matrix()
    system = (summing * part_leeway) @ summing.T
    of_parts = system.diagonal()
    diagonal = of_parts + np.maximum(leeway, LEAST_DOUBT * of_parts)
    unit = np.where(of_parts > 0, 1 / np.sqrt(np.where(of_parts > 0, diagonal, 1)), 0)
    scaling = sparse.diags_array(unit)
    system = (scaling @ system @ scaling + sparse.diags_array(1 - of_parts * unit**2)).tocsr()

    # Conjugate gradients, for all steps at once.
    residual = gaps * unit[:, None]
    solution = np.zeros_like(residual)
    direction = residual
    size = (residual**2).sum(axis=0)
    goal = TOLERANCE**2 * size
    for _ in range(MOST_ROUNDS):
        if (size <= goal).all():
            break
        product = system @ direction
        step = size / ((direction * product).sum(axis=0) + TINY)
        solution = solution + step * direction
        residual = residual - step * product
        before = size
        size = (residual**2).sum(axis=0)
        direction = residual + size / (before + TINY) * direction
    return solution * unit[:, None]


def move_means(values: np.ndarray, change: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """S×H×C×(Q+1) `values` whose means have moved by the S×H×C `change`.

    The quantiles of a series that cannot be negative are scaled with the mean, so that a quantile of zero stays zero.
    """
    mean = values[..., -1]
    scales = (floor[:, None] >= 0) & (np.abs(change) < mean)
    factor = np.where(scales, 1 + change / np.where(scales, mean, 1), 1)
    return values * factor[..., None] + np.where(scales, 0, change)[..., None]
