"""A summary of rows that has a bounded size and merges exactly, so that it does not depend on how they are split."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.calendar import DAY, MINUTE, SECOND, WEEK, Calendar
from ..core.data_config import DataConfig
from ..core.frequency import parse_frequency
from ..readers.cells.dates import NO_TIME
from ..readers.values.rows import observed

EARLIEST, LATEST = 2_000, 10_000  # how many distinct times are kept at each end
SAMPLED_SERIES = 1024
LAST_AMOUNTS = 12  # times


@dataclass(frozen=True)
class Tally:
    """Distinct instants in order, each with its number of rows."""

    times: np.ndarray
    counts: np.ndarray
    amounts: np.ndarray  # the sum of the targets' sizes; 0 but at the last few times of weekly or longer steps

    @classmethod
    def of(cls, times: np.ndarray, counts: np.ndarray, amounts: np.ndarray) -> "Tally":
        distinct, positions = np.unique(times, return_inverse=True)
        return cls(distinct, *(np.bincount(positions, each, len(distinct)) for each in (counts, amounts)))

    @classmethod
    def merge(cls, tallies: Sequence["Tally"]) -> "Tally":
        fields = zip(*((each.times, each.counts, each.amounts) for each in tallies), strict=True)
        return cls.of(*map(np.concatenate, fields))

    def take(self, positions: np.ndarray | slice) -> "Tally":
        return Tally(self.times[positions], self.counts[positions], self.amounts[positions])

    def latest(self) -> "Tally":
        return self.take(slice(-LATEST, None))

    def ends(self) -> "Tally":
        """The EARLIEST and the LATEST."""
        return self.take(np.delete(np.arange(len(self.times)), slice(EARLIEST, -LATEST)))


@dataclass(frozen=True)
class RowSummary:
    rows: int
    timed: int  # rows with an id and a time
    observed: Tally  # the ends of the instants that have an observation
    blanks: np.ndarray  # a few of the instants of rows without one
    spans: pa.Table  # key, first and last observation of the series with the least keys: a uniform sample
    readings: Tally  # under `aggregate`, the latest times, rounded so that a dense log shows several bins

    @property
    def series(self) -> float:
        """How many there are. Beyond SAMPLED_SERIES, it is estimated from how close together the least keys lie."""
        if len(self.spans) < SAMPLED_SERIES:
            return len(self.spans)
        return float((SAMPLED_SERIES - 1) * 2.0**64 / self.spans["key"][-1].as_py())


def summarise_rows(rows: pa.Table, key: np.ndarray, data: DataConfig, cutoff: int | None = None) -> RowSummary:
    time = rows["time"].to_numpy()
    timed = time != NO_TIME
    seen = observed(rows, data) & timed
    if cutoff is not None:
        seen &= time >= cutoff
    counted = pc.value_counts(pa.array(time if seen.all() else time[seen]))
    tally = Tally.of(counted.field("values").to_numpy(), counted.field("counts").to_numpy(), np.zeros(len(counted)))
    if len(tally.times) and (np.diff(tally.times) > WEEK - DAY).all():
        tally = replace(tally, amounts=_last_amounts(rows, seen, tally.times, data))

    sampled = _with_least_keys(key)
    instants = pa.array(time[sampled], mask=~seen[sampled])
    spans = _sampled_spans(pa.table({"key": key[sampled], "first": instants, "last": instants}))
    blanks = np.sort(pc.unique(time[timed & ~seen]).to_numpy())[:EARLIEST]
    readings = _rounded_readings(tally, data)
    return RowSummary(len(rows), int(np.count_nonzero(timed)), tally.ends(), blanks, spans, readings)


def merge_summaries(summaries: Sequence[RowSummary]) -> RowSummary:
    tally = Tally.merge([each.observed for each in summaries])
    spans = _sampled_spans(pa.concat_tables(each.spans for each in summaries))
    rows, timed = sum(each.rows for each in summaries), sum(each.timed for each in summaries)
    blanks = np.unique(np.concatenate([each.blanks for each in summaries]))[:EARLIEST]
    readings = Tally.merge([each.readings for each in summaries]).latest()
    return RowSummary(rows, timed, tally.ends(), blanks, spans, readings)


def _with_least_keys(key: np.ndarray) -> np.ndarray | slice:
    """The rows of at least the SAMPLED_SERIES least keys. Keys are spread evenly, so a threshold finds them."""
    share = 2 * SAMPLED_SERIES / max(len(key), 1)
    while share < 1:
        rows = np.flatnonzero(key < np.uint64(share * 2**64))
        if len(pc.unique(key[rows])) >= SAMPLED_SERIES:
            return rows
        share *= 4
    return slice(None)


def _last_amounts(rows: pa.Table, seen: np.ndarray, times: np.ndarray, data: DataConfig) -> np.ndarray:
    last = rows.filter(seen & (rows["time"].to_numpy() >= times[-LAST_AMOUNTS:][0]))
    sizes = np.abs([last[f"v{index}"].to_numpy() for index in range(len(data.targets))])
    positions = np.searchsorted(times, last["time"].to_numpy())
    return np.bincount(positions, sizes.sum(axis=0, where=np.isfinite(sizes)), len(times))


def _rounded_readings(tally: Tally, data: DataConfig) -> Tally:
    if not data.aggregate or not data.frequency:
        return tally.take(slice(0))
    stated = parse_frequency(data.frequency)
    duration = Calendar(stated.unit, stated.every).duration
    unit = next((unit for unit in (15 * MINUTE, MINUTE, SECOND) if 60 * unit <= duration), 1)
    return Tally.of(tally.times // unit * unit, tally.counts, tally.amounts).latest()


def _sampled_spans(spans: pa.Table) -> pa.Table:
    grouped = spans.group_by("key", use_threads=False).aggregate([("first", "min"), ("last", "max")])
    named = grouped.rename_columns({"first_min": "first", "last_max": "last"})
    return named.sort_by("key").slice(0, SAMPLED_SERIES)
