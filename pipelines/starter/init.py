"""`nightcast init`: a short config from a look at the data."""

import json
import os
import re
import textwrap
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import yaml

from ..core.calendar import DAY, WEEK, Calendar
from ..core.config_file import parse_config
from ..core.errors import InputError
from ..core.storage import is_local, redact
from ..core.words import span
from ..forecast.inputs.config import ForecastConfig
from ..forecast.inputs.overview import MostSkipped, overview_of
from ..ingest.absence import UnclearAbsence
from ..ingest.frame import ingest_files, ingest_rows
from ..ingest.survey import Survey
from ..readers.source import INSPECTED_FILES, no_rows, open_source
from ..readers.splits import Split, read_splits
from .events import amounts_among
from .guess import Guess
from .joins import guess_data

TRIAL_CELLS = 20_000_000  # data up to this size is ingested whole, to try the config
TRIAL_JOINED_ROWS = 2_000_000
MOST_LISTED = 30  # columns in a comment
DEFAULT_CONFIG = "nightcast.yaml"
LONGEST_NAME = 80
COMMENTS = {
    "path": "file, folder, glob or s3:// URI",
    "join": "further tables, matched on the columns that they share",
    "layout": "times are across the columns",
    "id": "what tells the series apart",
    "targets": "forecast together",
    "stockout": "where it is set, sales are only a lower bound of demand",
    "compare": "other forecasts: scored beside Nightcast's, and never an input",
    "missing": "values that stand for no value",
    "status": "the column that says whether a reading is valid",
    "count": "an added column that holds 1 in each row",
    "frequency": "inferred if absent",
    "aggregate": "how the rows in one step are joined",
    "absent": "a step without a row: zero, or missing if its value is unknown",
    "name": "of the champion, and of the runs in MLflow",
    "output": "no other config may publish here",
    "horizon": "steps to forecast",
    "origin": "the series end at different times, so each continues from its own end",
}
ROLES = {
    "past": "known up to the origin",
    "future": "if known ahead: add rows for the horizon with empty targets",
    "static": "one value for each series",
}


def write_config(data: str, path: Path) -> str:
    """Write a config for `data` to `path`, and say what was guessed and what is left to do."""
    if path.exists():
        raise InputError(f"{path} exists already. Remove it, or give the new config another name.")
    folder = path.absolute().parent
    location = os.path.normpath(Path(data.removeprefix("file://")).expanduser().absolute()) if is_local(data) else data
    guess = guess_data(location)
    keys = guess.keys
    unused = guess.unused
    keys["path"] = _relative(keys["path"], folder)
    if "join" in keys:
        keys["join"] = [_relative(table, folder) for table in keys["join"]]
    settings, notes = _try_out(keys, folder, guess.known_until)
    settings |= _own_place(path)
    advice = _covariate_advice(guess)

    lines = ["data:", *(f"  {_line(key, value)}" for key, value in keys.items())]
    if unused:
        lines += textwrap.wrap(
            f"Not used: {_yaml(unused[:MOST_LISTED])}", 100, initial_indent="  # ", subsequent_indent="  # "
        )
    if advice:
        lines += [f"  # {line}" for line in advice]
    elif unused:
        lines.append("  # List covariates under past (known up to the origin), future (known ahead) or static.")
    lines += [_line(key, value) for key, value in settings.items()]
    lines.append("# pretrained: amazon/chronos-2  # often more accurate; needs pip install 'nightcast[pretrained]'")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write("\n".join(lines) + "\n")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Give the config another place.") from None
    guesses = {"id": "none, so one series", **keys, **settings, **({"not used": unused} if unused else {})}
    shown = [f"  {key}: {_shown(value)}" for key, value in guesses.items() if key != "path"]
    return redact("\n".join([f"Wrote {path} with these guesses:", *shown, *guess.notes, *advice, *notes]))


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{column} for {name}" for name, column in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _relative(location: str, folder: Path) -> str:
    is_inside = is_local(location) and Path(location).is_relative_to(folder)
    return str(Path(location).relative_to(folder)) if is_inside else location


def _covariate_advice(guess: Guess) -> list[str]:
    """Lines to paste into the config. Each also has the columns that are in its role already."""
    lines = []
    for role, names in guess.covariates.items():
        listed = guess.keys.get(role, [])
        if new := [name for name in names if name not in listed]:
            lines.append(f"  {role}: {_yaml([*listed, *new[:MOST_LISTED]])}  # {ROLES[role]}")
    if not lines:
        return []
    are_targets = set(guess.covariates.get("past", ())) & set(guess.keys["targets"])
    where = "move them from `targets` to these keys" if are_targets else "list them"
    return [f"Some columns look like covariates. To use them, {where} under `data`:", *lines]


def _try_out(keys: dict[str, Any], folder: Path, known_until: int | None) -> tuple[dict[str, Any], list[str]]:
    """The keys outside `data`, and notes on how ingest went. Adds the frequency to `keys` if it is certain."""
    settings: dict[str, Any] = {"horizon": 1}
    try:
        survey, is_whole, steps_ahead = _amended_trial(keys, settings, folder)
    except InputError as error:
        return {"horizon": 12}, [f"One thing is left to do before it runs. {error}"]
    if known_until is not None and survey.calendar.has_dates:
        joined_ahead = max(int(survey.calendar.bins(np.array([known_until]))[0]) - survey.origin, 0)
        steps_ahead = min(steps_ahead or joined_ahead, joined_ahead)
    steps = survey.origin - survey.first + 1
    settings["horizon"] = min(_usual_horizon(survey.calendar), max(steps // 4, 1), steps_ahead or steps)
    if not is_whole:
        note = (
            f"This is from part of the data, which looks like {survey.calendar.frequency}. `nightcast check` reads all."
        )
        return {"horizon": _usual_horizon(survey.calendar)}, [note]
    if survey.calendar.has_dates:
        keys["frequency"] = survey.calendar.frequency
    return settings, [f"Found {survey.series:,} series over {span(survey.calendar, steps)}.", *survey.warnings]


def _amended_trial(keys: dict[str, Any], settings: dict[str, Any], folder: Path) -> tuple[Survey, bool, int]:
    """Adds the keys that a refusal asks for, and tries again."""
    try:
        return _trial(keys, settings, folder)
    except UnclearAbsence as error:
        keys["absent"] = "zero" if error.suggests_zero or amounts_among(keys["targets"]) else "missing"
    except MostSkipped:
        if "origin" in settings:
            raise
        settings["origin"] = "per_series"
    return _amended_trial(keys, settings, folder)


def _own_place(path: Path) -> dict[str, str]:
    """A name and an output folder that no other config in the folder has, unless this is the default config."""
    if path.name == DEFAULT_CONFIG:
        return {}
    stem = path.stem if path.suffix == ".yaml" else path.name
    name = re.sub(r"[^\w.-]+", "-", stem).strip(".-")[:LONGEST_NAME]
    if name != stem or name.lower() == ForecastConfig.model_fields["name"].default:
        name = f"{name or 'config'}-{zlib.crc32(os.fsencode(path.name)):08x}"
    return {"name": name, "output": f"forecasts-{name}"}


def _trial(keys: dict[str, Any], settings: dict[str, Any], folder: Path) -> tuple[Survey, bool, int]:
    """Ingest of the last files; whether those were all; and how many steps the known-future values reach."""
    config = parse_config(ForecastConfig, {"data": keys, **settings}, folder)
    source = open_source(config.data, config.output)
    splits = [Split(file) for file in source.files[::-1][: 10 * INSPECTED_FILES]]
    tables, cells = [], 0
    for rows in read_splits(splits, source.column_types, source.data, None, None):
        tables.append(rows)
        if (cells := cells + len(rows) * rows.num_columns) > TRIAL_CELLS:
            break
    if not tables:
        raise no_rows(config.data.path)
    is_whole = cells <= TRIAL_CELLS and len(splits) == len(source.files)
    rows = pa.concat_tables(tables)
    config = config if is_whole else config.model_copy(update={"origin": "per_series"})
    if source.joins and is_whole and sum(join.source.rows for join in source.joins) <= TRIAL_JOINED_ROWS:
        panel, survey = ingest_files(source, config.scope)
    else:
        config = config.model_copy(update={"data": source.data})
        panel, survey = ingest_rows(rows, source.column_types, config.scope)
    survey = replace(survey, warnings=overview_of(panel, config, survey).warnings(config))
    last = survey.calendar.bins(np.array([pc.max(rows["time"]).as_py()]))[0]
    return survey, is_whole, int(last - survey.origin) if source.data.future else 0


def _usual_horizon(calendar: Calendar) -> int:
    if not calendar.has_dates:
        return 12
    if calendar.duration < DAY:
        return int(np.clip(DAY // calendar.duration, 4, 96))
    if calendar.duration < WEEK:
        return 10 if calendar.unit == "business day" else 14
    return 13 if calendar.unit == "day" else max(12 // calendar.every, 3)


def _line(key: str, value: Any) -> str:
    single = key in ("sheet", "id", "time") and len(value) == 1
    line = f"{key}: {_yaml(value[0] if single else value)}"
    return f"{line:<32}  # {COMMENTS[key]}" if key in COMMENTS else line


def _yaml(value: Any) -> str:
    """In one line, with quotes unless YAML reads the text as it stands."""
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(each)}" for key, each in value.items()) + "}"
    is_plain = isinstance(value, str) and re.fullmatch(r"(?!\d)[\w/][\w./-]*", value)
    return value if is_plain and yaml.safe_load(value) == value else json.dumps(value, ensure_ascii=False)
