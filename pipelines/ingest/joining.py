"""Adding the columns of joined tables to a block of whole series.

The main table alone says which series there are and what was observed. A joined table only fills what is still empty.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ..core.calendar import Calendar
from ..core.data_config import DataConfig, Scope
from ..core.errors import InputError
from ..core.panel import Panel, offsets_of, ranges
from ..readers.cells.hashing import BLANK
from ..readers.joins import quoted
from ..readers.source import Join, Source
from .grid import NO_STEP, empty_carried, fill_empty_shelves, varying_columns
from .lookup import Lookup, match_keys
from .survey import Survey, series_name


@dataclass(frozen=True)
class Misses:
    """A block's rows that found no match."""

    rows: int  # of all its rows up to the origin
    in_any: int
    by_join: list[int]
    examples: list[str]  # a series for each join, or nothing


@dataclass(frozen=True)
class Joiner:
    scope: Scope
    main: DataConfig  # with the columns that the blocks have before the joins
    joins: Sequence[Join]
    calendar: Calendar
    steps: range  # that any series may have
    categorical: frozenset[str]

    @classmethod
    def of(cls, source: Source, scope: Scope, calendar: Calendar, first: int, origin: int) -> "Joiner":
        steps = range(first, origin + scope.ahead + 1)
        return cls(scope, source.data, source.joins, calendar, steps, source.column_types.categorical)

    def lookup(self, join: Join, rows: Iterable[pa.Table]) -> Lookup:
        return Lookup.of(rows, join, self.calendar, self.steps, self.categorical)

    def keys(self, panel: Panel, earlier: Sequence[Lookup]) -> np.ndarray:
        """Each series' key in the join that comes after the `earlier` ones."""
        return self._keys(panel, self._static(panel, earlier), self.joins[len(earlier)])

    def apply(self, panel: Panel, lookups: Sequence[Lookup]) -> tuple[Panel, Misses]:
        """The block with all of the scope's columns. Series are lengthened to hold the known-future values."""
        data = self.scope.data
        static = self._static(panel, lookups)
        keys = [self._keys(panel, static, join) for join in self.joins]
        goes_on = self._goes_on(panel, lookups, keys)
        panel = replace(self._widened(panel, goes_on, self._is_still_listed(panel, lookups, keys)), static=static)

        is_past = _up_to_origin(panel)
        own_rows = panel.present & is_past
        history = own_rows | ~np.isnan(panel.targets).all(axis=1) if data.absent == "zero" else own_rows
        is_known = {name: panel.present & (name in self.main.future) for name in data.future}
        missed = []
        for join, lookup, key in zip(self.joins, lookups, keys, strict=True):
            is_matched = self._fill(panel, join, lookup, key, is_past)
            if self._only_carries(join):  # such a table need not cover the history, but it should match something
                missed.append(own_rows & ~is_matched.any())
            else:
                missed.append(self._unmatched(panel, join, own_rows & ~is_matched))
            # A list of holidays or promotions has no row for an ordinary day. A calendar that has none has run out.
            is_list = 2 * panel.sum_by_series(history & is_matched) <= panel.sum_by_series(history)
            for name in set(join.given) & set(data.future):
                is_known[name] |= is_matched
                if name not in self.main.future:
                    is_known[name] |= np.repeat(is_list & goes_on, panel.lengths)

        fill_empty_shelves(panel)
        present = history | (~is_past & np.logical_and.reduce(list(is_known.values())))
        for name in self.categorical & set(data.future):
            column = self._column(panel, name)
            column[present & np.isnan(column)] = BLANK
        lacking = [rows for join, rows in zip(self.joins, missed, strict=True) if not self._only_carries(join)]
        unmatched = panel.sum_by_series(np.logical_or.reduce([np.zeros_like(own_rows), *lacking]))
        repairs = panel.repairs | {"unmatched": np.repeat(unmatched[:, None], len(data.targets), axis=1)}
        by_join = [int(np.count_nonzero(rows)) for rows in missed]
        examples = [_first_series(panel, rows) for rows in missed]
        misses = Misses(int(np.count_nonzero(own_rows)), int(unmatched.sum()), by_join, examples)
        return replace(panel, present=present, repairs=repairs), misses

    def conclude(self, survey: Survey, blocks: Sequence[Misses]) -> Survey:
        """The survey with the rows that found no match, or an error if a list of items matches none."""
        rows = sum(block.rows for block in blocks)
        warnings = list(survey.warnings)
        for number, join in enumerate(self.joins):
            count = sum(block.by_join[number] for block in blocks)
            if not count or (count < rows and self._only_carries(join)):
                continue
            example = min(block.examples[number] for block in blocks if block.by_join[number])
            keys = quoted([*join.keys, *join.source.data.time])
            if count == rows and not join.source.data.time:
                raise InputError(
                    f"No row of {join.source.name} matches any series, such as {example}. "
                    f"Write {keys} alike in both tables."
                )
            warnings.append(
                f"{count:,} of {rows:,} rows, such as some of {example}, have no match on {keys} in "
                f"{join.source.name}. They are blank in {quoted(join.given)}."
            )
        repairs = survey.repairs | {"unmatched": sum(block.in_any for block in blocks)}
        return replace(survey, repairs=repairs, warnings=warnings)

    def _only_carries(self, join: Join) -> bool:
        return set(join.given) <= set(self.scope.data.carried)

    def _keys(self, panel: Panel, static: np.ndarray, join: Join) -> np.ndarray:
        data = self.scope.data
        ids = dict(zip(data.id, panel.ids.values(), strict=True))
        values = [static[:, data.static.index(name)] for name in join.static_keys]
        return match_keys([ids[name] for name in join.source.data.id], values, len(panel))

    def _static(self, panel: Panel, lookups: Sequence[Lookup]) -> np.ndarray:
        """S×static, as far as these first joins give them. From a table with times, each series' latest value."""
        names = self.scope.data.static
        static = np.full((len(panel), len(names)), np.nan)
        static[:, [names.index(name) for name in self.main.static]] = panel.static
        for join, lookup in zip(self.joins, lookups, strict=False):
            given = {name: values for name, values in zip(join.given, lookup.values, strict=True) if name in names}
            if not given or not len(lookup.codes):
                continue
            last = panel.origin + self.scope.ahead if join.source.data.time else 0
            begin, count = lookup.between(self._keys(panel, static, join), -NO_STEP, last)
            for name, values in given.items():
                latest_filled = np.maximum.accumulate(np.where(np.isnan(values), -1, np.arange(len(values))))
                row = latest_filled[begin + count - 1]
                static[:, names.index(name)] = np.where((count > 0) & (row >= begin), values[row], np.nan)
        return static

    def _goes_on(self, panel: Panel, lookups: Sequence[Lookup], keys: Sequence[np.ndarray]) -> np.ndarray:
        """Whether each series gets rows after its origin. A calendar for all must not revive one that has ended."""
        data, origin = self.scope.data, panel.origin
        if not data.known_ahead:
            return np.zeros(len(panel), bool)
        since = origin - self.scope.silence_limit(self.calendar) + 1
        goes_on = panel.count(~np.isnan(panel.targets), since, origin).sum(axis=1) > 0
        if self.main.future:
            goes_on |= panel.start + panel.lengths - 1 > origin
        for join, lookup, key in zip(self.joins, lookups, keys, strict=True):
            own = join.source.data
            if own.id == data.id and own.time and own.future:
                goes_on |= lookup.between(key, origin + 1, origin + self.scope.ahead)[1] > 0
        return goes_on

    def _is_still_listed(self, panel: Panel, lookups: Sequence[Lookup], keys: Sequence[np.ndarray]) -> np.ndarray:
        """Whether a table of stock-outs has rows after a series' last one. An empty shelf makes no sale to record."""
        is_listed = np.zeros(len(panel), bool)
        for join, lookup, key in zip(self.joins, lookups, keys, strict=True):
            if self.scope.data.stockout in join.given:
                is_listed |= lookup.between(key, panel.start + panel.lengths, panel.origin)[1] > 0
        return is_listed

    def _widened(self, panel: Panel, goes_on: np.ndarray, is_listed: np.ndarray) -> Panel:
        """With empty columns for the joined covariates, and empty rows ahead of the series that go on."""
        data = self.scope.data
        lengths = np.where(is_listed, panel.origin + 1 - panel.start, panel.lengths)
        lengths = np.where(goes_on, panel.origin + self.scope.ahead + 1 - panel.start, lengths)
        is_old = _leading(panel.lengths, lengths)
        wide = replace(
            panel,
            offsets=offsets_of(lengths),
            targets=np.full((len(is_old), len(data.targets)), np.nan),
            covariates=np.full((len(is_old), len(data.past) + len(data.future)), np.nan),
            present=np.zeros(len(is_old), bool),
            carried=empty_carried(len(is_old), data),
        )
        wide.present[is_old] = panel.present
        for name, values in varying_columns(panel, self.main).items():
            self._column(wide, name)[is_old] = values
        return wide

    def _fill(self, panel: Panel, join: Join, lookup: Lookup, key: np.ndarray, is_past: np.ndarray) -> np.ndarray:
        """Write the join's past and future values into the empty cells. Returns which rows it has a match for."""
        data = self.scope.data
        if join.source.data.time:
            begin, count = lookup.between(key, panel.start, panel.start + panel.lengths - 1)
            rows = ranges(begin, count)
            if np.array_equal(count, panel.lengths):
                is_matched = np.ones(len(is_past), bool)
            else:
                is_matched = np.zeros(len(is_past), bool)
                is_matched[lookup.row_steps[rows] + np.repeat(panel.offsets[:-1] - panel.start, count)] = True
        else:
            begin, count = lookup.between(key, 0, 0)
            rows = np.repeat(begin, count * panel.lengths)
            is_matched = np.repeat(count > 0, panel.lengths)
        earlier = [self.main, *(each.source.data for each in self.joins[: self.joins.index(join)])]
        for name, values in zip(join.given, lookup.values, strict=True):
            if name in data.static:
                continue
            column, found = self._column(panel, name), values[rows]
            if any(name in table.values for table in earlier):
                before = column[is_matched]
                found = np.where(np.isnan(before) | (before == BLANK), found, before)
            column[is_matched] = found
            if name not in data.known_ahead:
                column[~is_past] = np.nan
        return is_matched

    def _unmatched(self, panel: Panel, join: Join, rows: np.ndarray) -> np.ndarray:
        """Those of the rows that lack something for it. A plan need not repeat the prices that the history has."""
        if not rows.any() or set(join.given) & set(self.scope.data.static):
            return rows
        inputs = [name for name in join.given if name not in self.scope.data.carried]
        return rows & np.logical_or.reduce([np.isnan(self._column(panel, name)) for name in inputs])

    def _column(self, panel: Panel, name: str) -> np.ndarray:
        return varying_columns(panel, self.scope.data)[name]


def _up_to_origin(panel: Panel) -> np.ndarray:
    return _leading((panel.origin + 1 - panel.start).clip(0, panel.lengths), panel.lengths)


def _leading(counts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For series of these lengths, a flag on the first `counts` rows of each."""
    return np.repeat(np.tile([True, False], len(counts)), np.column_stack([counts, lengths - counts]).ravel())


def _first_series(panel: Panel, rows: np.ndarray) -> str:
    if not rows.any():
        return ""
    return series_name(panel, int(np.searchsorted(panel.offsets, rows.argmax(), side="right")) - 1)
