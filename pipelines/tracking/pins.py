"""A pretrained model's files: fetched once, pinned by their content, and kept in one copy beside the runs.

OUTPUT/pretrained/DIGEST/ holds the files, and OUTPUT/pretrained/pins/ says which digest each hub name stands for.
"""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from fnmatch import fnmatch
from pathlib import Path

from ..core import storage
from ..core.credentials import safe_uri
from ..core.errors import InputError, one_line

FORMAT_VERSION = 1
FOLDER = "pretrained"
CONFIG = "config.json"
# No other file is fetched or copied, so no pickle and no code of the model's can be loaded.
PATTERNS = ["*.safetensors", "model.safetensors.index.json", "generation_config.json", CONFIG]
REMEDY = "Check `pretrained` and the connection to the hub, or download the model and give its folder."


@dataclass(frozen=True)
class Pin:
    source: str  # a hub name with an optional @revision, or an absolute folder
    revision: str  # the hub's commit; empty for a folder
    digest: str  # of the files
    place: str | None = None  # of the copy, without credentials

    @property
    def name(self) -> str:
        return name_of(self.source)


def name_of(source: str) -> str:
    """A folder is known by its last part, since a job's working dir has another path each night."""
    return Path(source).name if _is_folder(source) else source


def pin_model(source: str, output: str | None) -> Pin:
    """With its files whole in `output`, if there is one. A hub name keeps the revision that it first had there."""
    pin = _recorded(source, output) if output else None
    if pin is None:
        folder = _original(source)
        pin = Pin(source, "" if _is_folder(source) else folder.name, _digest(str(folder)))
    if not output:
        return pin
    place = _place_in(output, pin)
    if _digest(place) != pin.digest:
        _copy(str(_verified_original(pin)), place)
    if not _is_folder(source):
        record = {"format_version": FORMAT_VERSION, **asdict(pin)}
        storage.write_bytes(_record_of(source, output), json.dumps(record, indent=1).encode())
    return replace(pin, place=safe_uri(place))


def keep_in(output: str, pin: Pin) -> None:
    """Make the copy again if it has been lost."""
    place = _place_in(output, pin)
    if not _is_whole(place):
        _copy(str(local_folder(pin, None)), place)


def local_folder(pin: Pin, output: str | None) -> Path:
    """The files on this machine: from the copy in `output`, the one that was made first, or else the source."""
    cached = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "nightcast", FOLDER, pin.digest)
    for place in (str(cached), output and _place_in(output, pin), pin.place):
        if not place or not _is_whole(place):
            continue
        if storage.is_local(place):
            return Path(storage.locate(place)[1])
        from filelock import FileLock

        with FileLock(cached.with_suffix(".lock")):  # a node's workers share one download
            if not _is_whole(str(cached)):
                _copy(place, str(cached))
        return cached
    return _verified_original(pin)


def _is_folder(source: str) -> bool:
    return Path(source).is_absolute()


def _place_in(output: str, pin: Pin) -> str:
    return storage.join(output, FOLDER, pin.digest)


def _record_of(source: str, output: str) -> str:
    return storage.join(output, FOLDER, "pins", f"{hashlib.sha256(source.encode()).hexdigest()[:16]}.json")


def _recorded(source: str, output: str) -> Pin | None:
    try:
        record = json.loads(storage.read_bytes(_record_of(source, output)))
    except FileNotFoundError:
        return None
    if record.pop("format_version") > FORMAT_VERSION:
        raise InputError(f"A newer Nightcast has pinned `{source}`. Upgrade Nightcast.")
    return Pin(**record)


def _original(source: str, revision: str = "") -> Path:
    folder = Path(source) if _is_folder(source) else _download(source, revision)
    names = _names(str(folder))
    if CONFIG not in names or not any(name.endswith(".safetensors") for name in names):
        raise InputError(
            f"`{source}` has no {CONFIG} with weights in safetensors, the only form that is loaded. "
            "Check `pretrained`, or save the model with `save_pretrained` and give that folder."
        )
    return folder


def _download(source: str, revision: str) -> Path:
    """Into the hub's own cache, where a folder is named by its commit."""
    from huggingface_hub import snapshot_download
    from huggingface_hub.utils import disable_progress_bars

    name, _, asked = source.partition("@")
    disable_progress_bars()
    try:
        return Path(snapshot_download(name, revision=revision or asked or None, allow_patterns=PATTERNS))
    except Exception as error:
        raise InputError(f"`{source}` cannot be downloaded ({one_line(error).rstrip('.')}). {REMEDY}") from None


def _verified_original(pin: Pin) -> Path:
    folder = _original(pin.source, pin.revision)
    if _digest(str(folder)) != pin.digest:
        raise InputError(f"`{pin.source}` no longer holds the weights that were pinned. Train with `nightcast run`.")
    return folder


def _names(folder: str) -> list[str]:
    """Of the model's files, with the config last."""
    names = [name for name in storage.list_names(folder) if any(fnmatch(name, pattern) for pattern in PATTERNS)]
    return sorted(names, key=lambda name: name == CONFIG)


def _digest(folder: str) -> str:
    whole = hashlib.sha256()
    for name in _names(folder):
        whole.update(name.encode())
        whole.update(hashlib.sha256(storage.read_bytes(storage.join(folder, name))).digest())
    return whole.hexdigest()[:24]


def _copy(source: str, target: str) -> None:
    """The config goes last, so a copy that has one is whole."""
    for name in _names(source):
        storage.write_bytes(storage.join(target, name), storage.read_bytes(storage.join(source, name)))


def _is_whole(place: str) -> bool:
    with suppress(OSError):  # this machine may have no credentials for it
        return storage.exists(storage.join(place, CONFIG))
    return False
