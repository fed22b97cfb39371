"""A trained forecaster: the members, their weights and the calibration. It is what is registered and predicts."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....models.registry import BASELINE
from ....models.statistical.intermittent import RATE_STEPS
from ...core.panel import Panel
from ...ingest.survey import Survey
from ...training.results import Weights
from ..adjustments.effects import Effects
from ..adjustments.format_2 import effects_from
from ..adjustments.last_step import incomplete_steps
from ..adjustments.normal import Normalised, history_needed, normalise
from ..inputs.config import ForecastConfig
from ..inputs.schema import Schema
from ..inputs.status import FALLBACK, FROM_PEERS, OK, SKIPPED, never_open, opening_history, triage
from ..members.kinds import kind_of
from ..members.member import Member
from .peers import OWN_HISTORY, PEERS, Group, forecast_from_peers
from .prediction import Draft, Prediction, limits
from .stored import read_forecaster, write_forecaster
from .sums import Sums

FORECASTER = "forecaster"  # its name among its members' scores
NO_FORECAST = "the champion's context holds no value, or its forecast was not finite"


@dataclass(frozen=True)
class Scorecard:
    """What the backtest showed. An undefined score is None."""

    models: dict[str, dict[str, float | None]]  # best first, with the whole as FORECASTER
    mase_by_step: list[float | None]
    coverage_by_step: list[float | None]


@dataclass(frozen=True, eq=False)
class TrainedForecaster:
    schema: Schema
    effects: Effects
    members: dict[str, Member]  # all that were trained, to start tomorrow from, and always the baseline
    weights: dict[str, float]  # of those that have a say in the quantiles
    mean_weights: dict[str, float]  # and in the mean
    calibration: np.ndarray  # H×Q
    peers: list[Group]
    trained_through: int  # the newest step it has learnt from
    held_out: int  # how many steps up to that one the backtest used
    held_out_weights: dict[str, Weights]  # each learner before it learnt from those steps
    held_out_effects: Effects
    scorecard: Scorecard
    config: dict[str, Any]  # the keys that say how to read a table, and which models competed
    sums: Sums = field(default_factory=Sums)
    widening: float = 1.0  # of the intervals, from how earlier nights' intervals held

    @property
    def label(self) -> str:
        return "ensemble" if len(self.weights) > 1 else next(iter(self.weights))

    @property
    def labels(self) -> list[str]:
        """What may stand in the `model` column."""
        return [self.label, BASELINE, PEERS]

    @property
    def voters(self) -> list[str]:
        return list(self.weights | self.mean_weights)

    @property
    def history(self) -> int:
        """How many steps a forecast reads."""
        context = max(
            RATE_STEPS, *(self.members[name].context_length for name in [*self.voters, *self.sums.weights, BASELINE])
        )
        if self.schema.is_format_1:
            return context
        needed = history_needed(self.schema, self.effects, context)
        return max(needed, opening_history(self.schema.calendar), OWN_HISTORY * bool(self.schema.future))

    def mismatch(self, config: ForecastConfig, survey: Survey) -> str | None:
        """Why it cannot serve this config and input, if it cannot."""
        return self.schema.mismatch(config, survey) or self.sums.mismatch(config)

    def unseen_steps(self, config: ForecastConfig, survey: Survey) -> int:
        """How many steps up to tonight's origin its held-out weights have not learnt from."""
        advance = survey.origin - self.trained_through
        # With an origin per series, some may not have moved on at all.
        return self.held_out + (min(advance, 0) if config.origin == "per_series" else advance)

    def for_tonight(self, sample: Panel) -> "TrainedForecaster":
        """Knowing whether the last step is incomplete, which no single block or series can tell."""
        return replace(
            self, schema=replace(self.schema, incomplete=incomplete_steps(sample, self.schema, self.effects))
        )

    def for_prediction(self) -> "TrainedForecaster":
        """Without what only training needs."""
        members = {name: self.members[name] for name in [*self.voters, *self.sums.weights, BASELINE]}
        return replace(self, members=members, held_out_weights={})

    def combine(self, forecasts: dict[str, np.ndarray], steps: np.ndarray, widening: float = 1.0) -> np.ndarray:
        """The members' quantiles and means as one calibrated set. `steps`, from 1, lines up with the other axes."""
        quantiles = blend({name: forecasts[name][..., :-1] for name in self.weights}, self.weights)
        mean = blend({name: forecasts[name][..., -1:] for name in self.mean_weights}, self.mean_weights)
        return np.concatenate([stretch(quantiles, widening * self.calibration[steps - 1]), mean], axis=-1)

    def predict(self, panel: Panel, config: ForecastConfig) -> Prediction:
        """Of each series on its own, with no regard to totals."""
        return self.draft(normalise(panel, self.schema, self.effects), config).finish()

    def draft(self, normal: Normalised, config: ForecastConfig) -> Draft:
        schema, panel = self.schema, normal.original
        status, reason = triage(panel, config, schema.calendar, format_1=schema.is_format_1)
        reason = reason.cast(pa.string())
        values = np.zeros((len(panel), schema.horizon, status.shape[1], len(schema.levels) + 1))

        def forecast(name: str, series: np.ndarray) -> np.ndarray:
            if name == PEERS:
                return forecast_from_peers(self.peers, normal.panel, schema, series)
            member, origins = self.members[name], normal.panel.origin[series]
            if not member.reads_raw_history:
                return member.forecast(normal.panel, schema, series, origins)
            return normal.way_back(series, panel.origin[series]).undo(
                member.forecast(normal.raw, schema, series, origins)
            )

        series = np.flatnonzero((status == OK).any(axis=1))
        steps = np.arange(1, schema.horizon + 1)[:, None]
        values[series] = self.combine({name: forecast(name, series) for name in self.voters}, steps, self.widening)
        failed = (status == OK) & ~_is_finite(values)
        status, reason = np.where(failed, FALLBACK, status), pc.if_else(failed.ravel(), NO_FORECAST, reason)

        model = np.zeros(status.shape, np.int8)
        waiting = status == FALLBACK
        short = np.asarray(pc.is_in(reason, pa.array(FROM_PEERS))).reshape(status.shape) & bool(self.peers)
        for name in (BASELINE, PEERS) if self.peers else (BASELINE,):
            chosen = waiting if name == PEERS else waiting & ~short
            if len(series := np.flatnonzero(chosen.any(axis=1))):
                values[series] = np.where(chosen[series, None, :, None], forecast(name, series), values[series])
                model[chosen] = self.labels.index(name)
                waiting = waiting & (~chosen | ~_is_finite(values))

        ordinary = Prediction(values, status, reason, model, normal.spikes)
        shut = never_open(panel, schema.calendar, schema.horizon) & (not schema.is_format_1)
        return Draft(
            ordinary,
            normal.way_back(np.arange(len(panel)), panel.origin, ordinary.unplanned),
            shut,
            *limits(panel.negative_until(panel.origin) | (status == SKIPPED), config),
        )

    def save(self, folder: str | Path) -> None:
        described = {
            "schema": asdict(self.schema),
            "members": {
                name: {
                    "context_length": each.context_length,
                    "settings": each.settings,
                    "seeds": len(each.other_seeds),
                    "reads_raw_history": each.reads_raw_history,
                }
                for name, each in self.members.items()
            },
            "calibration": self.calibration.tolist(),
            "scorecard": asdict(self.scorecard),
            "sums": asdict(self.sums),
            "effects": self.effects.to_stored(),
            "held_out_effects": self.held_out_effects.to_stored(),
            "peers": [asdict(group) for group in self.peers],
            **{name: getattr(self, name) for name in _JSON_FIELDS},
        }
        groups = {f"{name}/held_out": weights for name, weights in self.held_out_weights.items()}
        for name, member in self.members.items():
            groups[f"{name}/final"] = member.parameters
            groups |= {f"{name}/seed_{number}": weights for number, weights in enumerate(member.other_seeds)}
        write_forecaster(folder, described, groups)

    @classmethod
    def load(cls, folder: str | Path) -> "TrainedForecaster":
        stored, weights = read_forecaster(folder)
        members = {
            name: kind_of(name)(
                name,
                each["context_length"],
                each["settings"],
                weights(f"{name}/final"),
                [weights(f"{name}/seed_{number}") for number in range(each["seeds"])],
                each.get("reads_raw_history", False),
            )
            for name, each in stored["members"].items()
        }
        schema = Schema.from_dict(stored["schema"])
        return cls(
            schema=schema,
            effects=effects_from(stored["effects"], schema, stored["trained_through"]),
            members=members,
            calibration=np.array(stored["calibration"]),
            peers=[Group(**each) for each in stored["peers"]],
            held_out_weights={name: weights(f"{name}/held_out") for name in members},
            held_out_effects=effects_from(stored["held_out_effects"], schema, stored["trained_through"]),
            scorecard=Scorecard(**stored["scorecard"]),
            sums=Sums(**stored["sums"]),
            **{name: stored[name] for name in _JSON_FIELDS},
        )


_JSON_FIELDS = ("weights", "mean_weights", "trained_through", "held_out", "config", "widening")


def _is_finite(values: np.ndarray) -> np.ndarray:
    """S×C from S×H×C×·."""
    return np.isfinite(values).all(axis=1).all(axis=-1)


def blend(forecasts: dict[str, np.ndarray], weights: dict[str, float]) -> np.ndarray:
    """The weighted mean, taken around one member so that members that agree give exactly their value."""
    first, *others = weights
    return sum((weights[name] * (forecasts[name] - forecasts[first]) for name in others), forecasts[first])


def stretch(quantiles: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Scale each quantile's distance from the median, which is the middle one, and keep them in order."""
    middle = quantiles.shape[-1] // 2
    median = quantiles[..., middle, None]
    stretched = median + (quantiles - median) * factors
    is_ordered = all((stretched[..., i] <= stretched[..., i + 1]).all() for i in range(2 * middle))
    return stretched if is_ordered else np.sort(stretched, axis=-1)
