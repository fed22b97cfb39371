"""A panel as it would have been on ordinary days, and the way from forecasts of that back to the real days."""

from dataclasses import dataclass, field, fields, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from ...core.panel import Panel, offsets_of, ranges
from ..inputs.plans import completed
from ..inputs.schema import Schema
from ..inputs.selling import IS_INHERITED, is_inherited, with_inherited
from .cleaning import Cleaned, clean, steps_needed
from .effects import Effects, SeriesEffects
from .own_level import level_factors
from .points import Points
from .stockouts import stockout_window, with_demand
from .sun import Clocks, steps_to_tell

LEAST_TELLING = 0.25  # a value that effects have cut to less than this share says too little about the ordinary level
STAND_IN_REACH = 400  # steps that a closure may last


class Reading(Enum):
    """How a member reads history, and so what it forecasts."""

    ORDINARY = auto()  # cleaned, and with all effects taken out
    WITH_CURVES = auto()  # the same, but with the effects of known-future numbers left in
    RAW = auto()


@dataclass(frozen=True)
class NormalPanel(Panel):
    """What members read. Its steps are those of its `Clocks`, and with `holidays` a last covariate flags them."""

    weight: np.ndarray = field(kw_only=True)  # N×C: the factor that was divided out; 0 where a value was filled in
    spiked: np.ndarray | None = field(default=None, kw_only=True)  # the targets with their spikes, if those are common

    def ahead(self, series: np.ndarray, origins: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The B×S×C targets and weights at B×S `steps` after the origins, counted from 0."""
        places = np.arange(len(series))[:, None], steps
        targets = self.gather(self.targets, series, origins + 1, steps.max() + 1)
        return targets[places], self.gather(self.weight, series, origins + 1, steps.max() + 1)[places]


@dataclass(frozen=True)
class WayBack:
    """From some windows' forecasts of a normal panel to forecasts of the original. A field of None needs no step."""

    place: np.ndarray | None  # B×H: which local step of the horizon each step is
    factors: np.ndarray | None  # B×H×C
    amounts: np.ndarray | None = None  # B×H×C, added after the factors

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
        if self.amounts is not None:
            values = values - self._by_local_step(self.amounts, 0)
        if self.factors is not None:
            values = values / self._by_local_step(np.where(self.factors > 0, self.factors, 1), 1)
        return values

    def _by_local_step(self, by_step: np.ndarray, neutral: float) -> np.ndarray:
        if self.place is None:
            return by_step[..., None]
        moved = np.full(by_step.shape, float(neutral))
        moved[np.arange(len(by_step))[:, None], self.place] = by_step
        return moved[..., None]


@dataclass(frozen=True)
class Normalised:
    panel: NormalPanel
    given: Panel  # with demand in place of the sales that ran out
    original: Panel  # as given, but with what its plan lacks filled in
    schema: Schema
    effects: SeriesEffects
    cleaned: Cleaned
    clocks: Clocks

    @property
    def spikes(self) -> np.ndarray:
        """S×C counts of the values that were masked."""
        return self.panel.sum_by_series(self.cleaned.masked)

    @cached_property
    def raw(self) -> NormalPanel:
        """What the members read that want the history as it was: on the same steps, with nothing taken out.

        Only an incomplete last step is missing, since its values are not yet what they will be.
        """
        as_given = _as_normal(self.original, np.ones(self.original.targets.shape))
        panel = _on_local_steps(as_given, self.schema, self.clocks)
        if self.schema.incomplete:
            panel = replace(panel, targets=panel.targets.copy())
            panel.targets[_incomplete_cells(panel, self.original, self.schema)] = np.nan
        return panel

    @cached_property
    def with_curves(self) -> NormalPanel:
        """What the members read that learn the effects of numbers themselves."""
        curves = self.effects.curves()
        if not curves:
            return self.panel
        series = np.repeat(np.arange(len(self.panel)), self.panel.lengths)
        points = Points(self.original, self.schema, series, self.clocks.absolute(series, self.panel.steps()))
        factors = curves.factors(points)
        amounts = curves.amounts(points)
        targets = self.panel.targets * factors + (0 if amounts is None else amounts)
        return replace(self.panel, targets=targets, weight=self.panel.weight / factors)

    def read(self, reading: Reading) -> NormalPanel:
        if reading is Reading.RAW:
            return self.raw
        return self.with_curves if reading is Reading.WITH_CURVES else self.panel

    def as_ordinary(self, forecast: np.ndarray, reading: Reading, series: np.ndarray) -> np.ndarray:
        """From a forecast of these series, from their origins, that was made on this reading."""
        origins = self.original.origin[series]
        if reading is Reading.RAW:
            return self.way_back(series, origins).undo(forecast)
        curves = self.effects.curves()
        if reading is Reading.ORDINARY or not curves:
            return forecast
        curves_alone = replace(self, effects=curves, cleaned=Cleaned(self.cleaned.masked))
        return curves_alone.way_back(series, origins).undo(forecast)

    def way_back(self, series: np.ndarray, origins: np.ndarray) -> WayBack:
        season = self.schema.season
        ahead = np.arange(self.schema.horizon)
        steps = origins[:, None] + ahead + 1
        place = self.clocks.local(series[:, None], steps) - self.clocks.local(series, origins)[:, None] - 1
        place = np.where(place < len(ahead), place, place - season if season <= len(ahead) else ahead[-1]).clip(0)
        points = Points(self.original, self.schema, np.broadcast_to(series[:, None], steps.shape), steps)
        factors = self.effects.factors(points) if self.effects and len(series) else None
        amounts = self.effects.amounts(points)
        if self.cleaned.factors is not None and self.cleaned.amounts is not None:
            of_effects = 1.0 if factors is None else factors
            recurring = self.cleaned.amounts[series[:, None], place] * of_effects
            amounts = recurring if amounts is None else recurring + amounts
            factors = self.cleaned.factors[series[:, None], place] * of_effects
        return WayBack(place if (place != ahead).any() else None, factors, amounts)


def history_needed(schema: Schema, effects: Effects, context: int) -> int:
    """How many steps decide what the newest `context` steps of a normal panel hold."""
    clock_change = schema.season * (schema.local_calendar != schema.calendar)
    steps = max(steps_needed(schema.cleaning, context), context + effects.history, steps_to_tell(schema))
    if schema.stockout:
        steps += -steps % stockout_window(schema)
    return steps + clock_change


def normalise(panel: Panel, schema: Schema, effects: Effects, hidden: int = 0) -> Normalised:
    """The panel as members read it for a forecast from its origins.

    It is cleaned with hindsight, so a forecast from an earlier origin needs a panel that is rewound to it. The series'
    responses to effects are read from all but their newest `hidden` steps.
    """
    given = with_demand(with_inherited(panel, schema.season), schema)
    given = _at_own_level(given, schema, effects, hidden) if IS_INHERITED in given.carried else given
    panel = completed(given, len(schema.past), schema.horizon, schema.calendar)
    normal, of_series, clocks = without_effects(panel, schema, effects, hidden)
    incomplete = _incomplete_cells(normal, panel, schema)
    normal.targets[incomplete] = np.nan
    normal.weight[incomplete] = 0
    spiked = normal.targets.copy() if schema.has_spikes else None
    cleaned = clean(normal, normal.weight, schema.cleaning, schema.adjusts, schema.horizon, _moves(panel, schema))
    cleaned.masked[incomplete] = True
    unweighted = np.flatnonzero(normal.weight == 0)
    rows, targets = np.divmod(unweighted[np.isnan(normal.targets.take(unweighted))], len(schema.targets))
    normal.targets[rows, targets] = _stand_ins(normal, rows, targets, schema.season)
    if spiked is not None:
        is_spike = np.zeros(spiked.shape, bool)
        is_spike[rows, targets] = np.isfinite(spiked[rows, targets])
        normal = replace(normal, spiked=np.where(is_spike, spiked, normal.targets))
    normal = replace(normal, covariates=schema.shown(normal.covariates))
    return Normalised(normal, given, panel, schema, of_series, cleaned, clocks)


def without_effects(
    panel: Panel, schema: Schema, effects: Effects, hidden: int = 0
) -> tuple[NormalPanel, SeriesEffects, Clocks]:
    """A copy that is not cleaned yet. A value that effects have suppressed is missing, and has no weight."""
    panel = with_demand(panel, schema)
    clocks = Clocks.of(panel, schema)
    if not effects:
        ordinary = _as_normal(replace(panel, targets=panel.targets.copy()), np.ones(panel.targets.shape))
        return _on_local_steps(ordinary, schema, clocks), SeriesEffects(), clocks
    points = Points.of_rows(panel, schema)
    of_series = effects.of_series(points, hidden)
    weight = of_series.factors(points)
    telling = weight >= LEAST_TELLING
    amounts = of_series.amounts(points)
    values = panel.targets if amounts is None else panel.targets - amounts
    values = np.divide(values, weight, out=np.full(weight.shape, np.nan), where=telling)
    is_ahead = (points.steps > panel.origin[points.series])[:, None]
    weight = np.where(telling, weight, is_ahead * LEAST_TELLING)
    return _on_local_steps(_as_normal(replace(panel, targets=values), weight), schema, clocks), of_series, clocks


def _at_own_level(panel: Panel, schema: Schema, effects: Effects, hidden: int) -> Panel:
    rows = is_inherited(panel)
    has_own = panel.count(~rows & ~np.isnan(panel.targets).all(axis=1), panel.start, panel.origin) > 0
    series = np.flatnonzero(has_own & (panel.sum_by_series(rows) > 0))
    if not len(series):
        return panel
    factors = np.ones(panel.was_negative.shape)
    factors[series] = level_factors(without_effects(panel.take(series), schema, effects, hidden)[0], schema.season)
    return replace(panel, targets=panel.targets * np.where(rows[:, None], factors.repeat(panel.lengths, axis=0), 1))


def _incomplete_cells(panel: NormalPanel, original: Panel, schema: Schema) -> tuple[np.ndarray, np.ndarray]:
    """The rows and targets of the values at an incomplete last step."""
    cells = np.zeros((len(panel), len(schema.targets)), bool)
    place = panel.origin - panel.start
    for name, step in schema.incomplete.items():
        is_last = original.origin == step
        cells[:, schema.targets.index(name)] = is_last & (place >= 0) & (place < panel.lengths)
    series, targets = np.nonzero(cells)
    rows = panel.offsets[series] + place[series]
    has_value = np.isfinite(panel.targets[rows, targets])
    return rows[has_value], targets[has_value]


def _moves(panel: Panel, schema: Schema) -> np.ndarray:
    """S×C: the direction of tonight's shared move, for the series that are forecast from tonight's origin."""
    moves = np.zeros((len(panel), len(schema.targets)), np.int8)
    for name, (origin, direction) in schema.moves.items():
        moves[panel.origin == origin, schema.targets.index(name)] = direction
    return moves


def _as_normal(panel: Panel, weight: np.ndarray) -> NormalPanel:
    return NormalPanel(**{each.name: getattr(panel, each.name) for each in fields(Panel)}, weight=weight)


def _stand_ins(panel: Panel, rows: np.ndarray, targets: np.ndarray, season: int) -> np.ndarray:
    """For these cells: the latest value at the same place in the season, or failing that the latest of all."""
    first = panel.offsets[np.searchsorted(panel.offsets, rows, side="right") - 1]
    reach = np.minimum(rows - first, STAND_IN_REACH)
    found = np.full(len(rows), np.nan)
    for step in dict.fromkeys([season, 1]):
        lag = step
        waiting = np.arange(len(rows))
        while len(waiting := waiting[np.isnan(found[waiting]) & (lag <= reach[waiting])]):
            found[waiting] = panel.targets[rows[waiting] - lag, targets[waiting]]
            lag += step
    return found


def _on_local_steps(panel: NormalPanel, schema: Schema, clocks: Clocks) -> NormalPanel:
    """With holidays, the rows also reach the end of the horizon."""
    if not schema.holidays and schema.local_calendar == schema.calendar:
        return panel
    everyone = np.arange(len(panel))
    start = clocks.local(everyone, panel.start)
    origin = clocks.local(everyone, panel.origin)
    lengths = np.maximum(origin + schema.horizon + 1 - start, 0)
    series = np.repeat(everyone, lengths)
    points = Points(panel, schema, series, clocks.absolute(series, ranges(start, lengths)))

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
        carried=panel.carry(lambda rows: moved(rows, np.nan)),
        weight=moved(panel.weight, 1),
    )
