"""Which covariates are categories. Text can spell an amount and a number can be a code, so the values decide."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from .numbers import is_marker, spells_number, tidy

MOST_CODES = 20  # distinct numbers that may stand beside words in a category; more are amounts with faults among them
MOST_DISTINCT = 1000  # with more distinct numbers than this, the rest of a column is not looked at
YES_AND_NO = ({"yes", "no"}, {"true", "false"}, {"y", "n"}, {"t", "f"})
LETTERED_CODE = re.compile(
    r"\d+ ?([a-zA-Z]{1,2}|\*+|[(\[].[)\]])"
)  # 720p, 5 b or 4*, which could also be a flagged number
CODE_NAME = re.compile(r"((^|[\W_])(?i:code|id)|[a-z](Code|Id|ID))$")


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
        has_digit = pc.match_substring_regex(texts, r"(?i)\d|inf").to_numpy(zero_copy_only=False)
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


def find_categories(
    tables: Iterable[dict[str, pa.Array]], names: Sequence[str], markers: Sequence[str], is_typed: bool
) -> tuple[dict[str, bool], set[str]]:
    """Whether each text column with anything in it is a category, and those that could be read either way.

    In `is_typed` input numbers are stored as numbers, so digits that are stored as text are codes.
    """
    columns = {name: Spellings() for name in names}
    for table in tables:
        for name, column in table.items():
            if not columns[name].are_settled:
                columns[name].add(column, markers)
        if all(column.are_settled for column in columns.values()):
            break
    verdicts = {
        name: column.are_categories(is_typed or bool(CODE_NAME.search(name)))
        for name, column in columns.items()
        if column.filled
    }
    return verdicts, {name for name, column in columns.items() if column.are_all_numbers}
