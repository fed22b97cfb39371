"""Values as people mean them: numbers of any type or spelling, and categories.

A null becomes NaN and a stated marker becomes infinity, so that the grid can count what it masks.
"""

import math
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.errors import InputError
from .hashing import hash_categories
from .names import words

BLANKS = ["", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "<na>", "\\n", "-", "--", "–", "—", "?", "."]
BLANKS += [":", "n/e"]  # of Eurostat and ENTSO-E
SPREADSHEET_ERRORS = ["#n/a", "#na", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"]
TRUTH_WORDS = {"true": "1", "false": "0", "yes": "1", "no": "0", "t": "1", "f": "0", "y": "1", "n": "0"}
# Statistics offices mark a number as provisional, estimated and so on. No flag may be a multiple: k, m, B or bn.
FLAGS = [
    r"(:)\pZ*[a-zA-Z@|]{1,6}\s*$",
    r"(\d)\pZ+(?:b|b[cdefiprsuz][a-z]?|[cdefinprsuz]{1,3}|[EPR])(?:\|?@[A-Z])?\s*$",
    r"(\d)\pZ*(?:\([a-jpruEPR]\)|\[[a-jpruEPR]\]|\*{1,3}|[†‡ᵉᵖʳᴱ])\s*$",
    r"(\d[\d.,]+\d)[eprEPR]\s*$",
]
MULTIPLES = [(r"(\d)[kK]\s*$", r"\1e3"), (r"(\d)M\s*$", r"\1e6"), (r"(\d)(?:B|bn)\s*$", r"\1e9")]
INVALID = r"invalid|not.?valid|bad|error|fault|fail|missing|no.?data|unavailable|rejected|ungültig"
RESPELLINGS = [
    (r"^[\s\pZ']+|[\s\pZ]+$", ""),
    (r"[\s\pZ]*(\p{Sc}|\b(usd|eur|gbp|chf)\b)[\s\pZ]*|[\s\pZ]*%$", ""),
    (r"^[−–]", "-"),
    (r"^\((.+)\)$|^([\d.,]+)-$", r"-\1\2"),  # negatives in accounts
    (r"^\+", ""),
]
THOUSANDS_MARKS = {".": r"[,'\x{2019}\pZ]", ",": r"[.'\x{2019}\pZ]"}  # by decimal mark


def plain_array(column: pa.ChunkedArray) -> pa.Array:
    """In one piece, without a dictionary or views."""
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    return array.cast(pa.large_string()) if pa.types.is_string_view(array.type) else array


def decoded(kind: pa.DataType) -> pa.DataType:
    """The type that `plain_array` gives."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.large_string() if pa.types.is_string_view(kind) else kind


def is_text(kind: pa.DataType) -> bool:
    return decoded(kind) in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def is_number(kind: pa.DataType) -> bool:
    checks = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean, pa.types.is_null)
    return any(check(decoded(kind)) for check in checks)


def narrow(texts: pa.Array) -> pa.Array:
    """With plain digits and signs for fullwidth ones, but not beside a power: Unicode would make 52 of 5²."""
    if pc.all(pc.string_is_ascii(texts)).as_py():
        return texts
    is_fullwidth = pc.match_substring_regex(texts, r"^\P{No}*[\x{ff10}-\x{ff19}]\P{No}*$")
    return pc.if_else(is_fullwidth, pc.utf8_normalize(texts, "NFKC"), texts)


def to_numbers(column: pa.Array, name: str, markers: Sequence[str], decimal: str | None) -> np.ndarray:
    """Float64. If `decimal` is None, the decimal mark is settled from this column alone."""
    if is_text(column.type):
        values = _parse(column.cast(pa.string()), name, markers, decimal)
    else:
        # Through text, a decimal becomes the nearest float; Arrow's direct cast can be one bit off.
        exact = column.cast(pa.string()) if pa.types.is_decimal(column.type) else column
        values = exact.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if markers:
        numbers = _read(tidy(pa.array(markers)), ".").drop_null().to_numpy()
        if pa.types.is_float32(column.type):
            numbers = numbers.astype(np.float32)
        values = np.where(np.isin(values, numbers), np.inf, values)
    return values


def to_categories(column: pa.Array, markers: Sequence[str]) -> np.ndarray:
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
    distinct = pc.utf8_trim_whitespace(column.cast(pa.string())).dictionary_encode(null_encoding="encode")
    blank = pc.is_in(distinct.dictionary, pa.array(["", *markers]))
    return np.where(blank, np.nan, hash_categories(distinct.dictionary))[distinct.indices]


def says_invalid(status: pa.Array, name: str, markers: Sequence[str]) -> np.ndarray:
    """A no or a 0 counts only in a column named like `is_valid`: as a status code, 0 is mostly the good one."""
    texts = status.cast(pa.string()).fill_null("")
    noes = r"|(false|no|n|0)\s*$" if "valid" in words(name) else ""
    invalid = pc.match_substring_regex(texts, rf"^\s*({INVALID}{noes})", ignore_case=True)
    return np.asarray(pc.or_(invalid, is_marker(texts, markers)))


def spell_without_marks(number: float) -> str:
    """1.234 as 1234e-3, which reads the same under either decimal mark. For numbers in a column that also has text."""
    if not math.isfinite(number) or number % 1 == 0:
        return f"{number:.0f}"
    sign, digits, exponent = Decimal(str(number)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def without_marks(numbers: pa.Array) -> pa.Array:
    values = numbers.cast(pa.float64(), safe=False).to_pylist()
    return pa.array([None if value is None else spell_without_marks(value) for value in values], pa.string())


def spells_number(texts: pa.Array) -> np.ndarray:
    """Under either decimal mark."""
    texts = tidy(texts)
    return _fits(texts, ".") | _fits(texts, ",")


def share_of_numbers(column: pa.Array) -> float:
    """The share of numbers among the filled cells of a text column. NaN if none is filled."""
    texts = tidy(column.cast(pa.string())).drop_null()
    return float(np.mean(_fits(texts, ".") | _fits(texts, ","))) if len(texts) else np.nan


def settle_decimal(batches: Iterable[pa.Array], delimiter: str | None) -> tuple[str | None, list[str]]:
    """The decimal mark that the texts show, and any warning. None if the first batch has no mark at all."""
    doubtful = None
    for batch in batches:
        texts = tidy(batch.cast(pa.string()).unique()).drop_null()
        point, comma = _fits(texts, "."), _fits(texts, ",")
        if (point != comma).any():
            return "." if (point & ~comma).sum() >= (comma & ~point).sum() else ",", []
        either = texts.filter(point & np.asarray(pc.match_substring_regex(texts, "[.,]")))
        doubtful = either[0].as_py() if len(either) else doubtful
        if doubtful is None or ("." in doubtful and delimiter != ";"):
            break
    if doubtful is None:
        return None, []
    if "." in doubtful and delimiter != ";":
        return ".", []
    if delimiter == ",":
        return ".", [f'The comma in {doubtful} is read as a thousands mark. If it is not, set `data.decimal: ","`.']
    raise InputError(
        f"The mark in {doubtful} may be a decimal mark or a thousands mark, and no other value settles it. "
        'Set `data.decimal: "."` or `data.decimal: ","`.'
    )


def _parse(column: pa.Array, name: str, markers: Sequence[str], decimal: str | None) -> np.ndarray:
    if decimal == ".":
        try:
            return pc.if_else(pc.equal(column, ""), None, column).cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass  # not plain numbers, so take the slower way
    distinct = column.dictionary_encode(null_encoding="encode")
    written = narrow(distinct.dictionary)
    decimal = decimal or settle_decimal([written], ";")[0] or "."  # with ";", a doubtful mark is an error
    texts, marked = tidy(written), np.asarray(is_marker(written, markers))
    numbers = _read(texts, decimal)
    unread = np.asarray(texts.is_valid()) & np.asarray(numbers.is_null())
    unread = (unread | _stray_letters(written, numbers)) & ~marked
    if unread.any():
        text = written.filter(unread)[0].as_py()
        other = "," if decimal == "." else "."
        remedy = f"If it stands for a missing value, set `data.missing: [{text[:40]!r}]`."
        remedy += " If the column is a covariate of categories, list it in `data.categorical`."
        if re.search("[.,]", text) and _fits(texts.filter(unread), other)[0]:
            remedy = f'Other values have the decimal mark "{decimal}". Use one mark throughout, or set `data.decimal`.'
        raise InputError(f"Column `{name}` holds {text[:40]!r}, which is not a number. {remedy}")
    percent = np.asarray(pc.match_substring(written, "%").fill_null(False))
    values = numbers.to_numpy(zero_copy_only=False) / np.where(percent, 100, 1)
    return np.where(marked, np.inf, values)[distinct.indices]


def _stray_letters(written: pa.Array, numbers: pa.Array) -> np.ndarray:
    """Among amounts, a letter is a flag and no yes or no: in rainfall, T stands for a trace."""
    are_amounts = not set(numbers.drop_null().unique()[:3].to_pylist()) <= {0, 1}
    return are_amounts & np.asarray(pc.match_substring_regex(written, r"^\s*[A-Za-z]\s*$").fill_null(False))


def is_marker(texts: pa.Array, markers: Sequence[str]) -> pa.Array:
    return pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(texts)), pc.utf8_lower(pa.array(markers, pa.string())))


def tidy(texts: pa.Array) -> pa.Array:
    """Without suffixes, outer spaces, currency or percent signs. Yes and no become 1 and 0, and blanks become null."""
    texts = pc.utf8_lower(_without_suffixes(narrow(texts)))
    for pattern, replacement in RESPELLINGS:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    texts = pc.coalesce(pa.array(TRUTH_WORDS.values()).take(pc.index_in(texts, pa.array(list(TRUTH_WORDS)))), texts)
    return pc.if_else(pc.is_in(texts, pa.array(BLANKS + SPREADSHEET_ERRORS)), None, texts)


def _without_suffixes(texts: pa.Array) -> pa.Array:
    if pc.any(pc.match_substring_regex(texts, r"[\d:].*[^\d\s]\s*$")).as_py():
        for pattern, replacement in [*MULTIPLES, *((flag, r"\1") for flag in FLAGS)]:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _fits(texts: pa.Array, decimal: str) -> np.ndarray:
    """Whether each tidied text is a number under this decimal mark."""
    group = THOUSANDS_MARKS[decimal]
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"  # the last: lakhs
    pattern = rf"^-?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?|inf|infinity)$"
    return np.asarray(pc.match_substring_regex(texts, pattern).fill_null(False))


def _read(texts: pa.Array, decimal: str) -> pa.Array:
    plain = pc.replace_substring(pc.replace_substring_regex(texts, THOUSANDS_MARKS[decimal], ""), ",", ".")
    return pc.if_else(_fits(texts, decimal), plain, None).cast(pa.float64())
