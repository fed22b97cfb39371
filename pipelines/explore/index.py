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
from ..forecast.forecaster.sums import SERIES
from ..readers.source import open_source
from .entries import Entries
from .figures import Figures, with_actuals
from .history import History
from .published import Published
from .shelf import BUCKET_ROWS, Shelf
from .totals import add_to_totals, compared_totals, empty_totals, static_labels, summed, totals_of, with_static_labels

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
    shelves: dict[str, Shelf]  # of the tables `series`, `forecast` and `totals`, of `sums` over steps, and of `alarms`
    fingerprint: str | None  # of the input, if it could be opened

    @classmethod
    def build(cls, published: Published, say: Callable[[str], None] = lambda _: None) -> "Index":
        config = published.config
        rows = published.runs[0]["rows"]["input"] + sum(run["rows"]["forecast"] for run in published.runs)
        buckets = 1 + rows // BUCKET_ROWS
        entries = Entries.of(published)
        fingerprint = history = trouble = None
        try:
            source = open_source(config.data, config.output)
            fingerprint = source.fingerprint
            history = History.read(published, source, buckets, say)
        except InputError as error:
            trouble = str(error)
        calendar = history.spec.calendar if history else published.forecaster.schema.calendar
        say("Reading the forecasts")
        tables = {name: published.forecasts(name, calendar) for name in ("forecast", "totals")}
        tables |= {"series": published.series(), "sums": published.sums(), "alarms": published.alarms(calendar)}
        shelves = {name: Shelf(each, buckets) for name, each in tables.items()}

        figures = Figures.blank(entries)
        totals = empty_totals(entries, published.runs[0]["origin_step"])
        statics = []

        def walk(history: History) -> Iterator[pa.Table]:
            """Score each bucket of series and add it to the totals. Yields its share of their comparisons."""
            nonlocal trouble
            for number in range(buckets):
                say(f"Comparing forecasts with what happened: {number / buckets:.0%}")
                input_rows = history.rows.bucket(number)
                try:
                    panel = history.panel(input_rows, needs_covariates=False) if input_rows else None
                except InputError as error:
                    trouble = str(error)
                    continue
                if not panel:
                    continue
                panel = without_incomplete(panel, published.forecaster.schema)
                belonging = []
                if len(totals):
                    statics.append((panel.key, static_labels(history, panel)))
                    belonging = totals_of(entries, panel, statics[-1][1])
                    add_to_totals(totals, entries, panel, belonging)
                if forecasts := shelves["forecast"].bucket(number):
                    compared = with_actuals(forecasts, panel, config)
                    figures.fill_errors(entries, compared, config)
                    yield from compared_totals(entries, compared, belonging)

        of_totals = Shelf(walk(history) if history and (len(totals) or published.runs[1:]) else [], buckets)
        for number in range(buckets):
            for forecasts in filter(None, (shelves[name].bucket(number) for name in ("forecast", "totals"))):
                figures.fill(entries, forecasts)
            if compared := of_totals.bucket(number):
                figures.fill_errors(entries, summed(compared), config)
        entries = with_static_labels(entries, statics)
        return cls(published, calendar, entries, figures, history, trouble, totals, shelves, fingerprint)

    def may_be_repaired(self) -> bool:
        """Whether there was trouble with the input, and it has changed since."""
        config = self.published.config
        try:
            return bool(self.trouble) and open_source(config.data, config.output).fingerprint != self.fingerprint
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
