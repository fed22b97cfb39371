"""The output folder: writing runs, making one the latest, reading them back and removing old ones."""

from nightcast.pipelines.publish.layout import FORMAT_VERSION, TABLES, new_run_id, run_folder, started_at
from nightcast.pipelines.publish.promotion import publish
from nightcast.pipelines.publish.reading import latest_manifest, manifests, read_history, read_latest
from nightcast.pipelines.publish.retention import open_run, prune

__all__ = [
    "FORMAT_VERSION",
    "TABLES",
    "latest_manifest",
    "manifests",
    "new_run_id",
    "open_run",
    "prune",
    "publish",
    "read_history",
    "read_latest",
    "run_folder",
    "started_at",
]
