"""What imputation and detection share: both rebuild windows, and both write a row for every step."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ...models.spectrum import data_periods
from ..core.calendar import Calendar
from ..core.panel import Panel
from ..ingest.survey import Survey, series_name
from ..report.charts import Chart, Line, time_labels
from .config import TaskConfig
from .model import steps_for
from .reading import Input, series_of

SAMPLE_STEPS = 200_000
SAMPLE_SERIES = 1000
BATCH_STEPS = 3072
SHOWN_STEPS = 300
MOST_CHARTS = 6


def sample_and_settings(config: TaskConfig, data: Input, effort: float) -> tuple[Panel, dict[str, Any]]:
    """A sample, and settings that suit it. A window spans the strongest period four times, if the series allow."""
    steps = data.steps
    size = min(SAMPLE_SERIES, SAMPLE_STEPS * data.survey.series // steps)
    sample = data.sample(max(size, 24), len(config.data.targets), config.seed)
    strongest = max((period for period, _ in data_periods(series_of(sample), most=1)), default=1)
    length = max(8, min(int(np.clip(4 * strongest, 96, 384)), int(np.quantile(sample.lengths, 0.75))))
    return sample, {
        "context_length": length,
        "batch_size": int(np.clip(BATCH_STEPS // length, 8, 64)),
        "steps": steps_for(steps, effort),
    }


def step_columns(panel: Panel, survey: Survey, rows: np.ndarray) -> dict[str, pa.Array]:
    """The ids and times of some of the panel's rows."""
    series = np.repeat(np.arange(len(panel)), panel.lengths)[rows]
    ids = {name: column.take(series) for name, column in panel.ids.items()}
    return ids | {survey.time_column: times_of(panel.steps()[rows], survey.calendar)}


def times_of(steps: np.ndarray, calendar: Calendar) -> pa.Array:
    distinct, places = np.unique(steps, return_inverse=True)
    return calendar.times(distinct).take(places)


def chart_around(
    panel: Panel, series: int, place: int, target: str, note: str, lines: list[Line], calendar: Calendar
) -> Chart:
    """The stretch of one series' `lines` that lies around its step number `place`."""
    first = max(0, min(place - SHOWN_STEPS // 2, int(panel.lengths[series]) - SHOWN_STEPS))
    shown = [replace(line, values=line.values[first : first + SHOWN_STEPS]) for line in lines]
    labels = time_labels(calendar, panel.start[series] + first + np.arange(len(shown[0].values)))
    return Chart(f"{series_name(panel, series)[:200]} · {target}", note, labels, shown)
