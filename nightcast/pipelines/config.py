"""The config file: its keys, and reading it with errors that name the remedy."""

import difflib
import os
import re
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import yaml
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from nightcast.models.registry import MODELS
from nightcast.pipelines.errors import InputError
from nightcast.pipelines.ingest.config import DataConfig
from nightcast.pipelines.sqlite import sqlite_file, with_file

DEFAULT_CONFIG = Path("nightcast.yaml")
UNITS = {"m": "minutes", "h": "hours", "d": "days", "w": "weeks"}


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, as YAML 1.2 and JSON do."""


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?\d+(\.\d*)?[eE][-+]?\d+$"), "-+0123456789")


def _known_models(names: Any) -> Any:
    for name in names:
        if name not in MODELS and not re.fullmatch(r"\w+(\.\w+)*:\w+", name):
            raise ValueError(f"{unknown('model', name, list(MODELS))} Give your own as package.module:Class")
    return list(dict.fromkeys(names)) if isinstance(names, list) else names


def _duration(value: Any) -> Any:
    if isinstance(value, timedelta) or str(value).startswith("P"):  # ISO 8601, as the manifest writes it
        return value
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([mhdw])", str(value))
    if not match:
        raise ValueError("write a number and a unit, such as 90m, 12h, 7d or 4w")
    return timedelta(**{UNITS[match[2]]: float(match[1])})


Duration = Annotated[timedelta, BeforeValidator(_duration)]
Count = Annotated[int, Field(ge=1)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Setting = bool | int | float | str | None
Choices = Annotated[list[Setting], Field(min_length=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Range(Section):
    low: int | float
    high: int | float
    log: bool = False

    @model_validator(mode="after")
    def _ordered(self) -> "Range":
        if self.low >= self.high or (self.log and self.low <= 0):
            raise ValueError("`low` must be below `high`, and above 0 for a `log` range")
        return self


class TuneConfig(Section):
    every: Duration | None = None
    time_budget: Seconds = 600
    trials: Count = 20
    workers_per_trial: Count = 1
    space: Annotated[dict[str, dict[str, Range | Choices]], AfterValidator(_known_models)] = {}


class ScheduleConfig(Section):
    cron: str = "0 2 * * *"
    timezone: str = "UTC"
    retries: Annotated[int, Field(ge=0)] = 2


class Config(Section):
    name: Annotated[str, Field(pattern=r"^\w[\w .-]{0,99}$")] = "nightcast"
    data: DataConfig
    horizon: Count
    quantiles: list[Annotated[float, Field(gt=0, lt=1)]] = [0.1, 0.5, 0.9]
    origin: Literal["common", "per_series"] = "common"
    models: Annotated[list[str], Field(min_length=1), AfterValidator(_known_models)] = list(MODELS)
    settings: Annotated[dict[str, dict[str, Setting]], AfterValidator(_known_models)] = {}
    time_budget: Seconds = 300
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    workers: Count | None = None
    gpus: bool | None = None
    output: str = "forecasts"
    tracking_uri: str | None = None
    retrain_every: Duration | None = None
    max_input_age: Duration | None = None
    keep_runs: Count | None = None
    tune: TuneConfig = TuneConfig()
    schedule: ScheduleConfig = ScheduleConfig()

    @field_validator("quantiles")
    @classmethod
    def _ordered(cls, quantiles: list[float]) -> list[float]:
        return sorted({round(quantile, 9) for quantile in quantiles})


def load_config(path: str | Path = DEFAULT_CONFIG, overrides: Sequence[str] = ()) -> Config:
    """Read a config file. Each override is `key=value`, with dots between nested keys and the value in YAML."""
    path = Path(path)
    try:
        keys = yaml.load(path.read_bytes(), _Loader)
    except OSError as error:
        raise InputError(
            f"Cannot read the config {path}: {error.strerror}. Give its path, or write one with `nightcast init DATA`."
        ) from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)  # the line itself may hold a password, so it is not quoted
        place = f" at line {mark.line + 1}: {getattr(error, 'problem', '')}" if mark else ""
        raise InputError(f"{path} is not valid YAML{place}. Mend it, or start over with `nightcast init`.") from None
    if not isinstance(keys, dict):
        raise InputError(f"{path} holds no keys. Write a config with `nightcast init DATA`.")
    for override in overrides:
        _override(keys, override)
    return parse_config(keys, path.absolute().parent)


def parse_config(keys: Mapping[str, Any], folder: Path) -> Config:
    """Validate `keys`, and make every location absolute from `folder`."""
    try:
        config = Config.model_validate(keys)
    except ValidationError as error:
        raise InputError("\n".join(dict.fromkeys(map(_explain, error.errors())))) from None
    tracking_uri = config.tracking_uri or os.environ.get("MLFLOW_TRACKING_URI") or "sqlite:///mlflow.db"
    if database := sqlite_file(tracking_uri):
        tracking_uri = with_file(tracking_uri, folder / database)
    data = config.data.model_copy(update={"path": _locate(config.data.path, folder)})
    located = {"data": data, "output": _locate(config.output, folder), "tracking_uri": tracking_uri}
    return config.model_copy(update=located)


def unknown(kind: str, name: str, known: Sequence[str]) -> str:
    """Say that `name` is not among `known`, and which is nearest."""
    nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)
    return f"Unknown {kind} `{name}`." + (f" Did you mean `{nearest[0]}`? Known: {', '.join(known)}." if known else "")


def _locate(location: str, folder: Path) -> str:
    return location if "://" in location else os.path.normpath(folder / Path(location).expanduser())


def _override(keys: dict[str, Any], override: str) -> None:
    name, equals, text = override.partition("=")
    if not equals:
        raise InputError(f"--set needs key=value, such as horizon=14; got `{name}`.")
    *parents, last = name.split(".")
    for parent in parents:
        if not isinstance(keys.get(parent), dict):
            keys[parent] = {}
        keys = keys[parent]
    try:
        keys[last] = yaml.load(text, _Loader)
    except yaml.YAMLError:
        raise InputError(f"The value of --set {name} is not valid YAML. Put quotes around it.") from None


def _explain(fault: Any) -> str:
    place = [str(part) for part in fault["loc"]]
    key = ".".join(place)
    if fault["type"] == "missing":
        return f"The config needs `{key}`. Add it."
    if fault["type"] == "extra_forbidden":
        known = keys_of(Config)
        siblings = [name for name in known if name.split(".")[:-1] == place[:-1]]
        misplaced = [name for name in known if name.split(".")[-1] == place[-1]]
        return unknown("key", key, misplaced or siblings)
    return f"Config key `{key}`: {fault['msg'].removeprefix('Value error, ').rstrip('.')}."


def keys_of(section: type[BaseModel]) -> list[str]:
    """Every key of a section, nested ones with dots."""
    names = []
    for name, field in section.model_fields.items():
        names.append(name)
        for kind in (field.annotation, *get_args(field.annotation)[:1]):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                names += [f"{name}.{inner}" for inner in keys_of(kind)]
    return names
