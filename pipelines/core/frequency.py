"""The `data.frequency` key, as pandas spells it."""

import re
from dataclasses import dataclass

from .calendar import ALL_DAYS, BUSINESS_DAYS, CLOCK_UNITS, MONTHS, WEEKDAYS, Unit
from .errors import InputError

ALIASES = {"HOURLY": "H", "DAILY": "D", "WEEKLY": "W", "MONTHLY": "M", "QUARTERLY": "Q", "YEARLY": "Y"}


@dataclass(frozen=True)
class Frequency:
    """A stated frequency. The data supplies whatever part of the anchor it leaves open."""

    unit: Unit
    every: int
    shift: int | None = None  # modulo `period`
    period: int = 1
    anchor: tuple[int, str] | None = None  # Calendar.day and Calendar.weekdays


def parse_frequency(text: str) -> Frequency:
    match = re.fullmatch(r"([1-9]\d{0,5})? ?([A-Za-z]+)(?:-([A-Za-z]{3}))?", text.strip())
    if match:
        count, name, suffix = int(match[1] or 1), match[2].upper(), (match[3] or "").upper()
        name = ALIASES.get(name, name)
        clock = "min" if name == "T" else name.lower()
        # 15m is minutes to most people and months to pandas, and only the case tells ms from MS.
        if match[2] != "m" and clock in CLOCK_UNITS and match[2] != "MS" and not suffix:
            every = count * CLOCK_UNITS[clock]
            return Frequency("microsecond", every)
        if name in ("D", "B") and not suffix:
            return Frequency("day" if name == "D" else "business day", count)
        if name == "W" and suffix in ("", *WEEKDAYS):
            return Frequency("day", 7 * count, (WEEKDAYS.index(suffix) - 3) % 7 if suffix else None, 7)
        monthly = re.fullmatch("(B?)([MQYA])([SE]?)", name)
        if monthly and match[2] != "m" and suffix in ("", *MONTHS):
            size = {"M": 1, "Q": 3}.get(monthly[2], 12)
            anchor = (1 if monthly[3] == "S" else -1, BUSINESS_DAYS if monthly[1] else ALL_DAYS)
            shift = MONTHS.index(suffix) % size if suffix else None
            return Frequency("month", size * count, shift, size, anchor if monthly[1] or monthly[3] else None)
    raise InputError(
        f"Unknown `data.frequency` `{text}`. Write one such as 15min, h, D, B (business days), W, W-FRI, M, MS, ME, Q "
        "or Y, or remove the key to have it inferred."
    )
