"""What the driver knows of a panel: ingest's survey, a sample of the series, and the counts of their statuses."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...core.calendar import Calendar
from ...core.errors import InputError
from ...core.limits import require_within
from ...core.panel import Panel
from ...ingest.sample import Sampler, join_samples
from ...ingest.survey import Survey, series_name
from .config import ForecastConfig, HolidayColumn
from .holidays import place_of
from .leads import check_leads, leads_warning, without_lead
from .periods import check_periods
from .status import LONG_ENDED, NEVER, NEW, REASONS, SILENT, SKIPPED, UNPLANNED, triage

BACKTEST_POINTS = 250_000
LEAST_SERIES = 8
MOST_SERIES = 5_000
LEAST_HISTORY = 1200  # steps of each series in the sample
LEAST_HORIZONS = 6
MOST_CELLS = 6_000_000
EXAMPLES = 3


class MostSkipped(InputError):
    """Most series would get no forecast."""


@dataclass(frozen=True)
class StatusCounts:
    reasons: Counter[str]  # targets of series by reason; the empty one is `ok`
    skipped: Counter[str]  # series with no target left, by reason
    named: list[tuple[int, str, str]]  # the key, reason and name of a few
    placeless: list[str]  # a few series whose column of holidays names no country
    placed: int  # how many name one
    longest_wait: int  # the most steps that a series which looks new has had without a value
    leadless: int  # series whose lead time cannot be summed
    leadless_names: list[str]  # of a few

    def examples(self, reason: str) -> list[str]:
        return [name for _, why, name in sorted(self.named) if why == reason][:EXAMPLES]

    def warnings(self, config: ForecastConfig) -> list[str]:
        warnings = []
        if names := [name for reason in UNPLANNED for name in self.examples(reason)]:
            warnings.append(
                f"Known-future values are missing over the horizon for {'; '.join(names)}, so usual ones stand in at "
                f"those steps. Add their {', '.join(config.data.future[:5])} in rows after the origin, with empty "
                "targets."
            )
        if self.placeless:
            warnings.append(
                f"The column of `holidays` names no country for {'; '.join(self.placeless)}. Such series get no "
                "holidays. Write ISO 3166 codes in it, such as DE or DE-BY."
            )
        if self.leadless:
            warnings.append(leads_warning(self.leadless, self.leadless_names, config))
        return warnings


def count_statuses(block: Panel, config: ForecastConfig, calendar: Calendar) -> StatusCounts:
    targets = config.data.targets
    status, reasons = triage(block, config, calendar)
    codes = reasons.indices.to_numpy().reshape(status.shape)
    named = []
    for code, reason in enumerate(REASONS):
        if not reason:
            continue
        for series in np.flatnonzero((codes == code).any(axis=1))[:EXAMPLES]:
            target = targets[(codes[series] == code).argmax()]
            named.append((int(block.key[series]), reason, f"{series_name(block, series)} ({target})"))
    dead = ((status == SKIPPED) & (codes != list(REASONS).index(LONG_ENDED))).all(axis=1)
    silent = int((dead & (codes == list(REASONS).index(SILENT)).any(axis=1)).sum())
    counts = np.bincount(codes.ravel(), minlength=len(REASONS)).tolist()
    skipped = Counter({SILENT: silent, NEVER: int(dead.sum()) - silent})
    is_new = (codes == list(REASONS).index(NEW)).any(axis=1)
    wait = int((block.origin - block.start + 1)[is_new].max(initial=0))
    has_place = _has_place(block, config)
    leadless, leadless_names = without_lead(block, config, EXAMPLES)
    return StatusCounts(
        reasons=Counter(dict(zip(REASONS, counts, strict=True))),
        skipped=skipped,
        named=named,
        placeless=[series_name(block, series) for series in np.flatnonzero(~has_place)[:EXAMPLES]],
        placed=int(has_place.sum()),
        longest_wait=wait,
        leadless=leadless,
        leadless_names=leadless_names,
    )


def join_status_counts(parts: Sequence[StatusCounts], config: ForecastConfig, survey: Survey) -> StatusCounts:
    """The counts of all blocks, or an error if most series get no forecast or none gets its holidays."""
    skipped = sum((part.skipped for part in parts), Counter())
    reasons = sum((part.reasons for part in parts), Counter())
    _require_most(skipped, survey.series - reasons[LONG_ENDED] // len(config.data.targets), config, survey)
    placeless = sorted(name for part in parts for name in part.placeless)
    placed = sum(part.placed for part in parts)
    if placeless and not placed:
        raise InputError(
            f"The column of `holidays` names no country for any series, such as {placeless[0]}. "
            "Write ISO 3166 codes in it, such as DE or DE-BY, or remove `holidays`."
        )
    leadless = sum(part.leadless for part in parts)
    leadless_names = sorted(name for part in parts for name in part.leadless_names)[:EXAMPLES]
    check_leads(leadless, leadless_names, config, survey)
    return StatusCounts(
        reasons=reasons,
        skipped=skipped,
        named=[example for part in parts for example in part.named],
        placeless=placeless[:EXAMPLES],
        placed=placed,
        longest_wait=max(part.longest_wait for part in parts),
        leadless=leadless,
        leadless_names=leadless_names,
    )


def check_paths(config: ForecastConfig, series: int, *, in_memory: int) -> None:
    """A night holds the paths of one series at once, or more if they are few. Python holds those of all."""
    rows = (config.paths or 0) * config.horizon * len(config.data.targets)
    remedy = "Lower `paths`. The quantiles of `cumulative`, `periods` and `totals` need no paths."
    require_within("rows of paths", rows * series, remedy)
    require_within("rows of paths in one table in memory", rows * in_memory, remedy)


def _has_place(block: Panel, config: ForecastConfig) -> np.ndarray:
    """S: false where a column of holidays names no country."""
    if not isinstance(config.holidays, HolidayColumn):
        return np.ones(len(block), bool)
    places = block.static[:, config.data.static.index(config.holidays.column)]
    return np.isin(places, [value for value in np.unique(places) if place_of(value)])


def _require_most(skipped: Counter[str], series: int, config: ForecastConfig, survey: Survey) -> None:
    if 2 * skipped.total() <= series:
        return
    if skipped[NEVER] > skipped[SILENT]:
        cause = f"they have no value of {', '.join(config.data.targets[:5])}. Check `data.targets`, or leave them out."
    else:
        cause = (
            f"they have no observation in the {config.scope.silence_limit(survey.calendar)} steps up to the origin, "
            f"{survey.calendar.label(survey.origin)}. "
            "If the series end at different times, set `origin: per_series`. "
            "If no row means zero, set `data.absent: zero`. If data is late, wait for it or give an earlier --as-of."
        )
    raise MostSkipped(f"{skipped.total():,} of {series:,} series would be skipped: {cause}")


Look = Callable[[Panel], tuple[Panel, StatusCounts]]


@dataclass(frozen=True)
class Overview:
    survey: Survey
    sample: Panel
    status_counts: StatusCounts

    def warnings(self, config: ForecastConfig) -> list[str]:
        return [*self.survey.warnings, *self.status_counts.warnings(config)]


def overview_of(panel: Panel, config: ForecastConfig, survey: Survey) -> Overview:
    """Of a panel that is in memory."""
    return take_overview(panel.at_each_block, config, survey)


def take_overview(
    at_each_block: Callable[[Look], list[tuple[Panel, StatusCounts]]], config: ForecastConfig, survey: Survey
) -> Overview:
    """`at_each_block` applies a function to every block, wherever those lie."""
    data = config.data
    calendar = survey.calendar
    check_periods(config.periods, calendar)
    check_paths(config, survey.series, in_memory=1)
    affordable = BACKTEST_POINTS // (config.horizon * len(data.targets))
    size = min(survey.series, int(np.clip(affordable, LEAST_SERIES, MOST_SERIES)))
    columns = len(data.values) - len(data.static)
    history = max(MOST_CELLS // (size * columns), LEAST_HISTORY, LEAST_HORIZONS * config.horizon)
    sampler = Sampler.of(size, survey.series, history, config.seed)
    parts = at_each_block(lambda block: (sampler.draw(block), count_statuses(block, config, calendar)))
    status_counts = join_status_counts([status_counts for _, status_counts in parts], config, survey)
    return Overview(survey, join_samples([sample for sample, _ in parts]), status_counts)
