"""What follows from the data when the user says nothing: the held-out stretch, contexts, sizes and steps."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from nightcast.models.registry import LOCAL
from nightcast.pipelines.calendar import Calendar
from nightcast.pipelines.config import Config, unknown
from nightcast.pipelines.errors import InputError
from nightcast.pipelines.forecasting.member import BASELINE, Member
from nightcast.pipelines.panel import Panel
from nightcast.pipelines.status import silence_limit

TRAINING_KEYS = ("context_length", "learning_rate", "batch_size", "steps")
BACKTEST_POINTS = 250_000
BACKTEST_WINDOWS = 10_000  # counting each target
MOST_ORIGINS = 60
# Shares of the training time. The perceptron gains most from a second; the linear map soon has all it can get.
SHARES = {"mlp": 4.0, "linear": 0.5}
CHEAP = ("mlp", "linear")  # these can afford long contexts, large batches and frequent validation


@dataclass(frozen=True)
class Course:
    """How one network is to be trained."""

    member: Member
    steps: int
    learning_rate: float
    batch_size: int
    share: float
    rounds: int  # of validation
    mirrored: float  # share of training windows turned upside down, which stretches a small panel

    def parameters(self) -> dict[str, Any]:
        """Flat, under the names that `settings` in the config takes."""
        own = (self.member.context_length, self.learning_rate, self.batch_size, self.steps)
        return dict(zip(TRAINING_KEYS, own, strict=True)) | self.member.settings


def typical_history(sample: Panel) -> int:
    return int(np.median(np.maximum(sample.origin - sample.start + 1, 1)))


def backtest_offsets(sample: Panel, horizon: int) -> list[int]:
    """How many steps before the origin each backtest origin lies, oldest first. The first is the held-out stretch."""
    history = typical_history(sample)
    stretch = max(1, min(int(np.clip(0.12 * history, horizon, 60 * horizon)), history // 3))
    per_origin = sample.was_negative.size
    count = max(1, min(MOST_ORIGINS, BACKTEST_POINTS // (per_origin * horizon), BACKTEST_WINDOWS // per_origin))
    return sorted({round(offset) for offset in np.linspace(stretch, min(horizon, stretch), count)}, reverse=True)


def local_member(name: str, config: Config, calendar: Calendar) -> Member:
    context = max(160, min(4 * calendar.seasons[-1], 1100), 3 * calendar.seasons[0])
    if name == BASELINE:  # as the fallback, it must find a value for every series that is not skipped
        context = max(4 * calendar.seasons[0], silence_limit(config, calendar) + 1, 28)
    return Member(name, context)


def plan_course(
    name: str, chosen: dict[str, Any], sample: Panel, series: int, horizon: int, calendar: Calendar
) -> Course:
    """`chosen` settings, the user's or tuning's, take the place of what the data suggests."""
    history, channels = typical_history(sample), sample.was_negative.shape[1]
    windows = series * history * channels
    cheap = name in CHEAP
    batch_size = max(16, int(np.clip(2 ** round(np.log2(windows / 200)), 64, 256 if cheap else 64)) // channels)
    suggested: dict[str, Any] = {
        "context_length": _context(history, horizon, calendar.seasons, most=512 if cheap else 192),
        "learning_rate": getattr(_class(name), "learning_rate", 1e-3),
        "batch_size": batch_size,
        "steps": int(np.clip(8 * windows / (batch_size * channels), 300, 200_000)),
        "season": calendar.seasons[0],
    }
    if name == "mlp":
        suggested["width"] = 128 if windows < 20_000 else 256
    values = own_settings(name) | suggested | chosen
    member = Member(name, values["context_length"], {key: values[key] for key in own_settings(name)})
    return Course(
        member,
        values["steps"],
        values["learning_rate"],
        values["batch_size"],
        share=SHARES.get(name, 1.0),
        rounds=24 if cheap else 6,
        mirrored=0.3 * min(1, 30_000 / windows) ** 2,
    )


def own_settings(name: str) -> dict[str, Any]:
    """A network's keyword arguments with their defaults."""
    parameters = inspect.signature(_class(name)).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters if parameter.default is not parameter.empty}


def check_settings(config: Config) -> None:
    """Refuse a model that cannot be imported, and a setting that its model does not have or cannot take."""
    for name in config.models:
        if ":" in name:
            _class(name)
    sections: dict[str, dict[str, Any]] = {"settings": config.settings, "tune.space": config.tune.space}
    for section, by_model in sections.items():
        for name, settings in by_model.items():
            if name in LOCAL:
                raise InputError(f"`{name}` has no settings. Remove it from `{section}`.")
            for key in settings.keys() - TRAINING_KEYS:  # those need no import of torch
                if key not in (known := [*TRAINING_KEYS, *own_settings(name)]):
                    raise InputError(f"In {section}.{name}: {unknown('setting', key, known)}")
    for name, values in config.settings.items():
        _check_values(name, values, config)


def _check_values(name: str, values: dict[str, Any], config: Config) -> None:
    for key, least in {"context_length": 4, "batch_size": 1, "steps": 1}.items():
        if key in values and not (isinstance(values[key], int) and values[key] >= least):
            raise InputError(f"settings.{name}.{key} must be a whole number from {least}; found {values[key]!r}.")
    rate = values.get("learning_rate", 1)
    if not (isinstance(rate, int | float) and rate > 0):
        raise InputError(f"settings.{name}.learning_rate must be a number above 0, such as 0.001; found {rate!r}.")
    if own := {key: value for key, value in values.items() if key not in TRAINING_KEYS}:
        from nightcast.models.shape import Shape

        try:
            _class(name)(Shape(values.get("context_length", 96), config.horizon, len(config.data.targets)), **own)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"The model `{name}` cannot be built with settings.{name}: {error}") from None


def _context(history: int, horizon: int, seasons: tuple[int, ...], most: int) -> int:
    """Three horizons and two of the longest season that fits, but no more than most series can fill."""
    room = min(max(most, 2 * horizon, seasons[0] + 8), 0.6 * history)
    wanted = max(3 * horizon, 4 * seasons[0], 32, *(2 * season for season in seasons if 2 * season <= room))
    # In coarse steps, so that a night's new rows seldom change it and the champion's weights still fit.
    return max(8, int(min(wanted, room)) // 8 * 8)


def _class(name: str) -> Any:
    from nightcast.pipelines.forecasting.network import network_class  # torch is slow to import

    return network_class(name)
