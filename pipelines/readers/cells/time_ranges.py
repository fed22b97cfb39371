"""Times that are written as a range, such as `01.01.2024 00:00 - 01.01.2024 00:15`. A range stands for its start.

The texts are in lower case, with single spaces.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MINUTES_A_DAY = 24 * 60
DASH = r"(?: ?[-–—~/] ?| (?:to|bis|until) )"
SPACED_DASH = r"(?: ?[–—~] ?| (?:-|to|bis|until) )"  # one that cannot be part of a date, or the sign of an offset
DATE = r"(?:\d{4}[-./]\d\d?[-./]\d\d?|\d\d?[-./]\d\d?[-./](?:\d{4}|\d\d))"
CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
OFFSET = r"(?:z| ?utc|[+-]\d\d:?\d\d)"
# ENTSO-E names the zone only on the days when the clocks change, so all its times are read as local ones.
ZONE_NAME = r"(?: \([a-z/]+\))?"
RANGES = [
    (rf"^(.*\d) \(utc\){SPACED_DASH}.*$|^(.*\d){SPACED_DASH}.*\d \(?utc\)?$", r"\1\2 utc"),
    (rf"^({DATE}(?:[t ]{CLOCK}{OFFSET}?)?){ZONE_NAME}{DASH}(?:{DATE}.*|p[\dt]\w+)$", r"\1"),
    (rf"^(.*\d[t ]{CLOCK}{OFFSET}?){ZONE_NAME}(?:{SPACED_DASH}|/).*{CLOCK}.*$", r"\1"),
    # The start must have a year of its own: in `Jan 15 - Jan 21, 2024` it would pass for January 2015.
    (rf"^(.*\d{{4}}.*?){SPACED_DASH}.*\d{{4}}.*$", r"\1"),
]
MAY_BE_RANGE = r"[–—~]| (-|to|bis|until) |\d{4}\D.*\d{4}|/p|:\d\dz?/|[./:]\d\d-\d\d?[./]"
JOINED_CLOCKS = r"^(?P<date>.*[t ])(?P<start>\d\d?:\d\d)-(?P<end>\d\d?:\d\d)$"


def range_starts(texts: pa.Array) -> pa.Array:
    """Dates, with or without a time of day. Texts that are no range stay as they are."""
    if pc.any(pc.match_substring_regex(texts, MAY_BE_RANGE)).as_py():
        for pattern, start in RANGES:
            texts = pc.replace_substring_regex(texts, pattern, start)
    if _joined_clocks_are_ranges(texts):
        texts = pc.replace_substring_regex(texts, JOINED_CLOCKS, r"\1\2")
    return texts


def clock_range_starts(texts: pa.Array) -> pa.Array:
    """Times of day without a date, such as `00:00 - 00:15` or `23-24`."""
    return pc.replace_substring_regex(texts, rf"^({CLOCK}|\d\d?){DASH}(?:{CLOCK}|\d\d?)$", r"\1")


def _joined_clocks_are_ranges(texts: pa.Array) -> bool:
    """Alone, `04:00-05:00` is four o'clock in New York. But an offset does not move along with the time."""
    parts = pc.extract_regex(texts, JOINED_CLOCKS).drop_null()
    if not len(parts):
        return False
    starts = _minutes(pc.struct_field(parts, "start"))
    ends = _minutes(pc.struct_field(parts, "end"))
    lengths = (ends - starts) % MINUTES_A_DAY
    return len(np.unique(ends)) > max(len(np.unique(lengths)), 2)


def _minutes(clocks: pa.Array) -> np.ndarray:
    digits = pc.replace_substring(clocks, ":", "").cast(pa.int64()).to_numpy()
    hours, minutes = np.divmod(digits, 100)
    return np.asarray(hours * 60 + minutes)
