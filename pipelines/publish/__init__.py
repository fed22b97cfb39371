"""The output folder: writing runs, making one the latest, reading them back and removing old ones."""

from .layout import (
    FORMAT_VERSION,
    MODEL,
    REPORT,
    DamagedRunWarning,
    Manifest,
    complete_runs,
    held_runs,
    origin_of,
    run_folder,
)
from .notice import Notice, post_notice, read_notice, stamp_report, withdraw_notice
from .promotion import amend, make_latest, publish
from .reading import latest_manifest, manifests, nothing_published, read_latest, read_table
from .retention import is_short_of_room, open_run, prune

__all__ = [
    "FORMAT_VERSION",
    "MODEL",
    "REPORT",
    "DamagedRunWarning",
    "Manifest",
    "Notice",
    "amend",
    "complete_runs",
    "held_runs",
    "is_short_of_room",
    "latest_manifest",
    "make_latest",
    "manifests",
    "nothing_published",
    "open_run",
    "origin_of",
    "post_notice",
    "prune",
    "publish",
    "read_latest",
    "read_notice",
    "read_table",
    "run_folder",
    "stamp_report",
    "withdraw_notice",
]
