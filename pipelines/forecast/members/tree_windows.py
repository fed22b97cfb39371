"""Windows of a panel as the trees' features want them: each target on its own, with the calendar as plain numbers."""

import numpy as np

from ....models.trees.features import Rows, TreeWindows, make_rows
from ...core.calendar import DAY
from ..adjustments.clock import dates_of, day_of_month, day_of_year, distinct_steps, month_length
from ..adjustments.normal import NormalPanel
from ..schema import Encoding, Schema

MOST_BESIDE = 12  # past covariates and targets whose newest values are features
MOST_KNOWN = 24


def tree_rows(
    panel: NormalPanel,
    schema: Schema,
    length: int,
    series: np.ndarray,
    origins: np.ndarray,
    target: np.ndarray,
    steps: np.ndarray,
) -> Rows:
    """For B windows of one `target` each, and B×K `steps`. Of targets and past covariates, it reads nothing later."""
    first, each, past = origins + 1 - length, np.arange(len(series)), len(schema.past)
    targets = panel.gather(panel.targets, series, first, length)
    covariates = panel.gather(panel.covariates, series, first, length + schema.horizon)
    known = list(schema.known.values())[-MOST_KNOWN:]
    recent = min(length, max(schema.season, 24))
    others = targets[:, -recent:] if len(schema.targets) > 1 else targets[:, -recent:, :0]
    beside = np.concatenate([_numbers(list(schema.past.values()), covariates[:, length - recent : length]), others], -1)
    constant = np.column_stack([target, _numbers(list(schema.static.values()), panel.static[series])])
    unscaled = [*_calendar(schema, origins[:, None] + steps), *constant.T[..., None]]
    windows = TreeWindows(
        context=targets[each, :, target],
        genuine=panel.gather(panel.weight, series, first, length)[each, :, target] > 0,
        steps=steps,
        known=_numbers(known, covariates[..., past + len(schema.known) - len(known) :]),
        is_state=[encoding.categories is not None or encoding.takes_few for encoding in known],
        beside=beside[..., :MOST_BESIDE],
        unscaled=np.stack(np.broadcast_arrays(steps, *unscaled)[1:], axis=-1),
    )
    return make_rows(windows, schema.calendar.seasons)


def _numbers(encodings: list[Encoding], values: np.ndarray) -> np.ndarray:
    """A category as its place among the known ones, and an amount standardised. A blank state is a state too."""
    numbers = np.empty((*values.shape[:-1], len(encodings)))
    for place, encoding in enumerate(encodings):
        column = values[..., place]
        if encoding.categories is None:
            scaled = (column - encoding.mean) / encoding.deviation
            numbers[..., place] = np.nan_to_num(scaled, nan=-99) if encoding.takes_few else scaled
        else:
            categories = np.array([*encoding.categories, np.inf])
            found = np.searchsorted(categories, column).clip(max=len(categories) - 1)
            numbers[..., place] = np.where(categories[found] == column, found, -1)
    return numbers


def _calendar(schema: Schema, steps: np.ndarray) -> list[np.ndarray]:
    calendar, (span, places) = schema.local_calendar, distinct_steps(steps)
    features = [calendar.phase(cycle, span) for cycle in schema.cycles if cycle in ("hour", "day", "week")]
    if "month" in schema.cycles or schema.has_a_year:
        dates = dates_of(calendar, span)
        if calendar.duration < 28 * DAY:
            features += [day_of_month(dates), month_length(dates) - day_of_month(dates)]
        features += [day_of_year(dates)] * schema.has_a_year
    return [feature[places] for feature in features]
