"""A panel as it would have been on ordinary days, and the way from forecasts of that back to the real days."""

from dataclasses import dataclass, field, fields, replace

import numpy as np

from ...core.panel import Panel, offsets_of, ranges
from ..schema import Schema
from .clock import from_local, to_local
from .effects import Effect, Points
from .shifts import follow_shifts, shift_history
from .spikes import LONGEST_LAG, RECENT, find_spikes, recurring_lags

LEAST_TELLING = 0.25  # a value that effects have cut to less than this share says too little about the ordinary level
SERIES_SPREAD = 0.4  # how far series are expected to differ in their response to an effect, as a share of it
EFFECT_HISTORY = 400  # steps that show a series' own response, and that a closure may last


@dataclass(frozen=True)
class NormalPanel(Panel):
    """What members read. Its steps follow the local clock, and with `holidays` a last covariate flags them."""

    weight: np.ndarray = field(kw_only=True)  # N×C: the factor that was divided out; 0 where a value was filled in


@dataclass(frozen=True)
class WayBack:
    """From some windows' forecasts of a normal panel to forecasts of the original. A field of None needs no step."""

    place: np.ndarray | None  # B×H: which local step of the horizon each step is
    factors: np.ndarray | None  # B×H×C

    def apply(self, values: np.ndarray) -> np.ndarray:
        """To B×H×C×· values."""
        if self.place is not None:
            values = values[np.arange(len(values))[:, None], self.place]
        if self.factors is not None:
            values = np.where(self.factors[..., None] > 0, values * self.factors[..., None], 0)
        return values


@dataclass(frozen=True)
class Normalised:
    panel: NormalPanel
    original: Panel
    schema: Schema
    effects: list[Effect]
    responses: list[np.ndarray]  # for each effect, the S powers to which the series raise its factors
    spikes: np.ndarray  # S×C counts

    def local(self, origins: np.ndarray) -> np.ndarray:
        """Origins of the original panel as those of the normal one."""
        return origins if self.schema.is_format_1 else to_local(self.schema.calendar, origins)

    def way_back(self, series: np.ndarray, origins: np.ndarray, unplanned: np.ndarray | None = None) -> WayBack:
        steps, season = origins[:, None] + np.arange(1, self.schema.horizon + 1), self.schema.season
        ahead, place = np.arange(self.schema.horizon), self.local(steps) - self.local(origins)[:, None] - 1
        place = np.where(place < len(ahead), place, place - season if season <= len(ahead) else ahead[-1]).clip(0)
        points = Points(self.original, self.schema, np.broadcast_to(series[:, None], steps.shape), steps, unplanned)
        factors = _product(self.effects, self.responses, points) if self.effects and len(series) else None
        return WayBack(place if (place != ahead).any() else None, factors)


def history_needed(schema: Schema, effects: list[Effect], context: int) -> int:
    """How many steps decide what the newest `context` steps of a normal panel hold."""
    reach = max(RECENT, min(schema.season, LONGEST_LAG), *recurring_lags(schema.calendar, schema.cycles))
    return max(context, shift_history(schema.season)) + reach + schema.season + EFFECT_HISTORY * bool(effects)


def normalise(panel: Panel, schema: Schema, effects: list[Effect], hidden: int = 0) -> Normalised:
    """No row of the result depends on a later target, except that series' shifts and responses to effects are read from
    all but their newest `hidden` steps."""
    if schema.is_format_1:
        normal = _as_normal(panel, np.broadcast_to(1.0, panel.targets.shape))
        return Normalised(normal, panel, schema, [], [], np.zeros(panel.was_negative.shape, np.int64))
    responses, weight, values = [], np.ones(panel.targets.shape), panel.targets.copy()
    eventful = suppressed = np.zeros(values.shape, bool)
    if effects:
        points = Points.of_rows(panel, schema)
        responses = _responses(effects, points, hidden)
        weight = _product(effects, responses, points)
        telling, eventful = weight >= LEAST_TELLING, np.abs(weight - 1) > 0.2
        values = np.divide(panel.targets, weight, out=np.full(weight.shape, np.nan), where=telling)
        suppressed = ~telling & (points.steps <= panel.origin[points.series])[:, None]
    ordinary = replace(panel, targets=values)
    spikes = find_spikes(ordinary, schema.season, recurring_lags(schema.calendar, schema.cycles), eventful)
    rows, targets = np.divmod(np.flatnonzero(spikes | suppressed), values.shape[1])
    values[rows, targets], weight[rows, targets] = np.nan, 0
    follow_shifts(ordinary, schema.season, hidden)
    values[rows, targets] = _stand_ins(ordinary, rows, targets, schema.season)
    normal = _on_local_steps(_as_normal(ordinary, weight), schema)
    return Normalised(normal, panel, schema, effects, responses, panel.sum_by_series(spikes))


def _as_normal(panel: Panel, weight: np.ndarray) -> NormalPanel:
    return NormalPanel(**{each.name: getattr(panel, each.name) for each in fields(Panel)}, weight=weight)


def _product(effects: list[Effect], responses: list[np.ndarray], points: Points) -> np.ndarray:
    product = np.ones((*points.steps.shape, len(points.schema.targets)))
    for effect, response in zip(effects, responses, strict=True):
        product[..., effect.target] *= effect.at(points) ** response[points.series]
    return product


def _responses(effects: list[Effect], points: Points, hidden: int) -> list[np.ndarray]:
    """A series may feel an effect more or less than the others do. Its changes over a season show by how much."""
    panel, season = points.panel, points.schema.season
    responses = [np.ones(len(panel)) for _ in effects]
    age = panel.origin[points.series] - hidden - points.steps
    for target in {effect.target for effect in effects if not effect.closes}:
        factors = {index: effect.at(points) for index, effect in enumerate(effects) if effect.target == target}
        values = np.where(np.all([each > 0 for each in factors.values()], axis=0), panel.targets[:, target], np.nan)
        inside = (age >= 0) & (age < EFFECT_HISTORY)
        zeros, seen = (np.bincount(points.series, inside & each, len(panel)) for each in (values <= 0, values >= 0))
        rows = np.flatnonzero(inside & (points.steps - season >= panel.start[points.series]) & (values > 0))
        rows = rows[(values[rows - season] > 0) & (zeros <= 0.2 * seen)[points.series[rows]]]
        series = points.series[rows]

        def sums(terms: np.ndarray | None, series: np.ndarray = series) -> np.ndarray:
            return np.bincount(series, terms, len(panel))

        logs = {i: np.log(each[rows] / each[rows - season]) for i, each in factors.items() if not effects[i].closes}
        change = np.log(values[rows] / values[rows - season])
        left = change - sum(logs.values())
        noise = np.minimum(sums(change**2), sums(left**2)) / np.maximum(sums(None), 1)
        for index, log in [*logs.items()] * 2:
            left += (responses[index][series] - 1) * log
            doubt = 2 * noise / SERIES_SPREAD**2 + 1e-9  # each value takes part in two changes
            responses[index] = (1 + sums(left * log) / (sums(log**2) + doubt)).clip(-1, 2.5)
            left -= (responses[index][series] - 1) * log
        for index in logs:
            responses[index][(noise == 0) & (sums(change**2) == 0) & (sums(logs[index] ** 2) > 0)] = 0
    return responses


def _stand_ins(panel: Panel, rows: np.ndarray, targets: np.ndarray, season: int) -> np.ndarray:
    """For these cells: the latest value at the same place in the season, or failing that the latest of all."""
    first = panel.offsets[np.searchsorted(panel.offsets, rows, side="right") - 1]
    reach, found = np.minimum(rows - first, EFFECT_HISTORY), np.full(len(rows), np.nan)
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

    flags = [points.holidays[0][:, None]] if schema.holidays else []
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
