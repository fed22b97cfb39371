"""Tonight beside an earlier night. Only what should be the same is compared, so that real change passes.

That is the series, the history that both nights read, and the forecast of the same times under the same plan.
"""

import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from ...core.words import counted
from ..inputs.config import ForecastConfig
from ..inputs.status import OK, SKIPPED
from .record import Record, Sightings

MANY = 0.1  # of the series, and one more
MUCH = 0.3  # of the volume
GROSS_CHANGE = 0.2  # of the larger of two values
GROSS_SHARE = 2 / 3  # of the newest, the recent or the earlier steps, that must have changed so
LEAST_STEPS = 4  # fewer are a correction, however large
LEAST_ZEROS = 7  # steps. Fewer may be a closure, and do not move the forecast
LEAP = 5  # times
OTHER_UNIT = 10  # times
EXAMPLES = 3


def are_many(count: float | np.ndarray, among: float | np.ndarray) -> np.ndarray:
    return np.asarray(count > 1 + MANY * among)


@dataclass(frozen=True)
class Comparison:
    config: ForecastConfig
    then: Record
    now: Record
    seen: Sightings  # `then`'s witnesses
    history: int | None  # the steps that tonight has read, unless it has read all
    has_ended: np.ndarray | np.bool_ = np.False_  # as planned, for each of `then`'s witnesses

    def holds(self) -> list[str]:
        """The reasons to hold tonight: at most one of each kind."""
        of_history = chain(self._moved(), self._restated())
        of_newest = chain(self._rescaled(), self._zeroed(), self._leapt())
        kinds = (self._vanished(), of_history, self._fallen_back(), of_newest)
        return [reason for kind in kinds for reason in islice(kind, 1)]

    def facts(self) -> list[str]:
        """What a reader should know of a night that is published."""
        facts = []
        gone = self._gone()
        if gone.any() or self.now.series != self.then.series:
            count = f"The input has {counted(self.now.series, 'series')}, and had {self.then.series:,} in the last run."
            facts.append(f"{count} Among those that have gone: {self._names(gone)}." if gone.any() else count)
        then, now = (values[:, self.then.is_recent, : self._targets] for values in self._histories())
        corrected = (np.abs(then - now) > 1e-9 * np.abs(then)).any(axis=(1, 2))
        if corrected.any():
            facts.append(f"Recent values of {self._count(corrected)} were corrected: {self._names(corrected)}.")
        return facts

    def _vanished(self) -> Iterator[str]:
        gone = self._gone()
        if self._matters(gone[:, None]).any():
            volume = self._volume_share(gone[:, None]).max()
            yield (
                f"{self._count(gone).capitalize()} of the last run's {self.then.series:,} have vanished from the "
                f"input, with {volume:.0%} of the volume: {self._names(gone)}."
            )

    def _moved(self) -> Iterator[str]:
        moved = np.zeros(len(self.then.witnesses.key), bool)
        moved[self.seen.place] = self.seen.shift != 0
        if self._matters(moved[:, None]).any():
            shift = statistics.mode(self.seen.shift[self.seen.shift != 0].tolist())
            yield (
                f"Values that the last run read are dated {counted(abs(shift), 'step')} "
                f"{'later' if shift > 0 else 'earlier'} tonight, in {self._count(moved)}: {self._names(moved)}."
            )

    def _restated(self) -> Iterator[str]:
        then, now = self._histories()
        is_target = np.arange(then.shape[2]) < self._targets
        # Zeros are alike in any unit, and a target's may have stood for rows that were late.
        compared = np.where(then == 0, ~is_target & (now != 0), ~np.isnan(then))
        changed = compared & ~(np.abs(then - now) <= GROSS_CHANGE * np.maximum(np.abs(then), np.abs(now)))
        is_recent = self.then.is_recent
        is_newest = is_recent.cumsum() <= is_recent.sum() // 2
        gross = np.zeros((len(then), then.shape[2]), bool)
        for part in (is_newest, is_recent, ~is_recent):
            enough = np.maximum(GROSS_SHARE * compared[:, part].sum(axis=1), LEAST_STEPS)
            gross |= changed[:, part].sum(axis=1) >= enough
        # No correction takes a target's values away, or gives them another unit.
        lost = compared & ~((np.abs(now) > np.abs(then) / OTHER_UNIT) & (np.abs(now) < np.abs(then) * OTHER_UNIT))
        gross |= is_target & (lost[:, is_recent].sum(axis=1) >= LEAST_STEPS)
        data = self.config.data
        for column in np.flatnonzero(self._matters(gross)):
            series = gross[:, column]
            before, after = (values[series, :, column][changed[series, :, column]] for values in (then, now))
            if np.isnan(after).mean() > 0.5:
                what = "is missing tonight"
            elif is_target[column]:
                what = f"is {np.nanmean(np.abs(after)) / np.abs(before).mean():.3g} times as large tonight"
            else:
                what = "is different tonight"
            yield (
                f"History of `{[*data.targets, *data.past, *data.future][column]}` that the last run read {what}, "
                f"in {self._count(series)}: {self._names(series)}."
            )

    def _fallen_back(self) -> Iterator[str]:
        witnesses = self.then.witnesses
        fallen = np.zeros(witnesses.status.shape, bool)
        fallen[self.seen.place] = (witnesses.status[self.seen.place] == OK) & (self.seen.status != OK)
        is_most = 2 * (witnesses.stands_for @ fallen) > witnesses.stands_for @ (witnesses.status != SKIPPED)
        for target in np.flatnonzero(is_most):
            series = fallen[:, target]
            yield (
                f"`{self.config.data.targets[target]}` falls back or is skipped in {self._count(series)} "
                f"that the champion forecast in the last run: {self._names(series)}. The `series` table says why."
            )

    def _rescaled(self) -> Iterator[str]:
        """The values since the earlier night are all out of scale with those that it read."""
        then = self.then.witnesses
        theirs, old, new = self._old_and_new()
        sizes, new_sizes = (np.ma.masked_equal(abs(values), 0) for values in (old, new))
        count = np.zeros(then.status.shape, int)
        count[theirs] = new_sizes.count(axis=1)
        has_scale = sizes.count(axis=1) >= np.maximum(old.count(axis=1) / 2, LEAST_STEPS)  # as rain has not
        risen = new_sizes.min(axis=1) > OTHER_UNIT * sizes.max(axis=1)
        fallen = new_sizes.max(axis=1) < np.ma.masked_equal(old, 0).min(axis=1) / OTHER_UNIT
        fallen &= count[theirs] >= LEAST_STEPS  # fewer may be holidays
        rescaled = np.zeros(count.shape, bool)
        rescaled[theirs] = has_scale & (risen | fallen).filled(False)
        # One high step may be a spike, unless many series have it.
        for target in np.flatnonzero(self._matters(rescaled & (count > 1)) | self._are_many(rescaled)):
            series = rescaled[:, target]
            before, after = (np.ma.median(values[series[theirs], :, target]) for values in (sizes, new_sizes))
            yield (
                f"`{self.config.data.targets[target]}` has leapt since the last run, typically from {before:.4g} to "
                f"{after:.4g}, in {self._count(series)}: {self._names(series)}. Check the unit of the newest values."
            )

    def _zeroed(self) -> Iterator[str]:
        theirs, old, new = self._old_and_new()
        has_stopped = (new.count(axis=1) >= LEAST_ZEROS) & (new == 0).all(axis=1) & (old != 0).all(axis=1)
        zeroed = np.zeros(self.then.witnesses.status.shape, bool)
        zeroed[theirs] = has_stopped.filled(False)
        for target in np.flatnonzero(self._are_many(zeroed)):
            series = zeroed[:, target]
            yield (
                f"`{self.config.data.targets[target]}` has been zero ever since the last run, in {self._count(series)} "
                f"in which it was not before: {self._names(series)}."
            )

    def _old_and_new(self) -> tuple[np.ndarray, np.ma.MaskedArray, np.ma.MaskedArray]:
        """The places of the witnesses that both nights have, and their S×L×C targets up to and since the earlier one.

        Unlike the forecasts, these can be compared however far apart the nights are.
        """
        then = self.then.witnesses
        now = self.now.witnesses
        _, ours, theirs = np.intersect1d(now.key, then.key, return_indices=True)
        is_new = self.now.lags < (now.origin[ours] - then.origin[theirs])[:, None]
        new = np.where(is_new[..., None], now.values[ours, :, : self._targets], np.nan)
        return theirs, np.ma.masked_invalid(then.values[theirs, :, : self._targets]), np.ma.masked_invalid(new)

    def _leapt(self) -> Iterator[str]:
        """A forecast has leapt if it is far beyond both the earlier forecast and all that the series has shown."""
        then = self.then.outlook
        _, ours, theirs = np.intersect1d(self.now.outlook.key, then.key, return_indices=True)
        before, after = self._forecasts(ours, theirs)
        highest = np.maximum(before, then.highest[theirs])
        lowest = then.lowest[theirs]
        risen = (after > LEAP * highest) & (highest > 0)
        fallen = (after < np.minimum(before, lowest) / LEAP) & (2 * before > lowest)
        leapt = risen | fallen
        count = leapt.sum(axis=0)
        among = np.isfinite(before + after).sum(axis=0)
        is_much = np.nansum(before * risen, axis=0) > MUCH * np.nansum(before, axis=0)  # a large store may close
        for target in np.flatnonzero(are_many(count, among) | (2 * count > among) | is_much):
            series = leapt[:, target]
            yield (
                f"In {count[target] / among[target]:.0%} of the series, the forecast of "
                f"`{self.config.data.targets[target]}` has leapt since the last run, "
                f"for the same times and plan: typically from {np.median(before[series, target]):.4g} "
                f"to {np.median(after[series, target]):.4g}. Check the unit of the newest values."
            )

    def _forecasts(self, ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For these places in the two outlooks, each night's S×C mean size over the times that have the same plan."""
        then = self.then.outlook
        now = self.now.outlook
        steps = np.arange(now.plan.shape[1]) + (now.origin[ours] - then.origin[theirs])[:, None]
        inside = steps.clip(0, then.plan.shape[1] - 1)
        alike = (steps == inside) & (then.plan[theirs[:, None], inside] == now.plan[ours])
        with np.errstate(invalid="ignore"):
            before, after = (
                (np.abs(mean) * alike[..., None]).sum(axis=1) / alike.sum(axis=1, keepdims=True)
                for mean in (then.mean[theirs[:, None], inside], now.mean[ours])
            )
        return before, after

    def _histories(self) -> tuple[np.ndarray, np.ndarray]:
        """Each night's S×L×(C+K) values. The earlier night's are NaN wherever tonight has no reason to have them."""
        witnesses = self.then.witnesses
        lags = self.then.lags
        seen = self.seen
        now = np.full(witnesses.values.shape, np.nan)
        now[seen.place] = seen.values
        advance = (seen.origin - witnesses.origin[seen.place])[:, None]
        length = lags[~np.isnan(witnesses.values[..., : self._targets]).all(axis=(0, 2))].max(initial=0) + 1
        reach = min(length, self.history or np.inf)  # an export of a fixed length moves on with the origin
        is_shared = np.zeros(now.shape[:2], bool)
        is_shared[seen.place] = (lags + advance >= 0) & (lags + advance < reach)
        return np.where(is_shared[..., None], witnesses.values, np.nan), now

    def _gone(self) -> np.ndarray:
        gone = self._active() & ~self.has_ended
        gone[self.seen.place] = False
        return gone

    def _active(self) -> np.ndarray:
        return (self.then.witnesses.status != SKIPPED).any(axis=1)

    def _matters(self, flags: np.ndarray) -> np.ndarray:
        """By column of the S×· flags: whether they mark many series, or much of the volume."""
        return self._are_many(flags) | (self._volume_share(flags) > MUCH)

    def _are_many(self, flags: np.ndarray) -> np.ndarray:
        weight = self.then.witnesses.stands_for * self._active()
        return are_many(weight @ flags, weight.sum())

    def _volume_share(self, flags: np.ndarray) -> np.ndarray:
        """By column of the S×· flags: their share of the recent volume, on average over the targets."""
        witnesses = self.then.witnesses
        recent = witnesses.values[:, self.then.is_recent, : self._targets]
        volume = np.nansum(np.abs(recent), axis=1) * witnesses.stands_for[:, None]
        total = volume.sum(axis=0)
        return flags.T @ (volume / np.where(total > 0, total, 1)).sum(axis=1) / max(np.count_nonzero(total), 1)

    def _count(self, flags: np.ndarray) -> str:
        stands_for = self.then.witnesses.stands_for
        count = min(round(stands_for @ flags), self.then.series)
        return "about " * bool(stands_for.max() > 1) + counted(count, "series")

    def _names(self, flags: np.ndarray) -> str:
        names = sorted(self.then.witnesses.name[flags])
        return "; ".join(names[:EXAMPLES]) + " and others" * (len(names) > EXAMPLES)

    @property
    def _targets(self) -> int:
        return len(self.config.data.targets)
