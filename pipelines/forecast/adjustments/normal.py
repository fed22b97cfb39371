"""A panel as it would have been on ordinary days, and the way from forecasts of that back to the real days."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from ...core.panel import Panel, offsets_of, ranges
from ..inputs.clock import from_local, to_local
from ..inputs.schema import Schema
from .effects import Effects, SeriesEffects
from .points import Points
from .shifts import follow_shifts, shift_history
from .spikes import LONGEST_LAG, RECENT, find_spikes, recurring_lags

LEAST_TELLING = 0.25  # a value that effects have cut to less than this share says too little about the ordinary level
LONGEST_CLOSURE = 400  # steps over which the last open one stands in


@dataclass(frozen=True)
class NormalPanel(Panel):
    """What members read. Its steps follow the local clock, and with `holidays` a last covariate flags them."""

    weight: np.ndarray = field(kw_only=True)  # N×C: the factor that was divided out; 0 where a value was filled in


@dataclass(frozen=True)
class WayBack:
    """From some windows' forecasts of a normal panel to forecasts of the original. A field of None needs no step."""

    place: np.ndarray | None  # B×H: which local step of the horizon each step is
    factors: np.ndarray | None  # B×H×C
    amounts: np.ndarray | None = None  # B×H×C, added to signed series

    def apply(self, values: np.ndarray) -> np.ndarray:
        """To B×H×C×· values."""
        if self.place is not None:
            values = values[np.arange(len(values))[:, None], self.place]
        if self.factors is not None:
            values = np.where(self.factors[..., None] > 0, values * self.factors[..., None], 0)
        return values if self.amounts is None else values + self.amounts[..., None]

    def undo(self, values: np.ndarray) -> np.ndarray:
        """A forecast of the real days, by local steps, as the one of ordinary days that `apply` turns back into it.

        A closed step stays as it is, since `apply` makes it zero anyway.
        """
        if self.factors is None:
            return values
        if self.amounts is not None:
            values = values - self._by_local_step(self.amounts, 0)
        return values / self._by_local_step(np.where(self.factors > 0, self.factors, 1), 1)

    def _by_local_step(self, by_step: np.ndarray, neutral: float) -> np.ndarray:
        """B×H×C×1 from B×H×C."""
        if self.place is None:
            return by_step[..., None]
        moved = np.full(by_step.shape, neutral, float)
        moved[np.arange(len(by_step))[:, None], self.place] = by_step
        return moved[..., None]


@dataclass(frozen=True)
class Normalised:
    panel: NormalPanel
    original: Panel
    schema: Schema
    effects: SeriesEffects
    spikes: np.ndarray  # S×C counts

    @cached_property
    def raw(self) -> NormalPanel:
        """What the members read that want the history as it was: on the same steps, with nothing taken out."""
        panel = _as_normal(self.original, np.ones(self.original.targets.shape))
        return panel if self.schema.is_format_1 else _on_local_steps(panel, self.schema)

    def local(self, origins: np.ndarray) -> np.ndarray:
        """Origins of the original panel as those of the normal one."""
        return origins if self.schema.is_format_1 else to_local(self.schema.calendar, origins)

    def way_back(self, series: np.ndarray, origins: np.ndarray, unplanned: np.ndarray | None = None) -> WayBack:
        steps, season = origins[:, None] + np.arange(1, self.schema.horizon + 1), self.schema.season
        ahead, place = np.arange(self.schema.horizon), self.local(steps) - self.local(origins)[:, None] - 1
        place = np.where(place < len(ahead), place, place - season if season <= len(ahead) else ahead[-1]).clip(0)
        points = Points(self.original, self.schema, np.broadcast_to(series[:, None], steps.shape), steps, unplanned)
        factors = self.effects.factors(points) if self.effects and len(series) else None
        return WayBack(place if (place != ahead).any() else None, factors, self.effects.amounts(points))


def history_needed(schema: Schema, effects: Effects, context: int) -> int:
    """How many steps decide what the newest `context` steps of a normal panel hold."""
    reach = max(RECENT, min(schema.season, LONGEST_LAG), *recurring_lags(schema.calendar, schema.cycles))
    return max(context, shift_history(schema.season)) + reach + schema.season + effects.history


def normalise(panel: Panel, schema: Schema, effects: Effects, hidden: int = 0) -> Normalised:
    """No row of the result depends on a later target, except that series' shifts and responses to effects are read from
    all but their newest `hidden` steps."""
    if schema.is_format_1:
        normal = _as_normal(panel, np.broadcast_to(1.0, panel.targets.shape))
        return Normalised(normal, panel, schema, SeriesEffects(), np.zeros(panel.was_negative.shape, np.int64))
    of_series, weight, values = SeriesEffects(), np.ones(panel.targets.shape), panel.targets.copy()
    eventful = suppressed = np.zeros(values.shape, bool)
    if effects:
        points = Points.of_rows(panel, schema)
        of_series = effects.of_series(points, hidden)
        weight = of_series.factors(points)
        telling, eventful = weight >= LEAST_TELLING, np.abs(weight - 1) > 0.2
        amounts = of_series.amounts(points)
        values = values if amounts is None else values - amounts
        values = np.divide(values, weight, out=np.full(weight.shape, np.nan), where=telling)
        suppressed = ~telling & (points.steps <= panel.origin[points.series])[:, None]
    ordinary = replace(panel, targets=values)
    spikes = np.zeros(values.shape, bool)
    if schema.adjusts.cleaning:
        spikes = find_spikes(ordinary, schema.season, recurring_lags(schema.calendar, schema.cycles), eventful)
    rows, targets = np.divmod(np.flatnonzero(spikes | suppressed), values.shape[1])
    values[rows, targets], weight[rows, targets] = np.nan, 0
    if schema.adjusts.cleaning:
        follow_shifts(ordinary, schema.season, hidden)
    values[rows, targets] = _stand_ins(ordinary, rows, targets, schema.season)
    normal = _on_local_steps(_as_normal(ordinary, weight), schema)
    return Normalised(normal, panel, schema, of_series, panel.sum_by_series(spikes))


def _as_normal(panel: Panel, weight: np.ndarray) -> NormalPanel:
    return NormalPanel(**{each.name: getattr(panel, each.name) for each in fields(Panel)}, weight=weight)


def _stand_ins(panel: Panel, rows: np.ndarray, targets: np.ndarray, season: int) -> np.ndarray:
    """For these cells: the latest value at the same place in the season, or failing that the latest of all."""
    first = panel.offsets[np.searchsorted(panel.offsets, rows, side="right") - 1]
    reach, found = np.minimum(rows - first, LONGEST_CLOSURE), np.full(len(rows), np.nan)
    for step in dict.fromkeys([season, 1]):
        lag, waiting = step, np.arange(len(rows))
        while len(waiting := waiting[np.isnan(found[waiting]) & (lag <= reach[waiting])]):
            found[waiting] = panel.targets[rows[waiting] - lag, targets[waiting]]
            lag += step
    return found


def _on_local_steps(panel: NormalPanel, schema: Schema) -> NormalPanel:
    """With holidays, the rows also reach the end of the horizon."""
    calendar = schema.calendar
    if not schema.holidays and schema.local_calendar == calendar:
        return panel
    start, origin = to_local(calendar, panel.start), to_local(calendar, panel.origin)
    lengths = np.maximum(origin + schema.horizon + 1 - start, 0)
    series = np.repeat(np.arange(len(panel)), lengths)
    points = Points(panel, schema, series, from_local(calendar, ranges(start, lengths)))

    def moved(rows: np.ndarray, outside: float) -> np.ndarray:
        return np.concatenate([rows, np.full((1, *rows.shape[1:]), outside, rows.dtype)])[points.rows]

    flags = [points.is_holiday[:, None]] if schema.holidays else []
    return replace(
        panel,
        start=start,
        origin=origin,
        offsets=offsets_of(lengths),
        targets=moved(panel.targets, np.nan),
        covariates=np.concatenate([moved(panel.covariates, np.nan), *flags], axis=1),
        present=moved(panel.present, False),
        weight=moved(panel.weight, 1),
    )
