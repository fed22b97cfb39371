"""A summary of rows that has a bounded size and merges exactly, so that it does not depend on how they are split."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.calendar import MINUTE, SECOND, Calendar
from ..core.data_config import DataConfig
from ..core.frequency import parse_frequency
from ..readers.dates import NO_TIME
from ..readers.rows import observed

EARLIEST, LATEST = 100, 10_000  # how many distinct times are kept at each end
SAMPLED_SERIES = 1024


@dataclass(frozen=True)
class Tally:
    """Distinct instants in order, each with its number of rows."""

    times: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, counts: np.ndarray) -> "Tally":
        distinct, positions = np.unique(times, return_inverse=True)
        return cls(distinct, np.bincount(positions, counts, len(distinct)))

    @classmethod
    def merge(cls, tallies: Sequence["Tally"]) -> "Tally":
        times = np.concatenate([each.times for each in tallies])
        return cls.of(times, np.concatenate([each.counts for each in tallies]))

    def latest(self) -> "Tally":
        return Tally(self.times[-LATEST:], self.counts[-LATEST:])

    def ends(self) -> "Tally":
        """The EARLIEST and the LATEST."""
        middle = slice(EARLIEST, -LATEST)
        return Tally(np.delete(self.times, middle), np.delete(self.counts, middle))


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
    tally = Tally.of(counted.field("values").to_numpy(), counted.field("counts").to_numpy())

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


def _rounded_readings(tally: Tally, data: DataConfig) -> Tally:
    if not data.aggregate or not data.frequency:
        return Tally(np.zeros(0, np.int64), np.zeros(0))
    stated = parse_frequency(data.frequency)
    duration = Calendar(stated.unit, stated.every).duration
    unit = next((unit for unit in (15 * MINUTE, MINUTE, SECOND) if 60 * unit <= duration), 1)
    return Tally.of(tally.times // unit * unit, tally.counts).latest()


def _sampled_spans(spans: pa.Table) -> pa.Table:
    grouped = spans.group_by("key", use_threads=False).aggregate([("first", "min"), ("last", "max")])
    named = grouped.rename_columns({"first_min": "first", "last_max": "last"})
    return named.sort_by("key").slice(0, SAMPLED_SERIES)
