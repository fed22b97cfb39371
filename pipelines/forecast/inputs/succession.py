"""From the rows of `data.lifecycle` to what holds for each series: its start, its end and its predecessors.

The driver decides this on a *roster*: the A series that the table touches, without their rows. The table has R rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...core.panel import AtEachBlock, Panel
from ...ingest.origin import FEW
from ...ingest.survey import Survey, series_name
from ...readers.cells.hashing import hash_ids
from ...readers.cells.numbers import is_number, plain_array, to_categories
from .config import ForecastConfig
from .inheritance import Links, RangeChanges, first_and_last, has_sale, spanning
from .lifecycle_table import LifecycleTable
from .overview import EXAMPLES
from .selling import END, FOLLOWS, HANDOVER, LIKE, START
from .side_table import Selection

Pairs = tuple[np.ndarray, np.ndarray]  # rows of the table, each with a place in the roster


@dataclass(frozen=True)
class Succession:
    lifecycle: LifecycleTable
    config: ForecastConfig
    survey: Survey
    roster: Panel  # its facts are `first_sale`, `last_sale`, `last_seen` and `is_new`

    @classmethod
    def of(
        cls, lifecycle: LifecycleTable, config: ForecastConfig, survey: Survey, at_each_block: AtEachBlock
    ) -> "Succession":
        """A successor that is not in the input joins the roster, and may then be followed in turn."""
        roster = Panel.from_blocks(at_each_block(partial(_touched, lifecycle.named(), lifecycle.predecessors())))
        found = cls(lifecycle, config, survey, roster.take(np.argsort(roster.key)))
        while len(new := found._heirs() or found._launches()):
            found = replace(found, roster=Panel.from_blocks([found.roster.to_arrow(), new.to_arrow()]))
        return found

    def changes(self) -> RangeChanges:
        roster = self.roster
        links = self._holding_links
        first, last = self._selling_time
        next_handover = links["handover"].where(links["handover"] > roster.origin[links["new"]])
        handover = np.fmin(self._by_series(links, next_handover, "min"), self._by_series(links, "handover", "max"))
        steps = {START: first, END: last, HANDOVER: handover}
        facts = {name: pa.array(values, from_pandas=True).cast(pa.int64()) for name, values in steps.items()}
        facts[FOLLOWS] = self._predecessor_names(links[~links["is_like"]])
        facts[LIKE] = self._predecessor_names(links[links["is_like"]])
        old = links["old"].to_numpy()
        new = links["new"].to_numpy()
        until = np.fmin(links["handover"].to_numpy() - 1, last[old])
        shares = links["share"].fillna(1 / links.groupby("new")["old"].transform("size").where(links["is_like"], 1))
        by_key = Links(roster.key[old], roster.key[new], shares.to_numpy(), until, self._depths[new])
        added = replace(roster.take(np.flatnonzero(self._fact("is_new"))), facts={})
        return RangeChanges(roster.key, facts, self._families(old, new), by_key, added, self.config.horizon)

    def needs_all_rows(self, history: int) -> bool:
        """Whether a start goes by a first sale, which may lie before the `history` steps that were read."""
        new = self._links.loc[self._links["is_undated"], "new"]
        return bool((self.roster.start[new] <= self.roster.origin[new] - history + 1).any())

    @property
    def explains_thin_end(self) -> bool:
        """Whether the origin was held back to wait for series that have in fact ended."""
        survey = self.survey
        ended = int(np.count_nonzero((self._selling_time[1] <= survey.origin) & ~self._fact("is_new")))
        return survey.early_series > 0 and survey.early_series >= FEW * (survey.series - ended)

    def warnings(self) -> list[str]:
        lifecycle = self.lifecycle
        table = lifecycle.table
        calendar = self.survey.calendar
        rows = np.arange(len(table))
        is_matched = np.isin(rows, self._named[0])
        is_orphan = lifecycle.is_link & ~np.isin(rows, self._predecessors[0])
        is_between = table.is_off_grid(lifecycle.start, calendar) | table.is_off_grid(lifecycle.end, calendar)
        splits = self._holding_links.query("not is_like")
        is_split = splits.groupby(["old", "lead"])["new"].transform("size") > 1
        is_unshared = np.isin(rows, splits.loc[is_split & splits["share"].isna(), "row"])
        is_empty = ~lifecycle.is_link & np.isnan(np.fmax(*self._steps))
        faults = [
            (~is_matched & ~is_orphan, "match no series", "Write the ids as in the input, or remove the rows."),
            (is_orphan, "name a predecessor which is not in the input", "Mend its id, or keep its rows there."),
            (is_between, "fall between two steps", "Each time counts as the step that it lies in."),
            (is_unshared, "split a series without a `share`", "Each inherits all of it. Give them shares."),
            (is_empty, "say nothing", "Give them a `start`, an `end` or a predecessor, or remove them."),
        ]
        warnings = [table.complaint(flags, fault, remedy) for flags, fault, remedy in faults if flags.any()]
        last_sale = self._fact("last_sale")
        still_sells = (last_sale > self._selling_time[1]) & (last_sale > self.roster.origin - calendar.seasons[0])
        if still_sells.any():
            warnings.append(
                f"{still_sells.sum():,} series still sell after their end in {table.name}, and are forecast at zero: "
                f"{self._names(still_sells)}. A predecessor ends when its successors start. If it goes on, give it an "
                "`end` of its own, or name it under `like` in place of `follows`."
            )
        is_unknown = self._fact("is_new") & ~np.isin(np.arange(len(self.roster)), self._links["new"])
        if is_unknown.any():
            warnings.append(
                f"{is_unknown.sum():,} series of {table.name} have no rows in the input and no predecessor, so similar "
                f"series stand in for them: {self._names(is_unknown)}. Check the ids, or fill in `follows` or `like`."
            )
        return [*table.warnings, *warnings]

    @cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lifecycle.steps(self.survey.calendar)

    @cached_property
    def _named(self) -> Pairs:
        return self._pairs(self.lifecycle.named())

    @cached_property
    def _predecessors(self) -> Pairs:
        rows, places = self._pairs(self.lifecycle.predecessors())
        is_link = self.lifecycle.is_link[rows]
        return rows[is_link], places[is_link]

    @property
    def _patience(self) -> int:
        return self.config.scope.silence_limit(self.survey.calendar)

    @property
    def _is_long_past(self) -> np.ndarray:
        """R: a series that is not in the input so long after its start has not come."""
        return self._steps[0] <= self.roster.origin.min() - self._patience

    def _pairs(self, selection: Selection) -> Pairs:
        return selection.settled(self.roster.at_each_block).pairs(self.roster)

    def _fact(self, name: str) -> np.ndarray:
        return self.roster.facts[name].to_numpy(zero_copy_only=False)

    def _names(self, flags: np.ndarray) -> str:
        return "; ".join(series_name(self.roster, place) for place in np.flatnonzero(flags)[:EXAMPLES])

    @cached_property
    def _ids(self) -> list[pa.Array]:
        return [plain_array(pa.chunked_array([column])) for column in self.roster.ids.values()]

    def _written_ids(self, column: int, is_needed: np.ndarray) -> pa.Array:
        """The R values of an id column, in its type, and spelt as in the input if a series has them."""
        table = self.lifecycle.table
        name = self.config.data.id[column]
        known = self._ids[column]
        texts = pc.if_else(is_needed, pc.utf8_trim_whitespace(table.id_texts(name, name)), None)
        if is_number(known.type):  # 007 would merge with 7
            is_plain = pc.match_substring_regex(texts, r"^-?(0|[1-9]\d*)(\.\d+)?$").fill_null(True)
            table.refuse(~np.asarray(is_plain), f"have no plain number as `{name}`", "Write it as in the input.")
        try:
            written = texts.cast(known.type)
        except pa.ArrowException:
            fault = f"have a `{name}` which the input's type, {known.type}, cannot hold"
            table.refuse(is_needed, fault, "Mend it, or store the input's ids as text.")
            raise
        example = np.full(len(table), -1)
        example[self._named[0]] = self._named[1]
        return pc.coalesce(known.take(pa.array(example, mask=example < 0)), written)

    @cached_property
    def _successor_ids(self) -> list[pa.Array]:
        """For each pair of `_predecessors`."""
        rows, places = self._predecessors
        ids = []
        for column, known in enumerate(self._ids):
            is_lead = (self.lifecycle.lead == column) & np.isin(np.arange(len(self.lifecycle.lead)), rows)
            ids.append(pc.if_else(is_lead[rows], self._written_ids(column, is_lead).take(rows), known.take(places)))
        return ids

    def _heirs(self) -> Panel:
        """The successors that the roster lacks. A row for all stores makes none where the old item had long gone."""
        rows, places = self._predecessors
        last_seen = self._fact("last_seen")
        newest = np.full(len(self.lifecycle.lead), -np.inf)
        for own_rows, own_places in (self._predecessors, self._named):
            np.maximum.at(newest, own_rows, last_seen[own_places])
        is_wanted = (last_seen[places] > newest[rows] - self._patience) & ~self._is_long_past[rows]
        return self._new_series([ids.filter(is_wanted) for ids in self._successor_ids], places[is_wanted])

    def _launches(self) -> Panel:
        """The series that the roster lacks, which have a start and no predecessor to copy."""
        is_wanted = self.lifecycle.has_whole_id & ~np.isnan(self._steps[0]) & ~self._is_long_past
        is_wanted[self._named[0]] = False
        ids = [self._written_ids(column, is_wanted).filter(is_wanted) for column in range(len(self._ids))]
        return self._new_series(ids, np.full(is_wanted.sum(), self.roster.origin.argmax()), is_blank=True)

    def _new_series(self, ids: list[pa.Array], models: np.ndarray, *, is_blank: bool = False) -> Panel:
        """Each with the origin of the series at its place in `models`, and unless `is_blank` its static values."""
        data = self.config.data
        keys, firsts = np.unique(hash_ids(ids, len(models)), return_index=True)
        is_absent = ~np.isin(keys, self.roster.key)
        ids = [column.take(firsts[is_absent]) for column in ids]
        new = self.roster.take(models[firsts[is_absent]])
        static = np.full(new.static.shape, np.nan) if is_blank else new.static
        for name, column in zip(data.id, ids, strict=True):
            if name in data.static:
                static[:, data.static.index(name)] = to_categories(column, data.missing)
        facts = {
            "first_sale": pa.array(np.full(len(new), np.inf)),
            "last_sale": pa.array(np.full(len(new), -np.inf)),
            "last_seen": pa.array(new.origin.astype(float)) if is_blank else new.facts["last_seen"],
            "is_new": pa.array(np.ones(len(new), bool)),
        }
        return replace(
            new,
            ids={name: _stored_like(own, column) for (name, own), column in zip(new.ids.items(), ids, strict=True)},
            key=keys[is_absent],
            start=new.origin + 1,
            static=static,
            was_negative=np.zeros_like(new.was_negative),
            repairs={name: np.zeros_like(counts) for name, counts in new.repairs.items()},
            facts=facts,
        )

    def _is_overridden(self, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        """For each pair: another of the pairs names its series by the same ids and more."""
        filled = self.lifecycle.filled[rows]
        is_overridden = np.zeros(len(rows), bool)
        for wide in np.unique(filled):
            is_narrower = (filled & wide == wide) & (filled != wide)
            is_overridden |= (filled == wide) & np.isin(places, places[is_narrower])
        return is_overridden

    def _stated(self, name: str, lead: int | None = None) -> np.ndarray:
        """A steps or NaN: the latest START or the earliest END, in the rows that fill the `lead` id, or in all."""
        steps = self._steps[name == END]
        filled = self.lifecycle.filled
        rows, places = self._named
        is_given = ~np.isnan(steps[rows]) & (lead is None or filled[rows] >> lead & 1 > 0)
        pairs = pd.DataFrame({"row": rows, "new": places, "step": steps[rows], "filled": filled[rows]})[is_given]
        pairs = pairs[~self._is_overridden(rows[is_given], places[is_given])]
        is_contradicted = pairs.groupby(["new", "filled"])["step"].transform("nunique") > 1
        self._refuse(pairs[is_contradicted], f"give one series different values of `{name}`", "Keep one.")
        return self._by_series(pairs, "step", "min" if name == END else "max")

    def _refuse(self, faulty: pd.DataFrame, fault: str, remedy: str) -> None:
        table = self.lifecycle.table
        table.refuse(np.isin(np.arange(len(table)), faulty["row"]), fault, remedy)

    def _by_series(self, pairs: pd.DataFrame, values: str | pd.Series, how: str, by: str = "new") -> np.ndarray:
        """A values, and NaN for a series that is in no pair."""
        column = pairs[values] if isinstance(values, str) else values
        return column.groupby(pairs[by]).agg(how).reindex(range(len(self.roster))).to_numpy(float)

    @cached_property
    def _links(self) -> pd.DataFrame:
        """Each pair of a predecessor and a successor, by each row that makes one."""
        lifecycle = self.lifecycle
        roster = self.roster
        rows, old = self._predecessors
        new = pd.Index(roster.key).get_indexer(hash_ids(self._successor_ids, len(rows)))
        lead = lifecycle.lead[rows]
        is_like = lifecycle.is_like[rows]
        # An item's handover is no matter of the day on which its store opened or will close.
        handover = np.full(len(rows), np.nan)
        keeps_its_end = is_like.copy()
        for column in np.unique(lead).tolist():
            end = np.where(is_like, np.nan, self._stated(END, column)[old])
            start = self._stated(START, column)[new]
            handover = np.where(lead == column, np.where(np.isnan(start), end + 1, start), handover)
            keeps_its_end |= (lead == column) & ~np.isnan(end)
        first_sale = self._fact("first_sale")
        begins = np.where(np.isfinite(first_sale), first_sale, np.maximum(roster.start, roster.origin + 1))
        links = {
            "row": rows,
            "old": old,
            "new": new,
            "lead": lead,
            "is_like": is_like,
            "share": lifecycle.share[rows],
            "is_undated": np.isnan(handover),
            "handover": np.where(np.isnan(handover), begins[new], handover),
            "keeps_its_end": keeps_its_end,
        }
        return pd.DataFrame(links)[new >= 0].sort_values("row", kind="stable")

    @cached_property
    def _holding_links(self) -> pd.DataFrame:
        """A new item in a new store has a predecessor by either id, and both lead to the same history."""
        links = self._links
        links = links[~self._is_overridden(links["row"].to_numpy(), links["new"].to_numpy())]
        rank = links.groupby(["new", "lead"])["is_like"].transform("any") * len(self._ids) - links["lead"]
        links = links[rank == rank.groupby(links["new"]).transform("max")]
        links = links.drop_duplicates(["old", "new", "is_like", "share"])
        self._refuse(links[links.duplicated(["old", "new"], keep=False)], "link two series twice", "Keep one.")
        return links

    @cached_property
    def _selling_time(self) -> tuple[np.ndarray, np.ndarray]:
        """A first and last steps, or NaN."""
        links = self._links
        earliest = links.groupby(["new", "lead"])["handover"].transform("min")
        first = np.fmax(self._stated(START), self._by_series(links, earliest, "max"))
        ending = links[~links["keeps_its_end"]]
        latest = ending.groupby(["old", "lead"])["handover"].transform("max")
        return first, np.fmin(self._stated(END), self._by_series(ending, latest - 1, "min", by="old"))

    @cached_property
    def _depths(self) -> np.ndarray:
        """A: the links in the longest chain before each series."""
        depths = np.zeros(len(self.roster), np.int64)
        waiting = self._holding_links
        while len(waiting):
            depths[waiting["new"]] += 1
            is_later = waiting["old"].isin(waiting["new"])
            if is_later.all():
                in_circle = waiting[waiting["new"].isin(waiting["old"])]
                self._refuse(in_circle, "follow each other in a circle", "Remove one of them.")
            waiting = waiting[is_later]
        return depths

    def _families(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        from scipy import sparse

        count = len(self.roster)
        graph = sparse.coo_array((np.ones(len(old)), (old, new)), shape=(count, count))
        family = sparse.csgraph.connected_components(graph, directed=False)[1]
        return np.where(self._fact("is_new") | (np.bincount(family)[family] > 1), family, -1)

    def _predecessor_names(self, links: pd.DataFrame) -> pa.Array:
        """A texts or null, each in the id by which it is linked."""
        texts = pa.concat_arrays([ids.cast(pa.string()) for ids in self._ids])
        places = (links["lead"] * len(self.roster) + links["old"]).to_numpy()
        names = pa.table({"new": links["new"].to_numpy(), "name": texts.take(places)})
        listed = names.group_by("new", use_threads=False).aggregate([("name", "list")])
        joined = pc.binary_join(listed["name_list"], ", ").combine_chunks()
        return joined.take(pc.index_in(np.arange(len(self.roster)), listed["new"]))


def _touched(named: Selection, predecessors: Selection, block: Panel) -> pa.Table:
    """The block's part of the roster. Its first series is always there, to show how a series is stored."""
    panel = block.take(np.unique(np.concatenate([[0], named.pairs(block)[1], predecessors.pairs(block)[1]])))
    first_sale, last_sale = first_and_last(panel, has_sale(panel))
    last_seen = first_and_last(panel, ~np.isnan(panel.targets).all(axis=1))[1]
    facts = {
        "first_sale": first_sale,
        "last_sale": last_sale,
        "last_seen": np.maximum(last_seen, np.minimum(panel.start - 1, panel.origin)),
        "is_new": np.zeros(len(panel), bool),
    }
    without_rows = spanning(panel, panel.start, panel.start)
    return replace(without_rows, facts={name: pa.array(values) for name, values in facts.items()}).to_arrow()


def _stored_like(model: pa.Array, ids: pa.Array) -> pa.Array:
    return ids.dictionary_encode() if pa.types.is_dictionary(model.type) else ids
