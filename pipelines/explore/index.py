"""Everything that the pages need of one run, prepared so that each look-up is quick."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from ..core.calendar import Calendar
from ..core.errors import InputError
from ..core.panel import Panel
from ..forecast.adjustments.last_step import without_incomplete
from ..forecast.adjustments.stockouts import stockout_window, with_demand
from ..forecast.forecaster.sums import SERIES
from ..readers.source import open_source
from .entries import Entries
from .figures import Figures
from .history import History, state_of
from .misses import misses_of, summed
from .published import Published
from .shelf import BUCKET_ROWS, Shelf
from .totals import (
    add_to_totals,
    empty_totals,
    misses_of_totals,
    reasons_of_totals,
    static_labels,
    totals_of,
    with_static_labels,
)

BLANK = "(blank)"  # stands for an empty label


@dataclass(frozen=True)
class Index:
    published: Published
    calendar: Calendar
    entries: Entries
    figures: Figures
    history: History | None  # None if the input cannot be read any more
    trouble: str | None  # with the input
    totals: Panel  # their histories
    shelves: dict[str, Shelf]  # of published tables, `sums` over steps, `alarms`, and the `reasons` of totals' edits
    state: tuple[str, float] | None  # of the input, if it could be opened

    @classmethod
    def build(cls, published: Published, say: Callable[[str], None] = lambda _: None) -> "Index":
        config = published.config
        rows = published.runs[0]["rows"]["input"] + sum(run["rows"]["forecast"] for run in published.runs)
        buckets = 1 + rows // BUCKET_ROWS
        entries = Entries.of(published)
        state = history = trouble = None
        try:
            source = open_source(config.data, config.output)
            state = state_of(source, config.data)
            history = History.read(published, source, buckets, say)
        except InputError as error:
            trouble = str(error)
        calendar = history.spec.calendar if history else published.forecaster.schema.calendar
        say("Reading the forecasts")
        tables = {name: published.forecasts(name, calendar) for name in ("forecast", "totals", "edits")}
        tables |= {"series": published.series(), "sums": published.sums(), "alarms": published.alarms(calendar)}
        shelves = {name: Shelf(each, buckets) for name, each in tables.items()}

        schema = published.forecaster.schema
        figures = Figures.blank(entries, config)
        totals = empty_totals(entries, published.runs[0]["origin_step"], config)
        statics = []
        reasons: list[pa.Table] = []

        def walk(history: History) -> Iterator[pa.Table]:
            """Score each bucket of series and add it to the totals. Yields its share of their misses."""
            nonlocal trouble
            for number in range(buckets):
                say(f"Comparing forecasts with what happened: {number / buckets:.0%}")
                try:
                    panel = history.bucket(number)
                except InputError as error:
                    trouble = str(error)
                    continue
                if not panel:
                    continue
                panel = without_incomplete(panel, schema)
                recent = with_demand(panel.tail(stockout_window(schema)), schema) if config.data.stockout else panel
                edits = shelves["edits"].bucket(number)
                belonging = []
                if len(totals):
                    statics.append((panel.key, static_labels(history, panel)))
                    belonging = totals_of(entries, panel, statics[-1][1])
                    add_to_totals(totals, entries, panel, recent, belonging, config)
                    reasons.extend(reasons_of_totals(edits, panel, belonging) if edits else [])
                if forecasts := shelves["forecast"].bucket(number):
                    misses = misses_of(forecasts, edits, recent, config)
                    figures.fill_errors(entries, misses, config)
                    yield from misses_of_totals(entries, misses, belonging)

        of_totals = Shelf(walk(history) if history and (len(totals) or published.runs[1:]) else [], buckets)
        shelves["reasons"] = Shelf(reasons, buckets)
        for number in range(buckets):
            for forecasts in filter(None, (shelves[name].bucket(number) for name in ("forecast", "totals"))):
                figures.fill(entries, forecasts)
            if misses := of_totals.bucket(number):
                figures.fill_errors(entries, summed(misses), config)
        entries = with_static_labels(entries, statics)
        return cls(published, calendar, entries, figures, history, trouble, totals, shelves, state)

    def may_be_repaired(self) -> bool:
        """Whether there was trouble with the input, and it has changed since."""
        config = self.published.config
        try:
            return bool(self.trouble) and state_of(open_source(config.data, config.output), config.data) != self.state
        except InputError:
            return False

    @cached_property
    def searched(self) -> pa.Array:
        """Each entry's name and labels, `folded`, with a line break before and after each."""
        entries = self.entries
        names = pa.repeat("", len(entries.key))
        for level, columns in entries.levels.items():
            named = [pc.binary_join_element_wise(name, entries.labels[name].fill_null(BLANK), " ") for name in columns]
            name = pc.binary_join_element_wise(*named, ", ") if named else self.nameless(level)
            names = pc.if_else(entries.at(level), name, names)
        texts = ["", names, *entries.labels.values(), ""]
        return folded(pc.binary_join_element_wise(*texts, "\n", null_handling="replace"))

    def nameless(self, level: str) -> str:
        """What the one entry of a level with no columns is called."""
        return self.published.config.name if level == SERIES else "Grand total"


def folded(texts: pa.Array) -> pa.Array:
    """In lower case and without accents."""
    return pc.utf8_lower(pc.replace_substring_regex(pc.utf8_normalize(texts, "NFKD"), r"[\x{300}-\x{36f}]", ""))
