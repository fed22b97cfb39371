"""What can happen to a panel. Each mechanism changes it, and says which cells of the horizon are judged together.

Each is fair: the horizon holds its event, and the history shows what the event does at least three times.
Adding a mechanism changes the panel of every seed, so figures from before and after cannot be compared.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import holidays
import numpy as np
import pandas as pd
from scipy.signal import lfilter

from .panel import GRIDS, Grid, Panel

FEASTS = {  # by country, the names of a feast that moves
    "DE": "Good Friday|Easter",
    "GR": "Good Friday|Easter",
    "PL": "Pentecost|Corpus Christi",
    "CN": "Spring Festival",
    "KR": "Chuseok",
    "PK": "Fitr",
    "TR": "Adha",
}
EVENT_YEARS = (2023, 2024, 2025, 2026, 2027)
SATURDAY = 5


# Known-future columns


def _spells(panel: Panel, draw: Callable[[tuple[int, int]], np.ndarray]) -> np.ndarray:
    """Values from `draw(shape)`, each held for a spell, or for one step where the history is short."""
    length = panel.grid.spell if panel.history >= 40 * panel.grid.spell or panel.grid.per_day > 1 else 1
    spells = -(-len(panel.times) // length)
    return draw((panel.count, spells)).repeat(length, axis=1)[:, : len(panel.times)]


def _planned(panel: Panel) -> np.ndarray:
    """Marks a stretch that is half of the horizon."""
    length = panel.horizon // 2
    start = panel.history + panel.random.integers(panel.horizon - length + 1)
    steps = np.arange(len(panel.times))
    return (steps >= start) & (steps < start + length)


def _occasional(panel: Panel, share: float) -> np.ndarray:
    """Marks about this share of each series' spells, at least three steps of its history, and a planned stretch."""
    marked = _spells(panel, panel.random.random) < share
    for row in marked:
        row[panel.random.choice(panel.history, 3, replace=False)] = True
    marked[:, panel.history :] = _planned(panel)[panel.history :]
    return marked


def _relative_prices(panel: Panel) -> np.ndarray:
    """Prices of 0.8 to 1.15 times the usual, and for three groups a plan between, above and below those."""
    random = panel.random
    if random.random() < 0.5:
        relative = _spells(panel, lambda shape: random.choice([0.8, 0.9, 1, 1, 1.15], shape))
    else:
        relative = _spells(panel, lambda shape: random.uniform(0.8, 1.15, shape))
    relative[:, panel.history :] = 1
    planned = _planned(panel)
    plans = {"a price between": 0.85, "a higher price": random.uniform(1.2, 1.35), "a lower price": 0.72}
    for (label, plan), series in zip(plans.items(), panel.split(3), strict=True):
        relative[np.ix_(series, planned)] = plan
        panel.expect(label, series, planned)
    usual = np.exp(random.uniform(0, 4, (panel.count, 1))) if random.random() < 0.7 else 10
    panel.future["price"] = usual * relative
    return relative


def price(panel: Panel) -> None:
    elasticity = panel.random.uniform(0.8, 2.5) * panel.random.uniform(0.9, 1.1, (panel.count, 1))
    panel.factor *= _relative_prices(panel) ** -elasticity


def _list_prices(panel: Panel, creep: float = 0) -> np.ndarray:
    """Prices that hold for ages: each series has three to five changes, which add up to about `creep` in logs."""
    random = panel.random
    logs = np.zeros(panel.shape)
    for row in logs:
        steps = random.choice(np.arange(2, panel.history - 2), random.integers(3, 6), replace=False)
        row[steps] = random.choice([-1, 1], len(steps)) * random.uniform(0.08, 0.25, len(steps)) + creep / len(steps)
    logs = logs.cumsum(axis=1)
    return np.exp(logs - logs[:, -1:])


def _sell_at(panel: Panel, relative: np.ndarray) -> None:
    """Demand follows these prices, and in the horizon one group's is cut by a fifth and another's raised."""
    random = panel.random
    planned = _planned(panel)
    for (label, plan), series in zip({"a cut": 0.8, "a rise": 1.2}.items(), panel.split(2), strict=True):
        relative[np.ix_(series, planned)] *= plan
        panel.expect(label, series, planned)
    panel.factor *= relative ** -(random.uniform(0.5, 2) * random.uniform(0.9, 1.1, (panel.count, 1)))
    panel.future["price"] = relative * np.exp(random.uniform(0, 4, (panel.count, 1)))


def rare_prices(panel: Panel) -> None:
    _sell_at(panel, _list_prices(panel))


def inflation(panel: Panel) -> None:
    """Prices climb, and so does demand, for reasons of its own. Its growth ends at the origin, as a drift does."""
    _sell_at(panel, _list_prices(panel, creep=0.3))
    age = np.minimum(np.arange(len(panel.times)) / panel.history - 1, 0)
    panel.factor *= np.exp(panel.random.uniform(0.5, 1) * age)


def _long_ago(panel: Panel, spells: int) -> int:
    """The first step of so many spells that are well behind the origin."""
    return int(panel.random.integers(panel.grid.spell, panel.history - (spells + 8) * panel.grid.spell))


def clearance(panel: Panel) -> None:
    """Some series were once sold off at half their price, and had nothing left for weeks while that price stood."""
    spell = panel.grid.spell
    relative = _list_prices(panel)
    for series in panel.split(3)[0]:
        start = _long_ago(panel, spells=5)
        relative[series, start : start + 5 * spell] /= 2
        panel.factor[series, start + spell : start + 5 * spell] = 0
    _sell_at(panel, relative)


def empty_shelves(panel: Panel) -> None:
    """Half of the series once stood empty at an old price, and came back at a higher one."""
    spell = panel.grid.spell
    relative = _list_prices(panel)
    for series in panel.split(2)[0]:
        start = _long_ago(panel, spells=4)
        panel.factor[series, start : start + 4 * spell] = 0
        relative[series, : start + 4 * spell] /= panel.random.uniform(1.1, 1.3)
    _sell_at(panel, relative)


def discount(panel: Panel) -> None:
    """Slight and deep discounts are planned, both within the range seen, in percent or as fractions."""
    random = panel.random
    seen = [[0.1, 0.2], [0.1, 0.2, 0.4], np.arange(1, 11) / 20][random.integers(3)]
    depth = _spells(panel, lambda shape: random.choice(seen, shape))
    on = _occasional(panel, 0.3)
    plans = {"a slight discount": 1.25 * min(seen), "a deep discount": 0.85 * max(seen)}
    for (label, plan), series in zip(plans.items(), panel.split(2), strict=True):
        depth[series, panel.history :] = plan
        panel.expect(label, series, on)
    depth *= on
    straight = 1 + random.uniform(2, 5) * depth
    curved = (1 - depth) ** -random.uniform(1.2, 2.5)
    panel.factor *= straight if random.random() < 0.5 else curved
    panel.future["discount"] = depth * random.choice([1, 100])


def promotion(panel: Panel) -> None:
    """A flag, to which half of the series may respond less or not at all."""
    on = _occasional(panel, 0.15)
    lift = panel.random.uniform(0.4, 1.5)
    lifts = {"promoted": lift, "promoted, second half": lift * panel.random.choice([1, 0.4, 0])}
    for (label, own_lift), series in zip(lifts.items(), panel.split(2), strict=True):
        panel.factor[series] *= 1 + own_lift * on[series]
        panel.expect(label, series, on)
    panel.future["promotion"] = on.astype(int)


def campaign(panel: Panel) -> None:
    """A category, which is blank or "none" on ordinary steps."""
    names = np.array(["leaflet", "display", "rival"], object)
    factors = np.array([panel.random.uniform(1.2, 1.5), panel.random.uniform(1.8, 2.6), panel.random.uniform(0.5, 0.8)])
    kind = _spells(panel, lambda shape: panel.random.integers(len(names), size=shape))
    on = _occasional(panel, 0.3)
    for number, series in enumerate(panel.split(len(names))):
        kind[series, panel.history :] = number
        panel.expect(names[number], series, on)
    panel.factor *= np.where(on, factors[kind], 1)
    panel.future["campaign"] = np.where(on, names[kind], None if panel.random.random() < 0.5 else "none")


def closure(panel: Panel) -> None:
    """A flag. Some series close in the horizon, and some reopen as it starts."""
    closed = _occasional(panel, 0.05)
    reopening = panel.claim()
    closed[reopening, panel.history - panel.random.integers(1, 4 * panel.grid.spell) :] = True
    closed[reopening, panel.history :] = False
    panel.factor *= ~closed
    name, flag = ("is_open", ~closed) if panel.random.random() < 0.5 else ("closed", closed)
    panel.future[name] = flag.astype(int)
    panel.expect("closed", steps=closed)
    panel.expect("reopened", reopening)


def _temperature(panel: Panel) -> np.ndarray:
    """One place's seasons and weather, with a stretch in the horizon that is warm or cold, but not unheard of."""
    memory = 0.7 ** (1 / panel.grid.per_day) if panel.grid.per_year > 52 else 0.2
    shocks = panel.random.normal(0, 4 * np.sqrt(1 - memory**2), len(panel.times))
    seasons = 12 - 8 * np.cos(2 * np.pi * (panel.times.day_of_year.to_numpy() - 20) / 365.25)
    temperature = seasons + lfilter([1], [1, -memory], shocks)
    past = temperature[: panel.history]
    planned = _planned(panel)
    temperature[planned] = np.quantile(past, panel.random.choice([0.05, 0.95]))
    temperature[panel.history :] = temperature[panel.history :].clip(*np.quantile(past, [0.04, 0.96]))
    panel.future["temperature"] = temperature.round(1)
    panel.expect("unusual weather", steps=planned)
    return temperature


def weather(panel: Panel) -> None:
    """Demand rises with warmth, or falls with it, or rises at both ends."""
    temperature = _temperature(panel)
    standard = (temperature - temperature.mean()) / temperature.std()
    response = [standard, -standard, np.hypot(standard, 0.5) - 1][panel.random.integers(3)]
    panel.factor *= np.exp(panel.random.uniform(0.12, 0.3) * response)


def idle_covariates(panel: Panel) -> None:
    """A flag, and a price and a temperature unless another mechanism brings them, that do nothing."""
    flag = _occasional(panel, 0.1)
    panel.future["newsletter"] = flag.astype(int)
    panel.expect("an idle flag", steps=flag)
    if "price" not in panel.future:
        _relative_prices(panel)
    if "temperature" not in panel.future:
        _temperature(panel)


# The calendar


def _holidays(country: str, years: range | list[int], pattern: str = "") -> pd.DatetimeIndex:
    named = holidays.country_holidays(country, years=years, language="en_US")
    return pd.to_datetime(sorted(day for day, name in named.items() if re.search(pattern, name)))


def any_day(random: np.random.Generator, grid: Grid, country: str) -> pd.Timestamp:
    return pd.Timestamp(random.choice(EVENT_YEARS), 1, 1) + pd.Timedelta(days=random.integers(365))


def _a_holiday(random: np.random.Generator, grid: Grid, country: str, pattern: str = "") -> pd.Timestamp:
    days = _holidays(country, list(EVENT_YEARS), pattern)
    if grid.frequency == "B":
        days = days[days.day_of_week < SATURDAY]
    return days[random.integers(len(days))]


def _a_feast(random: np.random.Generator, grid: Grid, country: str) -> pd.Timestamp:
    return _a_holiday(random, grid, country, FEASTS[country])


def _a_first_of_month(random: np.random.Generator, grid: Grid, country: str) -> pd.Timestamp:
    """The one after a leap day, a third of the time."""
    return pd.Timestamp("2024-03-01") if random.random() < 1 / 3 else any_day(random, grid, country).replace(day=1)


def _a_december_day(random: np.random.Generator, grid: Grid, country: str) -> pd.Timestamp:
    return pd.Timestamp(random.choice(EVENT_YEARS), 12, random.integers(5, 16))


def _on_holiday(panel: Panel, pattern: str = "") -> np.ndarray:
    """The share of each step that is a holiday. The forecast is told the country."""
    panel.keys["holidays"] = panel.country
    days = _holidays(panel.country, range(panel.times[0].year, panel.times[-1].year + 2), pattern)
    return panel.per_step(lambda each: each.isin(days))


def holiday(panel: Panel) -> None:
    on = _on_holiday(panel) > 0
    panel.factor *= np.where(on, panel.random.choice([0.2, 0.5, 0.7, 1.6]), 1)
    panel.expect("holidays", steps=on)


def holiday_as_rest_day(panel: Panel) -> None:
    """Offices: a holiday is like a weekend, so one at the weekend changes nothing, and nor does one at night."""
    on = _on_holiday(panel) > 0
    weekend = panel.times.day_of_week >= SATURDAY
    working_hours = (panel.times.hour >= 8) & (panel.times.hour < 18) if panel.grid.per_day > 1 else True
    rest = panel.random.uniform(0.25, 0.55) * panel.random.uniform(0.9, 1.1, (panel.count, 1))
    panel.profile = np.where(working_hours & ~weekend, 1, rest)
    panel.factor *= np.where(on, rest / panel.profile, 1)
    panel.expect("holidays in working time", steps=on & working_hours & ~weekend)
    panel.expect("holidays in time of rest", steps=on & ~(working_hours & ~weekend))


def holiday_mixed(panel: Panel) -> None:
    """Most series close or fall, and the others get busy or take no notice."""
    on = _on_holiday(panel) > 0
    few, *rest = panel.split(4)
    groups = {
        "holidays of most": (np.concatenate(rest), panel.random.choice([0, 0, 0.4])),
        "holidays of the few": (few, panel.random.choice([1, 1.5, 2])),
    }
    for label, (series, factor) in groups.items():
        panel.factor[series] *= np.where(on, factor, 1)
        panel.expect(label, series, on)


def moving_feast(panel: Panel) -> None:
    """One feast matters, and the country's other holidays do not."""
    on = _on_holiday(panel, FEASTS[panel.country]) > 0
    panel.factor *= np.where(on, panel.random.choice([0.3, 0.6, 1.8]), 1)
    panel.expect("the feast", steps=on)


def holiday_days(panel: Panel) -> None:
    """A week or month loses or gains by each day of a moving feast, or of any holiday, that it holds."""
    share = _on_holiday(panel, panel.random.choice(["", FEASTS[panel.country]]))
    panel.factor *= 1 + share * panel.random.choice([-1, -1, 2])
    panel.expect("steps with holidays", steps=share > 0)


def idle_holidays(panel: Panel) -> None:
    panel.expect("idle holidays", steps=_on_holiday(panel) > 0)


def _peak(panel: Panel, label: str, share: np.ndarray) -> None:
    panel.factor *= 1 + panel.random.uniform(0.5, 2) * share
    panel.expect(label, steps=share > 0)


def month_end(panel: Panel) -> None:
    """The last day of each month, or in business days the last of those."""
    _peak(panel, "the month's end", panel.times.shift(1).month != panel.times.month)


def month_start(panel: Panel) -> None:
    _peak(panel, "the month's start", panel.times.shift(-1).month != panel.times.month)


def december_rush(panel: Panel) -> None:
    """From the event's date to the 24th."""
    share = panel.per_step(lambda days: (days.month == 12) & (days.day >= panel.event.day) & (days.day <= 24))
    _peak(panel, "the rush", share)


def seasonal_item(panel: Panel) -> None:
    """Some series sell only in the same months of each year, which start or end in the horizon."""
    months = panel.random.integers(3, 7)
    first = panel.event.month - panel.random.choice([0, 0, months])
    share = panel.per_step(lambda days: (days.month - first) % 12 < months)
    series = panel.claim()
    panel.factor[series] *= share
    panel.drift[series] = 1  # a drift out of season could not be seen
    panel.expect("in season", series, share > 0)


def own_cycle(panel: Panel) -> None:
    """A bulk order every so many steps, which is not the season. It has come at least eight times."""
    periods = [period for period in (5, 9, 10, 11, 17, 28, 30, 42, 50, 100) if 8 * period < panel.history]
    period = panel.random.choice([period for period in periods if period > panel.grid.spell])
    due = panel.history + panel.random.integers(min(period, panel.horizon))
    on = (np.arange(len(panel.times)) - due) % period == 0
    series = panel.claim() if panel.random.random() < 0.5 else np.arange(panel.count)
    panel.factor[series] *= np.where(on, panel.random.uniform(2.5, 6), 1)
    panel.expect("the bulk order", series, on)


# Broken histories


def _spells_ago(panel: Panel, least: float, most: float) -> int:
    """A step between so many spells before the origin, and followed by at least four more."""
    steps = round(panel.random.uniform(least, most) * panel.grid.spell)
    return panel.history - max(steps, 4)


def signed(panel: Panel) -> None:
    """A net flow around zero, which no other mechanism moves."""
    series = panel.claim()[0]
    panel.signed[series] = panel.random.uniform(-0.3, 0.3)
    panel.expect("the signed series", [series])


def wrong_value(panel: Panel) -> None:
    """One recent value, perhaps the last, has its decimal point in the wrong place."""
    claimed = panel.claim()
    for series in claimed:
        age = panel.random.choice([1, panel.random.integers(1, 2 * panel.grid.spell)])
        panel.corruption[series, panel.history - age] *= panel.random.choice([10, 100, 0.01])
    panel.expect("after a wrong value", claimed)


def wrong_run(panel: Panel) -> None:
    claimed = panel.claim()
    factor = panel.random.choice([10, 100, 1000, 0.01])
    for series in claimed:
        end = _spells_ago(panel, 0, 2)
        panel.corruption[series, end - panel.random.integers(2, 6) : end] *= factor
    panel.expect("after wrong values", claimed)


def _ended(panel: Panel, label: str, factor: float) -> None:
    claimed = panel.claim()
    for series in claimed:
        end = _spells_ago(panel, 0.8, 2.5)
        length = round(panel.random.uniform(1, 5) * panel.grid.spell)
        panel.factor[series, end - length : end] *= factor
    panel.expect(label, claimed)


def slump(panel: Panel) -> None:
    _ended(panel, "after a slump", panel.random.uniform(0.2, 0.5))


def stock_out(panel: Panel) -> None:
    _ended(panel, "after a stock-out", 0)


def _lasting(panel: Panel, label: str, factor: float, least_spells: int) -> None:
    claimed = panel.claim()
    for series in claimed:
        panel.factor[series, _spells_ago(panel, least_spells, 6) :] *= factor
    panel.expect(label, claimed)


def shift(panel: Panel) -> None:
    _lasting(panel, "after a shift", panel.random.choice([0.35, 0.55, 1.7, 3]), least_spells=2)


def discontinued(panel: Panel) -> None:
    _lasting(panel, "discontinued", 0, least_spells=3)


def half_loaded(panel: Panel) -> None:
    panel.corruption[:, panel.history - 1] *= panel.random.uniform(0.25, 0.6)
    panel.expect("after a half-loaded step")


@dataclass(frozen=True)
class Mechanism:
    """Two of one `family` are never combined: they need different dates, or one makes the other ambiguous."""

    act: Callable[[Panel], None]
    grids: tuple[str, ...] = tuple(GRIDS)
    family: str | None = None
    years: float = 0  # the least history
    event: Callable[[np.random.Generator, Grid, str], pd.Timestamp] | None = None


_DAYS = ("daily", "business")
_PERIODS = ("weekly", "monthly")
_NOT_MINUTES = ("hourly", *_DAYS, *_PERIODS)
_ALL = [
    Mechanism(price, _NOT_MINUTES, "prices"),
    Mechanism(rare_prices, (*_DAYS, "weekly"), "prices", 2),
    Mechanism(inflation, (*_DAYS, "weekly"), "prices", 2),
    Mechanism(clearance, (*_DAYS, "weekly"), "prices", 2),
    Mechanism(empty_shelves, (*_DAYS, "weekly"), "prices", 2),
    Mechanism(discount, _NOT_MINUTES),
    Mechanism(promotion),
    Mechanism(campaign, _NOT_MINUTES),
    Mechanism(closure),
    Mechanism(weather),
    Mechanism(idle_covariates),
    Mechanism(holiday, ("hourly", *_DAYS), "calendar", 3, _a_holiday),
    Mechanism(holiday_as_rest_day, ("hourly", "daily"), "calendar", 3, _a_holiday),
    Mechanism(holiday_mixed, _DAYS, "calendar", 3, _a_holiday),
    Mechanism(moving_feast, ("daily",), "calendar", 4, _a_feast),
    Mechanism(holiday_days, _PERIODS, "calendar", 8, _a_feast),
    Mechanism(idle_holidays, (*_DAYS, *_PERIODS), "calendar", 1, _a_holiday),
    Mechanism(month_end, _DAYS, "calendar", 1, _a_first_of_month),
    Mechanism(month_start, _DAYS, "calendar", 1, _a_first_of_month),
    Mechanism(december_rush, (*_DAYS, "weekly"), "calendar", 4, _a_december_day),
    Mechanism(seasonal_item, ("daily", *_PERIODS), "calendar", 4, _a_first_of_month),
    Mechanism(own_cycle, ("hourly", *_DAYS, "weekly")),
    Mechanism(signed),
    Mechanism(wrong_value),
    Mechanism(wrong_run),
    Mechanism(slump, family="level"),
    Mechanism(shift, family="level"),
    Mechanism(stock_out, family="zeros"),
    Mechanism(discontinued, family="zeros"),
    Mechanism(half_loaded),
]
MECHANISMS = {mechanism.act.__name__: mechanism for mechanism in _ALL}
