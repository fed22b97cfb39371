"""What there is to remark on single steps of one series: holidays, edits, repairs and anomalies, each with a text."""

import numpy as np
import pyarrow as pa

from ..core.calendar import DAY, Calendar, from_wall
from ..core.panel import Panel
from ..forecast.adjustments.normal import Normalised
from ..forecast.inputs.clock import dates_of
from ..forecast.inputs.holidays import days_by_holiday, place_of, years_of
from ..forecast.inputs.metrics import FAR, beyond, error_scale
from ..forecast.inputs.schema import Schema
from ..forecast.inputs.selling import is_on_sale
from ..ingest.grid_spec import GridSpec
from ..readers.cells.dates import NO_TIME
from .figures import is_edited

Events = list[tuple[int, str]]

MASKED = "A spike, or a passing stretch, which the forecast ignores"


def holidays(schema: Schema, panel: Panel | None, steps: np.ndarray) -> Events:
    place, calendar = schema.holidays, schema.calendar
    if isinstance(place, dict):
        place = place_of(panel.static[0, list(schema.static).index(place["column"])]) if panel else None
    if not place:
        return []
    days = dates_of(calendar, steps).astype(np.int64)
    return [
        (int(step), name)
        for name, its_days in days_by_holiday(place, *years_of(days)).items()  # named as the learnt effects are
        for day in its_days
        for step in steps[days == day if calendar.duration < 2 * DAY else steps == _step_of(day, calendar)]
    ]


def repairs(rows: pa.Table, panel: Panel, target: int, spec: GridSpec) -> Events:
    """What ingest did to the series' shelved `rows`."""
    data, time, steps = spec.scope.data, rows["time"].to_numpy(), np.arange(panel.start[0], panel.origin[0] + 1)
    values, present = (
        panel.gather(column[:, None], np.zeros(1, int), panel.start, len(steps)).ravel()
        for column in (panel.targets[:, target], panel.present.astype(float))
    )
    at = spec.calendar.bins(time[time != NO_TIME])
    masked = np.isin(steps, at[np.isinf(rows[f"v{target}"].to_numpy()[time != NO_TIME])])
    distinct, counts = np.unique(at, return_counts=True)
    found = {
        "No value": np.isnan(values) & ~masked & is_on_sale(panel, np.zeros(1, int), steps[None])[0],
        "An infinite or marked value, which was masked": masked,
        "No row, which was read as zero": (present == 0) & (values == 0),
        "Several rows, which were merged": np.isin(steps, distinct[counts > 1]) & (not data.aggregate),
    }
    return [(step, text) for text, chosen in found.items() for step in steps[chosen].tolist()]


def spikes(normal: Normalised, target: int) -> Events:
    """What the cleaning of history masked, and where it found a new level."""
    panel, cleaned = normal.panel, normal.cleaned
    texts = dict.fromkeys(panel.steps()[cleaned.masked[:, target]].tolist(), MASKED)
    if (0, target) in cleaned.shifts:
        texts[cleaned.shifts[0, target]] = "A new level, to which the forecast scales the history before it"
    steps = normal.clocks.absolute(np.zeros(1, int), np.array(list(texts), np.int64))
    return list(zip(steps.tolist(), texts.values(), strict=True))


def surprises(panel: Panel, target: int, season: int, at: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Events:
    """The values far outside the intervals that were forecast for the steps `at`."""
    actual = panel.gather(panel.targets, np.zeros(len(at), int), at, 1)[:, 0, target]
    is_bound = np.isin(at, panel.steps()[panel.is_out])
    actual = np.where(is_bound, np.maximum(actual, lower), actual)  # demand may well have been inside
    with np.errstate(divide="ignore", invalid="ignore"):
        far = beyond(actual, lower, upper, error_scale(panel, season)[0, target]) > FAR
    return [(step, "Far outside the interval that was forecast") for step in at[far].tolist()]


def edits(rows: pa.Table) -> Events:
    """From rows with the step `at` and its `reason`."""
    if "edited" in rows.column_names:  # a part that is not on sale has a row, but gets nothing of its total's edit
        rows = rows.filter(is_edited(rows["edited"].to_numpy(), rows["mean"].to_numpy()))
    pairs = sorted(set(zip(rows["at"].to_pylist(), rows["reason"].to_pylist(), strict=True)))
    return [(step, f"Edited: {reason}" if reason else "Edited") for step, reason in pairs]


def _step_of(day: int, calendar: Calendar) -> int:
    return int(calendar.bins(from_wall(np.array([day * DAY]), calendar.zone))[0])
