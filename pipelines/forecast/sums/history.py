"""The history of totals on ordinary days, summed block by block."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ....models.gaps import fill_forward, in_cycles
from ...core.panel import offsets_of
from ..adjustments.normal import NormalPanel
from ..schema import Schema
from .groups import Groups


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
