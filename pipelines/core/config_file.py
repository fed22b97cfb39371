"""Reading a config, with errors that name the remedy."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError

from .config import Config, without_secrets
from .credentials import escaped
from .data_config import DataConfig
from .errors import InputError, unknown
from .sqlite import sqlite_file, with_file

DEFAULT_CONFIG = Path("nightcast.yaml")
C = TypeVar("C", bound=Config)


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, as YAML 1.2 and JSON do."""


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?\d+(\.\d*)?[eE][-+]?\d+$"), "-+0123456789")


def load_config(kind: type[C], path: str | Path, overrides: Sequence[str] = ()) -> C:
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
    return parse_config(kind, keys, path.absolute().parent)


def parse_config(kind: type[C], keys: Mapping[str, Any], folder: Path) -> C:
    """Validate `keys`, and make every location absolute from `folder`."""
    try:
        config = kind.model_validate(keys)
    except ValidationError as error:
        raise InputError("\n".join(dict.fromkeys(_explain(kind, keys, fault) for fault in error.errors()))) from None
    tracking_uri = config.tracking_uri or os.environ.get("MLFLOW_TRACKING_URI") or "sqlite:///mlflow.db"
    located = {
        "data": _locate_data(config.data, folder),
        "pretrained": config.pretrained and _locate_model(config.pretrained, folder),
        "output": locate(config.output, folder),
        "deliver": [each.model_copy(update={"to": locate(each.to, folder)}) for each in config.deliver],
        "tracking_uri": _locate_database(tracking_uri, folder),
        "registry_uri": config.registry_uri and _locate_database(config.registry_uri, folder),
    }
    if edits := getattr(config, "edits", None):  # which only forecasting has
        located["edits"] = locate(edits, folder)
    return config.model_copy(update=located)


def _locate_data(data: DataConfig, folder: Path) -> DataConfig:
    joins = [join.model_copy(update={"path": join.path and locate(join.path, folder)}) for join in data.join]
    lifecycle = data.lifecycle and locate(data.lifecycle, folder)
    return data.model_copy(update={"path": locate(data.path, folder), "join": joins, "lifecycle": lifecycle})


def _locate_model(source: str, folder: Path) -> str:
    """A hub name stays as it is, unless there is a folder of that name."""
    is_folder = source.startswith((".", "~", "/")) or (folder / source).is_dir()
    return locate(source, folder) if is_folder else source


def locate(location: str, folder: Path) -> str:
    """A path, or a SQLite URL, made absolute from `folder`. Any other URI has its secrets escaped."""
    if "://" in location:
        return _locate_database(location, folder)
    return os.path.normpath(folder / Path(location).expanduser())


def _locate_database(uri: str, folder: Path) -> str:
    database = sqlite_file(uri)
    return with_file(uri, folder / database) if database else escaped(uri)


def holds_secret(override: str) -> bool:
    """Whether an override has anything that a manifest would leave out."""
    keys: dict[str, Any] = {}
    _override(keys, override)
    return bool(without_secrets(keys) != keys)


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


def _explain(kind: type[Config], keys: Mapping[str, Any], fault: Any) -> str:
    place = _as_written(keys, fault["loc"])
    if fault["type"] == "missing":
        return f"The config needs `{'.'.join([*place, str(fault['loc'][-1])])}`. Add it."
    key = ".".join(place)
    if fault["type"] == "extra_forbidden":
        known = keys_of(kind)
        section = [part for part in place[:-1] if not part.isdigit()]  # without an entry's place in its list
        siblings = [name for name in known if name.split(".")[:-1] == section]
        misplaced = [name for name in known if name.split(".")[-1] == place[-1]]
        return unknown("key", key, misplaced or siblings)
    subject = f"Config key `{key}`" if key else "Config"  # a rule about several keys names them itself
    return f"{subject}: {fault['msg'].removeprefix('Value error, ').rstrip('.')}."


def _as_written(value: Any, location: Sequence[str | int]) -> list[str]:
    """The parts of a fault's location that are in the config. Pydantic adds the name of each type that it tried."""
    place = []
    for part in location:
        inside = dict(enumerate(value)) if isinstance(value, list | tuple) else value
        if isinstance(inside, Mapping) and part in inside:
            place.append(str(part))
            value = inside[part]
    return place


def keys_of(section: type[BaseModel]) -> list[str]:
    """Every key of a section, nested ones with dots."""
    names = []
    for name, field in section.model_fields.items():
        names.append(name)
        for kind in (field.annotation, *get_args(field.annotation)[:1]):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                names += [f"{name}.{inner}" for inner in keys_of(kind)]
    return names
