"""What the columns mean, settled once so that every task reads them alike."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from ...core.data_config import DataConfig
from ...core.errors import InputError, unknown
from ..cells.numbers import decoded, is_marker, is_number, is_text, plain_array, settle_decimal, spells_number, tidy
from .times import TimeStyle, is_written, settle_time_style

JUDGED_CELLS = 10_000_000  # drawn evenly from all files. A later cell that contradicts them is an error

# scan(names, accept, cells) lazily yields batches of the named columns, from the files in which `accept` holds for
# their stored type. If `cells` is given, about that many are read, evenly from all files.
Scan = Callable[[Sequence[str], Callable[[pa.DataType], bool], int | None], Iterator[pa.Table]]
MOST_CODES = 20  # distinct numbers that may stand beside words in a category; more are amounts with faults among them
MOST_DISTINCT = 1000  # with more distinct numbers than this, the rest of a column is not looked at
YES_AND_NO = ({"yes", "no"}, {"true", "false"}, {"y", "n"}, {"t", "f"})
# 720p, 5 b or 4*, which could also be a flagged number
LETTERED_CODE = re.compile(r"\d+ ?([a-zA-Z]{1,2}|\*+|[(\[].[)\]])")
CODE_NAME = re.compile(r"((^|[\W_])(?i:code|id)|[a-z](Code|Id|ID))$")


@dataclass(frozen=True)
class ColumnTypes:
    id_types: list[pa.DataType]
    time: TimeStyle
    decimal: str | None
    categorical: frozenset[str]
    either: frozenset[str]  # text covariates that can be read as numbers or as categories
    warnings: list[str]

    def following(self, categorical: Collection[str] | None) -> "ColumnTypes":
        """With the `either` columns read as a trained model read them: tonight's codes may all happen to be 0."""
        if categorical is None:
            return self
        return replace(self, categorical=(self.categorical - self.either) | (self.either & set(categorical)))


def missing_column(name: str, data: DataConfig, found: Sequence[str], place: str) -> InputError:
    roles = ("id", "time", "targets", "past", "future", "static", "compare")
    key = next((key for key in roles if name in getattr(data, key)), "stockout" if name == data.stockout else "status")
    nearest = unknown("column", name, found).partition(" Known:")[0]
    listed = ", ".join(found[:30]) + (", ..." if len(found) > 30 else "")
    place = re.sub("^the ", "The ", place)
    return InputError(f"{nearest} {place} has: {listed[:600]}. Mend `data.{key}` or the data.")


def settle_column_types(
    types: Mapping[str, Sequence[pa.DataType]], scan: Scan, data: DataConfig, delimiter: str | None = None
) -> ColumnTypes:
    """`types` lists the types that each column has in the files."""
    for name, kinds in types.items():
        for kind in kinds:
            if pa.types.is_nested(kind) or (name in data.values and not (is_written(kind) or name in data.id)):
                raise InputError(f"Column `{name}` holds {kind}, not numbers or text. Convert it, or leave it out.")
    texts = [name for name in data.values if any(map(is_text, types[name]))]
    # A joined table has no target to show whether it stores numbers as numbers.
    is_typed = not any(name in texts for name in data.targets) if data.targets else delimiter is None
    categorical, either = _categories(types, scan, data, is_typed)

    decimal: str | None = data.decimal
    warnings: list[str] = []
    if not decimal and (numeric := [name for name in texts if name not in (*categorical, data.stockout)]):
        decimal, warnings = settle_decimal(_joined(scan, numeric), delimiter)
    id_types = [_id_type(types[name]) for name in data.id]
    if not data.time:  # a joined list of items
        return ColumnTypes(id_types, TimeStyle(), decimal, categorical, either, warnings)
    time_types = [decoded(kind) for kind in types[data.time[0]] if not pa.types.is_null(kind)]

    def scan_times(count: int, accept: Callable[[pa.DataType], bool]) -> Iterator[list[pa.Array]]:
        names = data.time[:count]
        for table in scan(names, accept, JUDGED_CELLS if count > 1 else None):
            if table.num_columns == count:
                yield [plain_array(table[name]) for name in names]

    time, doubts = settle_time_style(time_types, scan_times, data)
    warnings += doubts
    return ColumnTypes(id_types, time, decimal, categorical, either, warnings)


def _joined(scan: Scan, names: Sequence[str]) -> Iterator[pa.Array]:
    """The texts of some columns, end to end."""
    for table in scan(names, is_text, None):
        columns = [plain_array(column) for column in table.columns]
        yield columns[0] if len(columns) == 1 else pa.concat_arrays([column.cast(pa.string()) for column in columns])


def _categories(
    types: Mapping[str, Sequence[pa.DataType]], scan: Scan, data: DataConfig, is_typed: bool
) -> tuple[frozenset[str], frozenset[str]]:
    """The covariates that are categories, and those that could be read either way."""
    texts = [name for name in (*data.past, *data.future, *data.static) if any(map(is_text, types[name]))]
    certain = {*data.categorical, *(name for name in data.static if name in data.id)}
    certain |= {name for name in texts if any(map(pa.types.is_dictionary, types[name]))}
    columns = {name: Spellings() for name in texts if name not in certain}
    for table in scan(list(columns), is_text, JUDGED_CELLS) if columns else ():
        for name in table.column_names:
            if not columns[name].are_settled:
                columns[name].add(plain_array(table[name]), data.missing)
        if all(column.are_settled for column in columns.values()):
            break
    for name, column in columns.items():
        is_number_elsewhere = any(is_number(kind) and not pa.types.is_null(kind) for kind in types[name])
        # Where numbers are stored as numbers, digits that are stored as text are codes.
        is_category = not column.filled or column.are_categories(is_typed or bool(CODE_NAME.search(name)))
        if is_category and not (is_number_elsewhere and column.are_all_numbers):
            certain.add(name)
    return frozenset(certain), frozenset(name for name, column in columns.items() if column.are_all_numbers)


def _id_type(kinds: Sequence[pa.DataType]) -> pa.DataType:
    """The type that holds the ids of all files without merging any."""
    kinds = [kind for kind in kinds if not pa.types.is_null(kind)] or [pa.string()]
    plain = {decoded(kind) for kind in kinds}
    if len(plain) == 1:
        return pa.dictionary(pa.int32(), *plain) if all(map(pa.types.is_dictionary, kinds)) else plain.pop()
    if any(map(pa.types.is_integer, plain)) and all(map(is_number, plain)):
        return pa.uint64() if pa.uint64() in plain else pa.int64()
    return pa.large_string()


@dataclass
class Spellings:
    """The distinct texts of one column so far."""

    numbers: set[str] = field(default_factory=set)
    words: set[str] = field(default_factory=set)
    filled: int = 0
    numeric: int = 0  # how many of the filled cells are numbers

    def add(self, column: pa.Array, markers: Sequence[str]) -> None:
        counted = pc.value_counts(column)
        texts = pc.utf8_trim_whitespace(counted.field("values").cast(pa.string()))
        filled = pc.and_not(tidy(texts).is_valid(), is_marker(texts, markers))
        texts, counts = texts.filter(filled), counted.field("counts").filter(filled).to_numpy()
        numeric = spells_number(texts)
        self.filled += counts.sum()
        self.numeric += counts[numeric].sum()
        has_digit = pc.match_substring_regex(texts, r"(?i)\pN|inf").to_numpy(zero_copy_only=False)
        self.numbers.update(texts.filter(numeric & has_digit)[: MOST_DISTINCT + 1].to_pylist())
        self.words.update(pc.utf8_lower(texts.filter(~(numeric & has_digit))[:MOST_DISTINCT]).to_pylist())

    @property
    def are_all_numbers(self) -> bool:
        """Yes and no count as 1 and 0."""
        return self.numeric == self.filled

    @property
    def are_settled(self) -> bool:
        return len(self.numbers) > MOST_DISTINCT or self.numeric < 0.5 * self.filled

    def are_categories(self, text_means_code: bool) -> bool:
        are_digits = all(text.isdigit() for text in self.numbers)
        if not self.are_all_numbers:
            return self.numeric < 0.9 * self.filled or (are_digits and len(self.numbers) <= MOST_CODES)
        if len(self.numbers) <= MOST_CODES and any(map(LETTERED_CODE.fullmatch, self.numbers)):
            return True
        if self.words:  # Y with N means yes and no, but N alone, or N with T, is a code such as a region
            letters = {word for word in self.words if len(word) == 1}
            return bool(letters) and letters not in YES_AND_NO
        if not are_digits or self.numbers <= {"0", "1"}:
            return False
        is_padded = any(text.startswith("0") and len(text) > 1 for text in self.numbers)
        return is_padded or (text_means_code and len(self.numbers) <= MOST_DISTINCT)
