"""Numbers and spans of time as a sentence would have them."""

from datetime import datetime

from .calendar import CLOCK_UNITS, Calendar

CLOCK_WORDS = {"h": "hour", "min": "minute", "s": "second", "ms": "millisecond", "us": "microsecond"}


def counted(count: int, noun: str) -> str:
    """Such as "1 origin" and "1,200 origins". A noun that ends in s, such as "series", stays as it is."""
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('s') else 's'}"


def percent(share: float) -> str:
    """Such as "8.1%" and "14%"."""
    return f"{share:.1%}" if abs(share) < 0.0995 else f"{share:,.0%}"


def moment(time: datetime) -> str:
    """Such as "2025-03-01 02:00 UTC"."""
    return f"{time:%Y-%m-%d %H:%M %Z}"


def span(calendar: Calendar, steps: int) -> str:
    """Such as "24 hours", "13 weeks" and "96 steps of 15 minutes"."""
    if not calendar.has_dates:
        return counted(steps, "step")
    units = {
        "microsecond": {CLOCK_WORDS[name]: size for name, size in CLOCK_UNITS.items()},
        "day": {"week": 7, "day": 1},
        "business day": {"business day": 1},
        "month": {"year": 12, "quarter": 3, "month": 1},
    }[calendar.unit]
    unit = next(name for name, size in units.items() if calendar.every % size == 0)
    per_step = calendar.every // units[unit]
    return counted(steps, unit) if per_step == 1 else f"{counted(steps, 'step')} of {counted(per_step, unit)}"
