"""The output folder: writing runs, making one the latest, reading them back and removing old ones."""

from .layout import FORMAT_VERSION, MODEL, DamagedRunWarning, run_folder
from .promotion import amend, publish
from .reading import latest_manifest, manifests, nothing_published, read_latest, read_table
from .retention import is_short_of_room, open_run, prune

__all__ = [
    "FORMAT_VERSION",
    "MODEL",
    "DamagedRunWarning",
    "amend",
    "is_short_of_room",
    "latest_manifest",
    "manifests",
    "nothing_published",
    "open_run",
    "prune",
    "publish",
    "read_latest",
    "read_table",
    "run_folder",
]
