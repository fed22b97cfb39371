"""What a forecaster expects of a panel, and how it encodes covariates and the calendar."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...core.calendar import DAY, Calendar
from ...core.errors import InputError
from ...core.panel import Panel
from ...ingest.survey import Survey
from .cleaning_rules import CleaningRules
from .clock import dates_of, day_of_month, local_calendar, month_length
from .config import DIRECTIONS, Adjustments, ForecastConfig

MOST_CATEGORIES = 24  # per column that changes over time; rarer ones, like new ones, get no feature
MOST_STATIC_CATEGORIES = 256
MOST_AMOUNTS = 8
FEW_CHANGES = 24  # in a typical series' history, and
SELDOM = 0.25  # at no more than this share of its steps
NOT_POSITIVE = 0.002  # of a positive number's values may be wrong ones
LEAST_CYCLES = 1.75  # of a cycle that the history must hold for it to be a feature
NEARLY = 0.9  # a year
FARTHEST = 6  # deviations at which a number is clipped. A change needs a new setting
HOLIDAY = ""  # the flag's name among the known covariates; no column of a user's is nameless


@dataclass(frozen=True)
class Encoding:
    """One covariate: a number with its mean and deviation, or a category with the hashes of its known values."""

    mean: float = 0.0
    deviation: float = 1.0
    categories: list[float] | None = None
    has_blanks: bool = False  # for a number that is known ahead, being blank is then a feature of its own
    takes_few: bool = False  # values, so that each is a state rather than an amount
    changes_seldom: bool = False  # and is positive and known ahead, as a list price is

    @classmethod
    def learn(cls, values: np.ndarray, categorical: bool, most: int, blanks: bool = False) -> "Encoding":
        has_blanks = blanks and bool(np.isnan(values).any())
        values = values[~np.isnan(values)]
        if categorical:
            categories, counts = np.unique(values, return_counts=True)
            return cls(categories=sorted(categories[np.argsort(-counts, kind="stable")[:most]].tolist()))
        if not len(values):
            return cls(has_blanks=has_blanks, takes_few=True)
        return cls(
            float(values.mean()),
            float(values.std()) or 1.0,
            None,
            has_blanks,
            takes_few=len(np.unique(values)) <= MOST_AMOUNTS,
        )

    @property
    def width(self) -> int:
        """How many features a single value becomes."""
        return 1 + self.has_blanks if self.categories is None else len(self.categories)


@dataclass(frozen=True)
class Schema:
    targets: list[str]
    past: dict[str, Encoding]
    future: dict[str, Encoding]
    static: dict[str, Encoding]
    horizon: int
    quantiles: list[float]
    calendar: Calendar
    cycles: list[str]  # those of the calendar that the history repeats
    holidays: str | dict[str, str] | None  # as in the config
    importance: str | None  # as in the config
    has_a_year: bool  # of history, or nearly
    adjustments: dict[str, Any]  # that are made, by their keys in the config
    cleaning: CleaningRules
    flags_month_ends: bool  # if the month is among the cycles
    follows_local_clock: bool  # whether every day has the same steps for the members, even one on which clocks change
    effects: dict[str, dict[str, float | str]] = field(default_factory=dict)  # as in the config
    stockout: str | None = None  # as in the config
    has_spikes: bool = field(default=False, compare=False)  # so many that networks are shown them
    incomplete: dict[str, int] = field(default_factory=dict, compare=False)  # by target: tonight's half-loaded step
    moves: dict[str, list[int]] = field(default_factory=dict, compare=False)  # tonight's `shared_moves`
    signed: list[str] = field(default_factory=list, compare=False)  # the targets that can be negative in any series
    largest_orders: dict[str, float] = field(default_factory=dict, compare=False)  # by target: its `largest_order`
    sun_share: float = field(default=0.0, compare=False)  # of the series, whose day does not move with the clocks

    @classmethod
    def learn(cls, panel: Panel, config: ForecastConfig, survey: Survey) -> "Schema":
        """From the rows of `panel` up to its origins."""
        data = config.data
        calendar = survey.calendar
        has_happened = panel.steps() <= np.repeat(panel.origin, panel.lengths)
        covariates = panel.covariates[panel.present & has_happened]

        def learn(names: list[str], columns: np.ndarray, most: int = MOST_CATEGORIES) -> dict[str, Encoding]:
            return {
                name: Encoding.learn(columns[:, i], name in survey.categorical, most, name in data.future)
                for i, name in enumerate(names)
            }

        if config.holidays and not calendar.has_dates:
            raise InputError("The times are a count, so they have no holidays. Remove `holidays`.")
        future = learn(data.future, covariates[:, len(data.past) :])
        series = np.repeat(np.arange(len(panel)), panel.lengths)[panel.present & has_happened]
        for place, (name, encoding) in enumerate(future.items(), len(data.past)):
            if config.adjustments.effects and encoding.categories is None:
                future[name] = replace(encoding, changes_seldom=_changes_seldom(covariates[:, place], series))
        _check_effects(config, survey, covariates[:, len(data.past) :])
        span = np.median(panel.origin - panel.start + 1)
        return cls(
            targets=data.targets,
            past=learn(data.past, covariates),
            future=future,
            static=learn(data.static, panel.static, MOST_STATIC_CATEGORIES),
            horizon=config.horizon,
            quantiles=config.quantiles,
            calendar=calendar,
            cycles=[name for name, length in calendar.cycles.items() if span >= LEAST_CYCLES * length],
            holidays=_holidays(config),
            has_a_year=bool(span >= NEARLY * calendar.cycles.get("year", np.inf)),
            adjustments=config.adjustments.model_dump(),
            importance=config.importance,
            cleaning=CleaningRules.of(calendar),
            flags_month_ends=calendar.duration < 2 * DAY,
            follows_local_clock=True,
            effects=config.effects,
            stockout=data.stockout,
        )

    @property
    def adjusts(self) -> Adjustments:
        """Which adjustments are switched on."""
        return Adjustments(**self.adjustments)

    @property
    def levels(self) -> list[float]:
        """The quantiles that are modelled: the user's, the 80% interval, the median, and the mirror of each."""
        asked = [*self.quantiles, 0.1, 0.5]
        return sorted({round(level, 9) for quantile in asked for level in (quantile, 1 - quantile)})

    def place(self, quantile: float) -> int:
        return self.levels.index(round(quantile, 9))

    @property
    def season(self) -> int:
        return self.calendar.seasons[0]

    @property
    def known(self) -> dict[str, Encoding]:
        """The covariates that members know ahead."""
        return self.future | ({HOLIDAY: Encoding(categories=[1.0])} if self.holidays else {})

    def stated(self, target: int) -> dict[str, float | str]:
        """What the config says of each known-future column's effect on a target."""
        return self.effects.get(self.targets[target], {})

    @property
    def withheld(self) -> list[str]:
        """The known-future numbers that act through their curves alone.

        A member counts rows, and so would make much of a few changes. Nor would it keep to what the user has stated.
        """
        stated = set().union(*self.effects.values())
        return [column for column, encoding in self.future.items() if encoding.changes_seldom or column in stated]

    def shown(self, covariates: np.ndarray) -> np.ndarray:
        """N×· covariates as members read them: those that are withheld are constant, but for their blanks."""
        if self.withheld:
            covariates = covariates.copy()
        for column in self.withheld:
            values = covariates[:, len(self.past) + list(self.future).index(column)]
            values[~np.isnan(values)] = self.future[column].mean
        return covariates

    @property
    def encodings(self) -> dict[str, Encoding]:
        return self.past | self.future | self.static

    @property
    def categorical(self) -> set[str]:
        return {name for name, each in self.encodings.items() if each.categories is not None}

    @property
    def local_calendar(self) -> Calendar:
        """That of the steps which members see."""
        return local_calendar(self.calendar) if self.follows_local_clock else self.calendar

    def calendar_features(self, steps: np.ndarray) -> np.ndarray:
        """T local steps to T×K: two harmonics of each cycle, and flags for a month's first and last day."""
        waves = []
        for cycle in self.cycles:
            angle = 2 * np.pi * self.local_calendar.phase(cycle, steps)
            waves += [np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)]
        if "month" in self.cycles and self.flags_month_ends:
            dates = dates_of(self.local_calendar, steps)
            waves += [day_of_month(dates) == 1, day_of_month(dates) == month_length(dates)]
        return np.array(waves, np.float32).reshape(len(waves), len(steps)).T.copy()

    def mismatch(self, config: ForecastConfig, survey: Survey) -> str | None:
        """Why a forecaster with this schema cannot serve this config and input, if it cannot."""
        pairs = {
            "data.targets": (self.targets, config.data.targets),
            "data.past": (list(self.past), config.data.past),
            "data.future": (list(self.future), config.data.future),
            "data.static": (list(self.static), config.data.static),
            "horizon": (self.horizon, config.horizon),
            "quantiles": (self.quantiles, config.quantiles),
            "holidays": (self.holidays, _holidays(config)),
            "effects": (self.effects, config.effects),
        }
        for key, (trained, asked) in pairs.items():
            if trained != asked:
                return f"it was trained with {key} {trained}, and the config has {asked}"
        for name, encoding in self.encodings.items():
            if (encoding.categories is not None) != (name in survey.categorical):
                return f"`{name}` has changed between numbers and categories since it was trained"
        calendar = survey.calendar
        if not self.calendar.same_grid(calendar):
            return f"it was trained on another time grid ({self.calendar.frequency}; the data has {calendar.frequency})"
        return None

    def covers(self, other: "Schema") -> bool:
        """Whether weights learnt under this schema can go on learning where `other` was learnt."""
        if any(getattr(self, name) != getattr(other, name) for name in ("cycles", "has_a_year", "adjusts", "stockout")):
            return False
        return all(
            set(encoding.categories or ()) <= set(self.encodings[name].categories or ())
            and encoding.has_blanks <= self.encodings[name].has_blanks
            and encoding.changes_seldom == self.encodings[name].changes_seldom
            for name, encoding in other.encodings.items()
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Schema":
        encodings = {}
        for role in ("past", "future", "static"):
            encodings[role] = {name: Encoding(**encoding) for name, encoding in stored[role].items()}
        calendar = Calendar(**stored["calendar"])
        cleaning = CleaningRules(**stored["cleaning"])
        fields: dict[str, Any] = stored | encodings | {"calendar": calendar, "cleaning": cleaning}
        return cls(**fields)


def is_positive(values: np.ndarray) -> bool:
    return bool(np.count_nonzero(values <= 0) < NOT_POSITIVE * np.count_nonzero(~np.isnan(values)))


def _changes_seldom(values: np.ndarray, series: np.ndarray) -> bool:
    """From the values of some rows in order, and the series of each."""
    if not is_positive(values):
        return False
    series = series[~np.isnan(values)]
    is_change = (np.diff(values[~np.isnan(values)]) != 0) & (np.diff(series) == 0)
    steps = np.bincount(series)
    changes = np.bincount(series[1:], is_change, len(steps))
    is_seldom = changes <= np.minimum(FEW_CHANGES, SELDOM * steps)
    return bool(is_seldom[steps > 0].mean() > 0.5)


def _check_effects(config: ForecastConfig, survey: Survey, future: np.ndarray) -> None:
    """Refuse a statement that cannot hold for these N×· known-future values."""
    for target, by_column in config.effects.items():
        for column, stated in by_column.items():
            key = f"`effects.{target}.{column}`"
            if column in survey.categorical:
                raise InputError(f"{key} is stated, and `{column}` holds categories, which have no order. Remove it.")
            if stated in DIRECTIONS:
                continue
            if stated in survey.categorical:
                raise InputError(f"{key} is `{stated}`, which holds categories. Name a column of numbers.")
            if not is_positive(future[:, config.data.future.index(column)]):
                raise InputError(
                    f"{key} is an elasticity, which needs values above 0, and `{column}` has others. "
                    "Leave those blank, or write `falls` or `rises`."
                )


def _holidays(config: ForecastConfig) -> str | dict[str, str] | None:
    return config.model_dump(include={"holidays"})["holidays"]
