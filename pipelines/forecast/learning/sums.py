"""Learning from the held-out stretch how errors go together, by the quantile loss of sums, and scoring those sums."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ....models.arrays import ParallelArrays
from ...core.panel import Panel
from ..forecaster.dependence import (
    ALONE,
    DEVIATIONS,
    MEAN,
    MOST_SKEW,
    ROOTS,
    SIGNED,
    SQUARES,
    TINY,
    Dependence,
    Lines,
    Sums,
)
from ..forecaster.prediction import Shares
from ..forecaster.sums import SERIES, Groups, grouping_name, groupings_of, keys_by, period_name, steps_name
from ..forecaster.trained import FORECASTER
from ..inputs.config import ForecastConfig
from ..inputs.importance import restraint
from ..inputs.leads import leads_of
from ..inputs.metrics import pinball, sum_scores
from ..inputs.periods import periods_after
from ..inputs.subtotals import is_subtotal
from .backtest import Backtest
from .calibration import in_other_unit

USUAL = Dependence(kinds=[0.1, 0.35, 0.6, 0.85], lasting=[0.03, 0.25, 0.6, 0.95], wandering=[0.5, 0.5, 0.5, 0.8])
USUAL_CORRELATION = 0.1

# The values that are tried
LASTING = [0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.11, 0.16, 0.22, 0.3, 0.4, 0.5, 0.65, 0.8, 0.9, 1]
WANDERING = [0, 0.5, 1]
LIFTS = [0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1, 1.3]
CORRELATIONS = [0, *np.geomspace(3e-4, 1, 24).tolist()]
ROUNDS = 2  # of choosing each of these in turn

MOST_POINTS = 60_000  # of the forecasts that choose what lasts
MOST_SUMS = 4_000  # of a grouping, that choose its correlations
MOST_TARGETS = 8  # that each get correlations of their own
PRIOR_WINDOWS = 10  # how much the usual shares count beside the forecasts of a kind
ODDNESS_COST = 5e-4  # in deviations: in a near tie, the most usual value wins
ORDINARY_ERROR = 3  # deviations. A series or total whose errors are usually smaller is never restrained
INTERVAL = [0.1, 0.9]
COVERAGES = ("coverage", "lower_coverage", "upper_coverage")

ACTUAL, COUNT, WEIGHT = range(3)  # the last axis of what was seen


@dataclass(frozen=True)
class Observed(ParallelArrays):
    """Sums that were forecast, beside what happened."""

    terms: np.ndarray
    seen: np.ndarray  # ·×3. A weight of NaN marks a sum as one to learn nothing from
    line: np.ndarray  # a number for each target of each series or total

    @property
    def error_scale(self) -> np.ndarray:
        """About the deviation, or one sale if that is more: a sum that expects next to none must not count most."""
        mean = self.terms[:, MEAN]
        variance = self.terms[:, SQUARES].sum(axis=1)
        is_amount = (self.terms[:, SIGNED] == 0) & (mean > 0)
        sale = np.minimum(variance / np.where(is_amount, mean, np.inf), MOST_SKEW * np.sqrt(variance))
        return np.sqrt(variance + USUAL_CORRELATION * self.terms[:, DEVIATIONS] ** 2 + sale**2 + TINY)

    @property
    def is_usable(self) -> np.ndarray:
        return (self.terms[:, DEVIATIONS] > 0) & (self.seen[:, WEIGHT] > 0)

    @property
    def weight(self) -> np.ndarray:
        """Their parts' mean importance, with no few deciding."""
        errors = (self.seen[:, ACTUAL] - self.terms[:, MEAN]) / self.error_scale * self.is_usable
        importance = np.where(self.is_usable, self.seen[:, WEIGHT] / np.maximum(self.seen[:, COUNT], 1), 0)
        return importance * restraint(errors / ORDINARY_ERROR, self.line)

    def losses(self, dependence: Dependence, levels: Sequence[float], correlation: np.ndarray = ALONE) -> np.ndarray:
        quantiles = dependence.values(self.terms, levels, correlation)[:, :-1]
        return pinball(actual=self.seen[:, ACTUAL], forecast=quantiles, levels=np.array(levels))


@dataclass(frozen=True)
class Night:
    """The forecast of the sample from one origin. It is zero where nothing was observed."""

    panel: Panel
    lines: Lines
    seen: np.ndarray  # N×H×3

    def over(self, steps: slice, dependence: Dependence) -> Observed:
        return _observed(dependence.terms(self.lines, steps), self.seen[:, steps].sum(axis=1))

    def by_step(self, dependence: Dependence) -> Observed:
        """With an axis for the steps, after that of the lines."""
        return _observed(dependence.terms_by_step(self.lines), self.seen)

    def totals(self, sums: Observed, columns: list[str], config: ForecastConfig) -> Observed:
        """Of the sums of all its lines, in one grouping."""
        groups = Groups.of(keys_by(self.panel, config, columns)[:, None])
        is_part = ~is_subtotal(self.panel)[:, None]

        def summed(rows: np.ndarray) -> np.ndarray:
            return groups.sum(rows.reshape(len(is_part), -1) * is_part).reshape(-1, *rows.shape[1:])

        return _observed(summed(sums.terms), summed(sums.seen))


def learn_sums(backtest: Backtest, older: Sequence[Backtest], config: ForecastConfig, weights: Shares) -> Sums:
    """From a backtest that has the forecaster's own forecasts. The `older` ones do not count in the scores."""
    if not config.has_sums:
        return Sums()
    schema = backtest.schema
    is_whole = (np.nan_to_num(backtest.sample.targets) % 1 == 0).all(axis=0)
    usual = replace(USUAL, is_learnt=True, counts=np.compress(is_whole, schema.targets).tolist())
    nights = [night for each in (backtest, *older) for night in _nights(each, usual)]
    # All sums of one origin miss together if it met an unusual time, so the usual counts as one more origin.
    trust = len(nights) / (len(nights) + 1)
    dependence = _over_steps(nights, usual, schema.levels, trust)
    if groupings_of(config):
        dependence = _over_series(nights, dependence, config, schema.levels, trust)
    sums = Sums(weights, dependence)
    return replace(sums, scores=score_sums(backtest, config, sums))


def score_sums(backtest: Backtest, config: ForecastConfig, sums: Sums) -> dict[str, dict[str, float | None]]:
    """By level, of the sums that hold an observed value."""
    if not config.has_sums:
        return {}
    schema = backtest.schema
    by_level = defaultdict(list)
    for night in _nights(backtest, sums.dependence):
        for level, grouping, observed in _levels(night, sums.dependence, config, backtest):
            by_level[level, grouping].append(_flat(observed))
    asked = config.quantiles or INTERVAL
    shown = [schema.place(level) for level in (*INTERVAL, min(asked), max(asked))]
    scores = {}
    for (level, grouping), parts in by_level.items():
        observed = Observed.join(parts)
        actual = observed.seen[:, ACTUAL]
        scores[level] = sum_scores(actual=actual, mean=observed.terms[:, MEAN]) | dict.fromkeys(COVERAGES)
        if level != SERIES and len(actual):
            correlation = sums.dependence.correlation(grouping, observed.line % len(schema.targets))
            values = sums.dependence.values(observed.terms, schema.levels, correlation, level)
            low, high, lowest, highest = values.T[shown]
            held = (low <= actual) & (actual <= high), lowest <= actual, actual <= highest
            scores[level] |= {name: float(each.mean()) for name, each in zip(COVERAGES, held, strict=True)}
    return scores


def _nights(backtest: Backtest, dependence: Dependence) -> Iterator[Night]:
    schema = backtest.schema
    forecast = backtest.bounded(backtest.forecasts[FORECASTER])
    weight = np.where(in_other_unit(backtest, backtest.forecasts[FORECASTER]), np.nan, backtest.importance.weight)
    for offset in np.unique(backtest.offset).tolist():
        panel = replace(backtest.sample, origin=backtest.sample.origin - offset)
        points = np.flatnonzero(backtest.offset == offset)
        step = backtest.step[points] - 1
        values = np.zeros((len(panel), schema.horizon, len(schema.targets), forecast.shape[1]))
        values[backtest.series[points], step, backtest.target[points]] = forecast[points]
        seen = np.zeros((len(panel) * len(schema.targets), schema.horizon, 3))
        seen[backtest.line[points], step] = np.c_[backtest.actual[points], np.ones(len(points)), weight[points]]
        yield Night(panel, dependence.lines(values, panel, schema), seen)


def _levels(
    night: Night, dependence: Dependence, config: ForecastConfig, backtest: Backtest
) -> Iterator[tuple[str, str, Observed]]:
    """The sums that the config asks for, each with the name of its level and of its grouping."""
    schema = backtest.schema

    def with_totals(sums: Observed) -> dict[str, Observed]:
        return {SERIES: sums} | {grouping_name(each): night.totals(sums, each, config) for each in config.totals}

    for grouping, sums in with_totals(night.by_step(dependence)).items():
        yield grouping, grouping, sums
    leads = leads_of(night.panel, config).repeat(len(schema.targets), axis=0)
    names: Sequence[int | str] = [config.cumulative] if isinstance(config.cumulative, str) else config.cumulative
    for name, of_lines in zip(names, leads.T, strict=True):
        for steps in np.unique(of_lines[of_lines > 0]).tolist():
            yield steps_name(name), SERIES, night.over(slice(0, steps), dependence).where(of_lines == steps)
    for kind in config.periods:
        # Only the lengths of the sums matter here, so one series' origin serves for all.
        for period in periods_after(int(night.panel.origin.max()), schema.horizon, kind, schema.calendar):
            for grouping, sums in with_totals(night.over(period.steps, dependence)).items():
                yield period_name(kind, grouping), grouping, sums


def _over_steps(nights: list[Night], usual: Dependence, levels: Sequence[float], trust: float) -> Dependence:
    """How much of an error lasts in each kind of series, and the lift of all."""
    lines = Lines.join([night.lines for night in nights])
    seen = np.concatenate([night.seen for night in nights])
    horizon = seen.shape[1]
    telling = np.flatnonzero(lines.deviation.any(axis=1))
    chosen = np.random.default_rng(0).permutation(telling)[: min(MOST_POINTS // horizon, MOST_SUMS)]
    if not len(chosen):
        return usual
    lines = lines.where(chosen)
    spans = _spans(horizon)
    sums = Observed(
        terms=np.concatenate([usual.terms(lines, steps) for steps in spans]),
        seen=np.concatenate([seen[chosen, steps].sum(axis=1) for steps in spans]),
        line=np.tile(chosen % len(nights[0].seen), len(spans)),
    )
    says = np.array([np.interp(lines.persistence, usual.kinds, is_own) for is_own in np.eye(len(usual.kinds))])
    windows = says.sum(axis=1)
    kept = trust * windows / (windows + PRIOR_WINDOWS)
    # A short sum tells more of its steps' own intervals than of what lasts.
    says = np.hstack([says * steps.stop for steps in spans]) * sums.weight
    unit = 1 / sums.error_scale

    def losses(tried: Dependence) -> np.ndarray:
        """By kind, summed."""
        terms = np.concatenate([tried.terms(lines, steps) for steps in spans])
        return says @ (replace(sums, terms=terms).losses(tried, levels) * unit)

    shares = np.array(list(product(LASTING, WANDERING)))
    usual_shares = np.column_stack([usual.lasting, usual.wandering])
    oddness = np.abs(shares[:, None] - usual_shares).sum(axis=-1) * (says.sum(axis=1) + TINY)
    found = usual
    for _ in range(ROUNDS):
        by_lift = [losses(replace(found, lift=lift)).sum() + ODDNESS_COST * says.sum() * lift for lift in LIFTS]
        found = replace(found, lift=LIFTS[np.argmin(by_lift)])
        by_shares = [losses(replace(found, kinds=[0], lasting=[each[0]], wandering=[each[1]])) for each in shares]
        chosen_shares = shares[np.argmin(by_shares + ODDNESS_COST * oddness, axis=0)]
        lasting, wandering = (usual_shares + kept[:, None] * (chosen_shares - usual_shares)).T.tolist()
        found = replace(found, lasting=lasting, wandering=wandering)
    return found


def _over_series(
    nights: list[Night], dependence: Dependence, config: ForecastConfig, levels: Sequence[float], trust: float
) -> Dependence:
    """With the shocks that come nearest to giving each grouping the correlations that suit its totals."""
    from scipy.optimize import nnls

    groupings = groupings_of(config)
    spans = _spans(config.horizon)
    by_grouping: list[list[Observed]] = [[] for _ in groupings]
    for night in nights:
        of_series = [night.by_step(dependence), *(night.over(steps, dependence) for steps in spans)]
        for totals, columns in zip(by_grouping, groupings, strict=True):
            totals += [_flat(night.totals(sums, columns, config)) for sums in of_series]
    every_total = list(map(Observed.join, by_grouping))
    overlap = _overlap(nights[0], groupings, config)
    targets = len(config.data.targets)
    shocks = np.zeros((len(groupings), targets, 2))
    for together in np.array_split(np.arange(targets), targets if targets <= MOST_TARGETS else 1):
        own = [totals.where(np.isin(totals.line % targets, together)) for totals in every_total]
        for part, wanted in enumerate(np.array([_correlations(each, dependence, levels, trust) for each in own]).T):
            # A correlation matters by its ratio to the right one, until it is too small to matter at all.
            unit = 1 / (wanted + CORRELATIONS[1])
            found, _ = nnls(overlap * unit[:, None], wanted * unit)
            shocks[:, together, part] = found[:, None] / max(found.sum(), 1)
    names = list(map(grouping_name, groupings))
    return replace(
        dependence,
        shocks=dict(zip(names, shocks.tolist(), strict=True)),
        correlations=dict(zip(names, np.tensordot(overlap, shocks, 1).tolist(), strict=True)),
    )


def _correlations(totals: Observed, dependence: Dependence, levels: Sequence[float], trust: float) -> np.ndarray:
    """Of the passing and the lasting errors of two series in one of these totals."""
    totals = totals.where(np.random.default_rng(0).permutation(np.flatnonzero(totals.is_usable))[:MOST_SUMS])
    if not len(totals.line):
        return np.full(2, USUAL_CORRELATION)
    unit = totals.weight / totals.error_scale / totals.weight.sum()

    def loss(pair: tuple[float, float]) -> float:
        oddness = sum(abs(each - USUAL_CORRELATION) for each in pair)
        return float(totals.losses(dependence, levels, np.array(pair)) @ unit + ODDNESS_COST * oddness)

    passing, lasting = min(((each, each) for each in CORRELATIONS), key=loss)
    for _ in range(ROUNDS):
        passing, lasting = min(((passing, each) for each in CORRELATIONS), key=loss)
        passing, lasting = min(((each, lasting) for each in CORRELATIONS), key=loss)
    # It is a total's variance that is drawn towards the usual, by ratio. With n parts, that goes by 1/n + correlation.
    alone = np.median(totals.terms[:, SQUARES].sum(axis=1) / (totals.terms[:, ROOTS] ** 2).sum(axis=1))
    return (alone + np.array([passing, lasting])) ** trust * (alone + USUAL_CORRELATION) ** (1 - trust) - alone


def _overlap(night: Night, groupings: list[list[str]], config: ForecastConfig) -> np.ndarray:
    """G×G: of the pairs of series that share a total of the first grouping, how many share one of the second too."""
    size = night.lines.deviation.mean(axis=1).reshape(len(night.panel), -1)
    size = (size / (size.sum(axis=0) + TINY)).mean(axis=1) * ~is_subtotal(night.panel)

    def pairs(columns: list[str]) -> float:
        groups = Groups.of(keys_by(night.panel, config, columns)[:, None])
        return float((groups.sum(size) ** 2 - groups.sum(size**2)).sum())

    shared = np.array([[pairs([*one, *other]) for other in groupings] for one in groupings])
    own = shared.diagonal()[:, None]
    return np.where(own > 0, shared / np.where(own > 0, own, 1), np.eye(len(groupings)))


def _spans(horizon: int) -> list[slice]:
    """The sums over steps that are learnt from. They stand for those of any length."""
    return [slice(0, steps) for steps in sorted({max(horizon // parts, min(horizon, 2)) for parts in (1, 2, 4)})]


def _observed(terms: np.ndarray, seen: np.ndarray) -> Observed:
    return Observed(terms, seen, np.indices(seen.shape[:-1])[0])


def _flat(sums: Observed) -> Observed:
    """Those that hold an observed value, on one axis."""
    return sums.where(sums.seen[..., COUNT] > 0)
