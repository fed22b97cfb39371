"""The planner's `edits`: new means for series and totals, read and checked before anything is forecast.

A row whose time has passed is left alone, whatever it holds, since a planner's file keeps its old rows.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from ...core.limits import require_within
from ...core.panel import AtEachBlock, Panel
from ...core.words import counted
from ...readers.cells.dates import NO_TIME
from ...readers.joins import quoted
from ...readers.values.column_types import ColumnTypes
from ...readers.values.times import as_text
from .config import ForecastConfig
from .overview import Overview
from .quantities import signed_targets
from .side_table import Selection, SideTable

REASON = "reason"


@dataclass(frozen=True)
class Edits:
    """The R rows whose time has not passed."""

    table: SideTable
    numbers: np.ndarray  # R, among all the file's rows, from 1
    selection: Selection
    steps: np.ndarray  # R
    means: np.ndarray  # R×C. NaN leaves a target as it is
    is_due: np.ndarray  # R: it names some series, and a step of the panel's horizon
    passed: int  # how many other rows there are
    warnings: list[str]

    @classmethod
    def read(
        cls, config: ForecastConfig, types: ColumnTypes, overview: Overview, at_each_block: AtEachBlock
    ) -> "Edits | None":
        if not config.edits:
            return None
        data = config.data
        survey = overview.survey
        table = SideTable.read(config.edits, "edits", [*data.time, *data.targets, REASON], data, types)
        if table.found and not (all(map(table.has, data.time)) and any(map(table.has, data.targets))):
            raise table.lacks(f"{quoted(data.time)}, and a column of new means named as a target is: {data.targets[0]}")
        instants = table.instants(data.time)
        table.refuse(instants == NO_TIME, "have no time", "Add it.")
        steps = survey.calendar.bins(instants)
        is_between = table.is_off_grid(instants, survey.calendar)
        earliest = survey.origin if config.origin == "common" else survey.first
        live = np.flatnonzero(steps + is_between > earliest)
        table = replace(table, cells=table.cells.take(live))
        example = survey.calendar.label(survey.origin + 1)
        table.refuse(is_between[live], "fall between two steps", f"Give the time of a step, such as {example}.")
        means = np.column_stack([table.values(name) for name in data.targets])
        selection = table.selection(at_each_block)
        ahead = steps[live] - survey.origin
        is_due = (ahead > 0) & (ahead <= config.horizon) & (selection.counts > 0)
        values = selection.counts[is_due] @ np.isfinite(means[is_due]).sum(axis=1)
        require_within("edited values", values, "Edit smaller totals, or fewer steps.")
        unused = [
            (selection.counts == 0, "match no series", "They change nothing. Check their ids."),
            (np.isnan(means).all(axis=1), "have no new mean", "They change nothing. For a mean of zero, write 0."),
            (ahead > config.horizon, "lie beyond the horizon", "They apply once it reaches them."),
        ]
        warnings = [table.complaint(named, *why) for rows, *why in unused if (named := rows & (ahead > 0)).any()]
        passed = len(steps) - len(live)
        edits = cls(table, live + 1, selection, steps[live], means, is_due, passed, [*table.warnings, *warnings])
        edits._require_groupings(config)
        edits._require_amounts(config, overview, at_each_block)
        edits._require_agreement()
        return edits

    @property
    def summary(self) -> str:
        return f"{counted(int(self.is_due.sum()), 'row')} within the horizon, and {self.passed:,} whose time has passed"

    @property
    def reasons(self) -> pa.Array:
        return as_text(self.table.column(REASON)).cast(pa.string()).fill_null("")

    def columns_of(self, row: int) -> list[str]:
        """Those by which it names its series."""
        return np.compress(self.selection.is_named[row], self.selection.keys).tolist()

    def _require_groupings(self, config: ForecastConfig) -> None:
        """An id that was forgotten, or whose column is misspelt, would turn one series' mean into that of many."""
        table = self.table
        patterns, firsts, places = np.unique(self.selection.is_named, axis=0, return_index=True, return_inverse=True)
        is_meant = np.zeros(len(patterns), bool)
        for place, row in enumerate(firsts):
            columns = set(self.columns_of(row))
            is_a_total = any(columns <= set(each) for each in config.totals) if columns else [] in config.totals
            is_by_static = bool(columns) and columns.isdisjoint(config.data.id)
            is_meant[place] = is_a_total or is_by_static or (patterns[place].all() and not table.unread)
        remedy = f"Fill in {quoted(config.data.id)}. To edit a total, add its grouping to `totals`."
        is_faulty = ~is_meant[places.ravel()] & (self.selection.counts > 1)
        table.refuse(is_faulty, "name neither one series nor a total", " ".join([remedy, *table.warnings]))

    def _require_amounts(self, config: ForecastConfig, overview: Overview, at_each_block: AtEachBlock) -> None:
        """A planner who writes -20 means a change, and must not get an order of nothing."""
        targets = config.data.targets
        signed = signed_targets(overview.sample, targets)
        is_amount = [name not in signed and config.bounds.get(name, [None])[0] is None for name in targets]
        is_negative = (self.means < 0) & is_amount
        if not is_negative.any():
            return

        def have_been_negative(panel: Panel) -> np.ndarray:
            rows, series = self.selection.pairs(panel)
            found = np.zeros(is_negative.shape, bool)
            np.logical_or.at(found, rows, panel.negative_until(panel.origin)[series])
            return found

        is_faulty = (is_negative & ~np.logical_or.reduce(at_each_block(have_been_negative))).any(axis=1)
        remedy = "Write the new mean and not the change, or allow it with `bounds`."
        self.table.refuse(is_faulty & (self.selection.counts > 0), "make an amount negative", remedy)

    def _require_agreement(self) -> None:
        selection = self.selection
        cells = selection.exact * selection.is_named
        alike = pd.DataFrame(self.means).groupby([self.steps, *cells.T])
        differ = (alike.transform("max") > alike.transform("min")).to_numpy().any(axis=1)
        self.table.refuse(differ, "give different means for the same series and time", "Keep one of them.")
