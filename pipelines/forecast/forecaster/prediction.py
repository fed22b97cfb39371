"""From one block of series to its forecast: first as a draft for ordinary days, and then as it is published.

A night, a scenario, Python and the backtest all come this way.
"""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...cluster.devices import current_device
from ...core.errors import one_line
from ...core.panel import LOST, Panel
from ..adjustments.bulk import Bulk
from ..adjustments.normal import Normalised, WayBack
from ..inputs.config import ForecastConfig
from ..inputs.quantities import is_amount, may_be_negative
from ..inputs.schema import Schema
from ..inputs.selling import is_inherited, selling_shares
from ..inputs.status import FALLBACK, FROM_PEERS, SKIPPED, TOO_FEW, UNPLANNED, never_open, triage
from ..members.member import Member
from .peers import Group, forecast_from_peers

NO_FORECAST = "the champion's context holds no value, or its forecast was not finite"
MAY_PASS = 0.25  # the chance that a shared move which has not settled is over
BY_BLEND, BY_BASELINE, BY_PEERS = range(3)  # who made a forecast
JOINED = 3  # is added to that where a dear member took part

Shares = dict[str, float]  # the members' weights, which add up to 1


@dataclass(frozen=True)
class Prediction:
    values: np.ndarray  # S×H×C×(Q+1): the quantiles, then the mean. Meaningless where skipped
    status: np.ndarray  # S×C
    reason: pa.Array  # S·C
    model: np.ndarray  # S×C: who made each forecast, such as BY_BLEND
    spikes: np.ndarray  # S×C
    dropouts: dict[str, str] = field(default_factory=dict)  # the error of each member that raised one
    lost: np.ndarray | None = None  # S×C, with a stock-out flag: the sales that are expected to have been lost

    @property
    def is_from_peers(self) -> np.ndarray:
        """S×C."""
        return self.model % JOINED == BY_PEERS

    def of(self, first: int, count: int) -> "Prediction":
        """Of so many series from the `first`."""
        part = slice(first, first + count)
        targets = self.status.shape[1]
        reason = self.reason.slice(first * targets, count * targets)
        lost = None if self.lost is None else self.lost[part]
        return Prediction(
            self.values[part], self.status[part], reason, self.model[part], self.spikes[part], self.dropouts, lost
        )


@dataclass(frozen=True)
class Draft:
    """A forecast of ordinary days, with what turns it into one of the real days."""

    ordinary: Prediction
    way_back: WayBack
    bulk: Bulk | None
    shut: np.ndarray  # S×H×C: the series is never open then, and so has none of the target
    selling: np.ndarray  # S×H: the share of the forecast that it keeps, which is 0 outside its selling time
    floor: np.ndarray  # S×C
    ceiling: np.ndarray

    def unbounded(self) -> np.ndarray:
        values = self.ordinary.values
        values = self.way_back.apply(self.bulk.added_to(values) if self.bulk else values)
        values = np.where(self.shut[..., None], 0, values) if self.shut.any() else values
        return self._while_selling(values * self.selling[..., None, None]) if (self.selling < 1).any() else values

    def finish(self) -> Prediction:
        values = self.unbounded().clip(self.floor[:, None, :, None], self.ceiling[:, None, :, None])
        return replace(self.ordinary, values=values if self.selling.all() else self._while_selling(values))

    def _while_selling(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.selling[..., None, None] > 0, values, 0)


@dataclass(frozen=True)
class Block:
    """Some series that are about to be forecast, with all that does not depend on the members."""

    normal: Normalised
    status: np.ndarray  # S×C
    reason: pa.Array  # S·C
    is_voted_on: np.ndarray  # S×C: the members forecast it
    peers: list[Group]
    way_back: WayBack
    bulk: Bulk | None
    shut: np.ndarray
    selling: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray

    @classmethod
    def of(cls, normal: Normalised, config: ForecastConfig, peers: list[Group]) -> "Block":
        panel = normal.given
        schema = normal.schema
        status, reason = triage(panel, config, schema.calendar, has_peers=bool(peers))
        reason = reason.cast(pa.string())
        is_voted_on = _has_reason(reason, ["", *UNPLANNED], status.shape)
        way_back = normal.way_back(np.arange(len(panel)), panel.origin)
        bulk = Bulk.of(normal)
        floor, ceiling = limits(may_be_negative(panel, schema) | (status == SKIPPED), config)
        shut = _shut(panel, schema)
        selling = selling_shares(panel, schema.horizon)
        return cls(normal, status, reason, is_voted_on, peers, way_back, bulk, shut, selling, floor, ceiling)

    def blank(self) -> np.ndarray:
        """S×H×C×(Q+1) forecasts that are all NaN."""
        schema = self.normal.schema
        return np.full((len(self.status), schema.horizon, len(schema.targets), len(schema.levels) + 1), np.nan)

    def open_to(self, member: Member) -> np.ndarray:
        """S×C: what the member is to forecast."""
        panel = self.normal.original
        has_too_few = _has_reason(self.reason, [TOO_FEW], self.status.shape) & bool(self.peers)
        is_wanted = self.is_voted_on | (has_too_few & member.joins_peers(panel))
        return is_wanted & member.covers(panel, self.normal.schema)[:, None]

    def draft(self, blended: np.ndarray, baseline: Member, weight: np.ndarray | None = None) -> Draft:
        """From the members' forecast. Simpler ones stand in where they gave none.

        `weight`, S×C×(Q+1), is that of the members who gave it. Where peers forecast, those have the rest.
        """
        normal = self.normal
        schema = normal.schema
        peers = self.peers
        values = blended.copy()
        values.swapaxes(1, 2)[~self.is_voted_on] = 0
        failed = self.is_voted_on & ~_is_finite(values)
        status = np.where(failed, FALLBACK, self.status)
        reason = pc.if_else(failed.ravel(), NO_FORECAST, self.reason)
        model = np.full(status.shape, BY_BLEND, np.int8)

        def stand_in(maker: int, chosen: np.ndarray) -> None:
            series = np.flatnonzero(chosen.any(axis=1))
            if not len(series):
                return
            if maker == BY_PEERS:
                forecast = forecast_from_peers(peers, normal.panel, schema, series)
            else:
                forecast = _ordinary_forecast(baseline, normal, series)
            values[series] = np.where(chosen[series, None, :, None], forecast, values[series])
            model[chosen] = maker

        falls_back = failed | ((status == FALLBACK) & ~self.is_voted_on)
        is_short = _has_reason(reason, FROM_PEERS, status.shape) & bool(peers)
        stand_in(BY_BASELINE, falls_back & ~is_short)
        if peers and falls_back.any():
            stand_in(BY_PEERS, falls_back & (is_short | ~_is_finite(values)))
        if weight is not None:
            series, target = np.nonzero(is_short & weight.any(axis=-1))
            cells = series, slice(None), target
            values[cells] += weight[series, None, target] * (blended[cells] - values[cells])
        _allow_for_return(values, normal)
        given = normal.given
        is_own = ~is_inherited(given)[:, None]  # a predecessor reports what it has lost
        lost = given.sum_by_series(given.carried[LOST] * is_own) if LOST in given.carried else None
        ordinary = Prediction(values, status, reason, model, normal.spikes, lost=lost)
        return Draft(ordinary, self.way_back, self.bulk, self.shut, self.selling, self.floor, self.ceiling)


@dataclass(frozen=True)
class Votes:
    """What some members made of a block."""

    series: dict[str, np.ndarray] = field(default_factory=dict)  # N each, in order: those that the member forecast
    forecasts: dict[str, np.ndarray] = field(default_factory=dict)  # N×H×C×(Q+1) each, for ordinary days
    covered: dict[str, np.ndarray] = field(default_factory=dict)  # S×C each: where the member's forecast counts
    seconds: dict[str, float] = field(default_factory=dict)
    dropouts: dict[str, str] = field(default_factory=dict)  # the error of each member that raised one

    @classmethod
    def take(cls, members: Iterable[Member], block: Block) -> "Votes":
        votes = cls()
        for member in members:
            began = time.perf_counter()
            covered = block.open_to(member)
            series = np.flatnonzero(covered.any(axis=1))
            try:
                forecast = _ordinary_forecast(member, block.normal, series) if len(series) else block.blank()[series]
                covered[series] &= member.is_essential or _is_finite(forecast)
                votes.series[member.name] = series
                votes.forecasts[member.name] = forecast
                votes.covered[member.name] = covered
            except Exception as error:
                if current_device() != "cpu":  # the block is then done again on a CPU, which may well succeed
                    raise
                votes.dropouts[member.name] = one_line(error)
            votes.seconds[member.name] = time.perf_counter() - began
        return votes

    def by_coverage(self) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """S×C masks of the targets that the same members cover, each with their forecasts of the series in it."""
        sets = np.asarray(sum(covered << place for place, covered in enumerate(self.covered.values())))
        for each in np.unique(sets[sets > 0]).tolist():
            chosen = sets == each
            names = [name for place, name in enumerate(self.covered) if each >> place & 1]
            yield chosen, {name: self._among(name, chosen.any(axis=1)) for name in names}

    def _among(self, name: str, is_wanted: np.ndarray) -> np.ndarray:
        """Usually all of the member's forecast is wanted, and a copy would cost as much as blending it."""
        wanted = is_wanted[self.series[name]]
        return self.forecasts[name] if wanted.all() else self.forecasts[name][wanted]


def limits(signed: np.ndarray, config: ForecastConfig) -> tuple[np.ndarray, np.ndarray]:
    """The S×C floor and ceiling of forecasts: the config's bounds, or else a floor of zero unless `signed`."""
    bounds = [config.bounds.get(target, (None, None)) for target in config.data.targets]
    low, high = np.array(bounds, float).T
    ceiling = np.broadcast_to(np.nan_to_num(high, nan=np.inf), signed.shape)
    floor = np.where(np.isnan(low), np.where(signed, -np.inf, 0), low)
    return np.minimum(floor, ceiling), ceiling


def blend(forecasts: dict[str, np.ndarray], weights: Shares) -> np.ndarray:
    """The weighted mean, taken around one member so that members that agree give exactly their value."""
    first, *others = weights
    return sum((weights[name] * (forecasts[name] - forecasts[first]) for name in others), forecasts[first])


def among(weights: Shares, names: Iterable[str]) -> Shares:
    """The weights of those members alone, again adding up to 1. Empty if none of them has one."""
    left = {name: weight for name, weight in weights.items() if name in names}
    if len(left) == len(weights):
        return weights
    return {name: weight / sum(left.values()) for name, weight in left.items()}


def with_share(weights: Shares, name: str, share: float) -> Shares:
    """With one more member, for whose share the others make room."""
    together = {other: weight * (1 - share) for other, weight in weights.items()} | {name: share}
    return {each: weight for each, weight in together.items() if weight}


def stretch(quantiles: np.ndarray, factors: np.ndarray | float) -> np.ndarray:
    """Scale each quantile's distance from the median, which is the middle one, and keep them in order."""
    middle = quantiles.shape[-1] // 2
    median = quantiles[..., middle, None]
    stretched = median + (quantiles - median) * factors
    is_ordered = all((stretched[..., i] <= stretched[..., i + 1]).all() for i in range(2 * middle))
    return stretched if is_ordered else np.sort(stretched, axis=-1)


def _shut(panel: Panel, schema: Schema) -> np.ndarray:
    shut = np.zeros((len(panel), schema.horizon, len(schema.targets)), bool)
    closed = never_open(panel, schema.calendar, schema.horizon)
    series = np.flatnonzero(closed.any(axis=1))
    if len(series):
        shut[series] = closed[series, :, None] & is_amount(panel, schema, series)[:, None]
    return shut


def _allow_for_return(values: np.ndarray, normal: Normalised) -> None:
    """After a move that has not settled, let the outer quantiles on the side that it came from reach the old level."""
    levels = np.array(normal.schema.levels)
    for (series, target), (factor, amount) in normal.cleaned.unsettled.items():
        quantiles = values[series, :, target, :-1]
        old = (quantiles - amount) / factor if factor else quantiles
        quantiles[:] = np.where(levels < MAY_PASS, np.minimum(quantiles, old), quantiles)
        quantiles[:] = np.where(levels > 1 - MAY_PASS, np.maximum(quantiles, old), quantiles)


def _ordinary_forecast(member: Member, normal: Normalised, series: np.ndarray) -> np.ndarray:
    panel = normal.read(member.reading)
    forecast = member.forecast(panel, normal.schema, series, panel.origin[series])
    return normal.as_ordinary(forecast, member.reading, series)


def _has_reason(reason: pa.Array, reasons: Iterable[str], shape: tuple[int, ...]) -> np.ndarray:
    return np.asarray(pc.is_in(reason, pa.array(list(reasons)))).reshape(shape)


def _is_finite(values: np.ndarray) -> np.ndarray:
    """S×C from S×H×C×·."""
    is_finite = np.isfinite(values)
    if is_finite.all():  # far quicker to tell
        return is_finite[:, 0, :, 0]
    return is_finite.all(axis=1).all(axis=-1)
