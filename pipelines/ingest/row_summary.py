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
class RowSummary:
    rows: int
    timed: int  # rows with an id and a time
    times: np.ndarray  # the EARLIEST and LATEST distinct instants that have an observation, in order
    counts: np.ndarray  # the observed rows at each
    blanks: np.ndarray  # a few of the instants of rows without one
    spans: pa.Table  # key, first and last observation of the series with the least keys: a uniform sample
    readings: np.ndarray  # under `aggregate: sum`, the LATEST times, rounded so that a dense log shows several bins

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
    distinct = counted.field("values").to_numpy()
    times, counts = _ends(distinct, counted.field("counts").to_numpy())

    sampled = _with_least_keys(key)
    instants = pa.array(time[sampled], mask=~seen[sampled])
    spans = _sampled_spans(pa.table({"key": key[sampled], "first": instants, "last": instants}))
    blanks = np.sort(pc.unique(time[timed & ~seen]).to_numpy())[:EARLIEST]
    readings = _rounded_readings(distinct, data)
    return RowSummary(len(rows), int(np.count_nonzero(timed)), times, counts, blanks, spans, readings)


def merge_summaries(summaries: Sequence[RowSummary]) -> RowSummary:
    times, positions = np.unique(np.concatenate([each.times for each in summaries]), return_inverse=True)
    counts = np.bincount(positions, np.concatenate([each.counts for each in summaries]), len(times))
    spans = _sampled_spans(pa.concat_tables(each.spans for each in summaries))
    rows, timed = sum(each.rows for each in summaries), sum(each.timed for each in summaries)
    blanks = np.unique(np.concatenate([each.blanks for each in summaries]))[:EARLIEST]
    readings = np.unique(np.concatenate([each.readings for each in summaries]))[-LATEST:]
    return RowSummary(rows, timed, *_ends(times, counts), blanks, spans, readings)


def _with_least_keys(key: np.ndarray) -> np.ndarray | slice:
    """The rows of at least the SAMPLED_SERIES least keys. Keys are spread evenly, so a threshold finds them."""
    share = 2 * SAMPLED_SERIES / max(len(key), 1)
    while share < 1:
        rows = np.flatnonzero(key < np.uint64(share * 2**64))
        if len(pc.unique(key[rows])) >= SAMPLED_SERIES:
            return rows
        share *= 4
    return slice(None)


def _rounded_readings(times: np.ndarray, data: DataConfig) -> np.ndarray:
    if data.aggregate != "sum" or not data.frequency:
        return np.zeros(0, np.int64)
    stated = parse_frequency(data.frequency)
    duration = Calendar(stated.unit, stated.every).duration
    unit = next((unit for unit in (15 * MINUTE, MINUTE, SECOND) if 60 * unit <= duration), 1)
    return np.unique(times // unit * unit)[-LATEST:]


def _ends(times: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(times)
    if len(order) > EARLIEST + LATEST:
        order = np.concatenate([order[:EARLIEST], order[-LATEST:]])
    return times[order], counts[order]


def _sampled_spans(spans: pa.Table) -> pa.Table:
    grouped = spans.group_by("key", use_threads=False).aggregate([("first", "min"), ("last", "max")])
    named = grouped.rename_columns({"first_min": "first", "last_max": "last"})
    return named.sort_by("key").slice(0, SAMPLED_SERIES)
