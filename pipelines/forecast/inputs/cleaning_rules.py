"""The settings by which history is cleaned. They are stored with a forecaster, as they decide its forecast."""

from dataclasses import dataclass

from ...core.calendar import DAY, WEEK, YEAR, Calendar

MOST_STEPS = 16_200  # eight weeks of five minutes


@dataclass(frozen=True)
class CleaningRules:
    """Lengths are in steps. A change is a ratio, in either direction."""

    window: int  # that is judged at once; older history is cut into further windows
    season: int  # whose profile is no change of level; 1 if there is none
    long_season: int  # the week of data that is finer than a day; 0 if there is none
    memory: int  # the steps over which a level is measured; nothing to do with the base's memory
    settled: int  # for which a new level must have held
    year: int  # 0 if the window cannot hold one
    echoes: list[int]  # the lags at which the calendar brings things back
    least_change: float = 1.2  # of a stretch that has settled
    least_brief_change: float = 1.5  # of a shorter one that came back
    least_open_change: float = 2.0  # of a shorter one at the end, which may yet be the start of something
    clear: float = 5.5  # standard errors by which a change must stand out from the series' own movements
    scales_leaps: bool = True  # whether the whole history decides how it is scaled to a higher level

    @classmethod
    def of(cls, calendar: Calendar) -> "CleaningRules":
        season = calendar.seasons[0]
        if not calendar.has_dates:
            return cls(window=400, season=1, long_season=0, memory=12, settled=5, year=0, echoes=[])
        if calendar.duration < DAY:
            longest = calendar.seasons[-1]
            window = min(max(8 * longest, 400), MOST_STEPS)
            return cls(
                window=window,
                season=season,
                long_season=longest if longest > season else 0,
                memory=max(2 * season, 12),
                settled=max(2 * season, 5),
                year=0,
                echoes=[lag for lag in calendar.seasons if lag > 1],
            )
        year = round(YEAR / calendar.duration)
        if calendar.duration < WEEK:
            month = round(year / 12)
            echoes = [*range(month - 2, month + 2), *range(year - 2, year + 2)]
            return cls(3 * year + 25, season, 0, memory=21, settled=max(season, 5), year=year, echoes=echoes)
        if calendar.duration < 4 * WEEK:
            return cls(5 * year, season, 0, memory=8, settled=4, year=year, echoes=[year - 1, year, year + 1])
        return cls(160, season, 0, memory=6, settled=3, year=year * (year > 1), echoes=[year] * (year > 1))
