"""The one thing that is backtested, registered and used to predict, and its stored form."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from safetensors import SafetensorError
from safetensors import numpy as safetensors

from ...models.registry import BASELINE
from ..core import storage
from ..core.errors import InputError
from ..core.panel import Panel
from ..ingest.survey import Survey
from ..training.results import Weights, flatten_weights, weights_under
from .config import ForecastConfig
from .members.kinds import kind_of
from .members.member import Member
from .schema import Schema
from .status import FALLBACK, OK, SKIPPED, triage

FORMAT_VERSION = 1
FORECASTER = "forecaster"  # its name among its members' scores
NO_FORECAST = "the champion's context holds no value, or its forecast was not finite"


@dataclass(frozen=True)
class Scorecard:
    """What the backtest showed. An undefined score is None."""

    models: dict[str, dict[str, float | None]]  # best first, with the whole as FORECASTER
    mase_by_step: list[float | None]
    coverage_by_step: list[float | None]
    periods: list[tuple[int, float]]  # those that a member works by, each with its share


@dataclass(frozen=True)
class Prediction:
    quantiles: np.ndarray  # S×H×C×Q; meaningless where skipped
    status: np.ndarray  # S×C
    reason: pa.Array  # S·C


@dataclass(frozen=True, eq=False)
class TrainedForecaster:
    schema: Schema
    members: dict[str, Member]  # all that were trained, to start tomorrow from, and always the baseline
    weights: dict[str, float]  # of those that have a say
    calibration: np.ndarray  # H×Q
    trained_through: int  # the newest step it has learnt from
    held_out: int  # how many steps up to that one the backtest used
    held_out_weights: dict[str, Weights]  # each network before it learnt from those steps
    scorecard: Scorecard
    config: dict[str, Any]  # the keys that say how to read a table, and which models competed

    @property
    def label(self) -> str:
        return "ensemble" if len(self.weights) > 1 else next(iter(self.weights))

    @property
    def history(self) -> int:
        """How many steps a forecast reads."""
        return max(self.members[name].context_length for name in [*self.weights, BASELINE])

    def unseen_steps(self, config: ForecastConfig, survey: Survey) -> int:
        """How many steps up to tonight's origin its held-out weights have not learnt from."""
        advance = survey.origin - self.trained_through
        # With an origin per series, some may not have moved on at all.
        return self.held_out + (min(advance, 0) if config.origin == "per_series" else advance)

    def for_prediction(self) -> "TrainedForecaster":
        """Without what only training needs."""
        members = {name: self.members[name] for name in [*self.weights, BASELINE]}
        return replace(self, members=members, held_out_weights={})

    def combine(self, forecasts: dict[str, np.ndarray], steps: np.ndarray) -> np.ndarray:
        """The members' quantiles as one calibrated set. `steps`, from 1, lines up with all axes but the last."""
        return stretch(blend(forecasts, self.weights), self.calibration[steps - 1])

    def predict(self, panel: Panel, config: ForecastConfig) -> Prediction:
        status, reason = triage(panel, config, self.schema.calendar)
        quantiles = np.zeros((len(panel), self.schema.horizon, status.shape[1], len(self.schema.levels)))

        def forecast(name: str, series: np.ndarray) -> np.ndarray:
            return self.members[name].forecast(panel, self.schema, series, panel.origin[series])

        series = np.flatnonzero((status == OK).any(axis=1))
        steps = np.arange(1, self.schema.horizon + 1)[:, None]
        quantiles[series] = self.combine({name: forecast(name, series) for name in self.weights}, steps)
        failed = (status == OK) & ~np.isfinite(quantiles).all(axis=(1, 3))
        status = np.where(failed, FALLBACK, status)
        reason = pc.if_else(failed.ravel(), NO_FORECAST, reason.cast(pa.string()))

        series = np.flatnonzero((status == FALLBACK).any(axis=1))
        falls_back = (status[series] == FALLBACK)[:, None, :, None]
        quantiles[series] = np.where(falls_back, forecast(BASELINE, series), quantiles[series])
        floor = np.where(panel.negative_until(panel.origin) | (status == SKIPPED), -np.inf, 0)
        return Prediction(np.maximum(quantiles, floor[:, None, :, None], out=quantiles), status, reason)

    def save(self, folder: str | Path) -> None:
        described = {
            "format_version": FORMAT_VERSION,
            "schema": asdict(self.schema),
            "members": {
                name: {"context_length": member.context_length, "settings": member.settings}
                for name, member in self.members.items()
            },
            "weights": self.weights,
            "calibration": self.calibration.tolist(),
            "trained_through": self.trained_through,
            "held_out": self.held_out,
            "scorecard": asdict(self.scorecard),
            "config": self.config,
        }
        groups = {f"{name}/final": member.weights for name, member in self.members.items()}
        groups |= {f"{name}/held_out": weights for name, weights in self.held_out_weights.items()}
        storage.write_bytes(storage.join(folder, "weights.safetensors"), safetensors.save(flatten_weights(groups)))
        storage.write_bytes(storage.join(folder, "forecaster.json"), json.dumps(described, indent=1).encode())

    @classmethod
    def load(cls, folder: str | Path) -> "TrainedForecaster":
        place = storage.redact(str(folder))
        try:
            stored = json.loads(storage.read_bytes(storage.join(folder, "forecaster.json")))
            if (version := stored.pop("format_version")) > FORMAT_VERSION:
                raise InputError(f"The forecaster in {place} has format {version}, which is newer. Upgrade Nightcast.")
            flat = safetensors.load(storage.read_bytes(storage.join(folder, "weights.safetensors")))
        except (OSError, json.JSONDecodeError, SafetensorError) as error:
            raise InputError(f"No whole forecaster in {place} ({error}). Train one with `nightcast run`.") from None
        members = {
            name: kind_of(name)(name, **member, weights=weights_under(f"{name}/final", flat))
            for name, member in stored.pop("members").items()
        }
        return cls(
            schema=Schema.from_dict(stored.pop("schema")),
            members=members,
            scorecard=Scorecard(**stored.pop("scorecard")),
            calibration=np.array(stored.pop("calibration")),
            held_out_weights={name: weights_under(f"{name}/held_out", flat) for name in members},
            **stored,
        )


def blend(forecasts: dict[str, np.ndarray], weights: dict[str, float]) -> np.ndarray:
    """The weighted mean, taken around one member so that members that agree give exactly their value."""
    first, *others = weights
    return sum((weights[name] * (forecasts[name] - forecasts[first]) for name in others), forecasts[first])


def stretch(quantiles: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Scale each quantile's distance from the median, which is the middle one, and keep them in order."""
    middle = quantiles.shape[-1] // 2
    median = quantiles[..., middle, None]
    return np.sort(median + (quantiles - median) * factors, axis=-1)
