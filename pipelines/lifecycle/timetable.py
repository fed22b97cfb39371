"""When a cron expression is due in a time zone."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from croniter import CroniterError, croniter

from ..core.config import ScheduleConfig
from ..core.errors import InputError

LARGEST_CLOCK_CHANGE = timedelta(hours=2)


class Timetable:
    """Each wall-clock time is due once: the first time if clocks repeat it, after the jump if they skip it."""

    def __init__(self, schedule: ScheduleConfig) -> None:
        self.cron = schedule.cron
        try:
            self.zone = ZoneInfo(schedule.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise InputError(
                f"`schedule.timezone` is `{schedule.timezone}`, which is no time zone. Write one like Europe/Berlin."
            ) from None
        try:
            self.next_due(datetime.now(UTC))
        except CroniterError:
            raise InputError(
                f"`schedule.cron` is `{self.cron}`, which is never due. "
                'Write minute, hour, day, month and weekday, such as "0 2 * * *" for 02:00 every night.'
            ) from None

    def last_due(self, now: datetime) -> datetime:
        times = croniter(self.cron, self._wall_clock(now) + LARGEST_CLOCK_CHANGE)
        while (due := self._instant(times.get_prev(datetime))) > now:
            pass
        return due

    def next_due(self, now: datetime) -> datetime:
        times = croniter(self.cron, self._wall_clock(now) - LARGEST_CLOCK_CHANGE)
        while (due := self._instant(times.get_next(datetime))) <= now:
            pass
        return due

    def show(self, instant: datetime) -> str:
        return f"{instant.astimezone(self.zone):%Y-%m-%d %H:%M %Z}"

    def _wall_clock(self, instant: datetime) -> datetime:
        return instant.astimezone(self.zone).replace(tzinfo=None)

    def _instant(self, wall_clock: datetime) -> datetime:
        return wall_clock.replace(tzinfo=self.zone, fold=0).astimezone(UTC)
