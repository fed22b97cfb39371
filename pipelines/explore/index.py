"""Everything that the pages need of one run, prepared so that each look-up is quick."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from ..core.calendar import Calendar
from ..core.errors import InputError
from ..core.panel import Panel
from ..forecast.adjustments.last_step import without_incomplete
from .entries import Entries
from .figures import Figures
from .history import History
from .published import Published
from .shelf import BUCKET_ROWS, Shelf
from .totals import add_to_totals, empty_totals, static_labels, with_static_labels


@dataclass(frozen=True)
class Index:
    published: Published
    calendar: Calendar
    entries: Entries
    figures: Figures
    history: History | None  # None if the input cannot be read any more
    trouble: str | None  # with the input
    totals: Panel  # their histories
    shelves: dict[str, Shelf]  # of the tables `series`, `forecast` and `totals`, and of `alarms`

    @classmethod
    def build(cls, published: Published, say: Callable[[str], None] = lambda _: None) -> "Index":
        rows = published.runs[0]["rows"]["input"] + sum(run["rows"]["forecast"] for run in published.runs)
        buckets, entries = 1 + rows // BUCKET_ROWS, Entries.of(published)
        try:
            history, trouble = History.read(published, buckets, say), None
        except InputError as error:
            history, trouble = None, str(error)
        calendar = history.spec.calendar if history else published.forecaster.schema.calendar
        say("Reading the forecasts")
        shelves = {name: Shelf(published.forecasts(name, calendar), buckets) for name in ("forecast", "totals")}
        shelves |= {"series": Shelf(published.series(), buckets), "alarms": Shelf(published.alarms(calendar), buckets)}

        figures, totals, statics = Figures.blank(entries), empty_totals(entries, published.runs[0]["origin_step"]), []
        for number in range(buckets):
            say(f"Comparing forecasts with what happened: {number / buckets:.0%}")
            panel = None
            if history and (len(totals) or published.runs[1:]) and (input_rows := history.rows.bucket(number)):
                try:
                    panel = history.panel(input_rows, needs_covariates=False)
                except InputError as error:
                    trouble = str(error)
            if history and panel and len(totals):
                statics.append((panel.key, static_labels(history, panel)))
                add_to_totals(totals, entries, without_incomplete(panel, published.forecaster.schema), statics[-1][1])
            if forecasts := shelves["forecast"].bucket(number):
                figures.fill(entries, forecasts, panel, published.config)
        for forecasts in filter(None, map(shelves["totals"].bucket, range(buckets))):
            figures.fill(entries, forecasts, totals, published.config)
        entries = with_static_labels(entries, statics)
        return cls(published, calendar, entries, figures, history, trouble, totals, shelves)

    @cached_property
    def searched(self) -> pa.Array:
        """Each entry's labels in lower case, with a line break before and after each."""
        columns = [pa.repeat("", len(self.entries.key)), *self.entries.labels.values(), ""]
        return pc.utf8_lower(pc.binary_join_element_wise(*columns, "\n", null_handling="replace"))
