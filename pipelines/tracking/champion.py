"""Trained models as versions in MLflow's registry, and the one under the `champion` alias."""

import tempfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from ..core import storage
from ..core.errors import one_line
from ..publish import MODEL, latest_manifest, manifests, run_folder
from . import artifacts
from .packaging import DATA, save_mlflow_model
from .store import is_unity_catalog, model_name
from .tracker import Tracker, guarded

ALIAS = "champion"
STEP = "trained_through_step"  # the tag that every version of ours has


class Storable(Protocol):
    @property
    def trained_through(self) -> int:
        """The newest step that it has learnt from."""

    def save(self, folder: str | Path) -> None: ...


M = TypeVar("M", bound=Storable)


@dataclass(frozen=True)
class Champion(Generic[M]):
    model: M
    version: int | None  # None if it was never registered


def find_champion(
    tracker: Tracker, load: Callable[[str], M], warn: Callable[[str], None], not_after: int | None = None
) -> Champion[M] | None:
    """The champion; or, for a backfill, the last one that had learnt nothing after the step `not_after`.

    If MLflow is down or cannot give the model, the copy kept with the published runs stands in.
    """
    if registered := _registered(tracker, not_after):
        try:
            with tempfile.TemporaryDirectory() as folder:
                stored = artifacts.download(tracker.client, tracker.config, registered, f"data/{DATA}", Path(folder))
                return Champion(load(stored), int(registered.version))
        except Exception as error:
            warn(storage.redact(f"Version {registered.version}, the champion, cannot be loaded from MLflow: {error}"))
    elif not tracker.failure:
        return None
    for manifest in _published(tracker.config.output, is_backfill=not_after is not None):
        try:
            kept = load(storage.join(run_folder(tracker.config.output, manifest["run_id"]), MODEL))
        except Exception as error:
            warn(f"The model of the run {manifest['run_id']} cannot stand in for the champion: {one_line(error)}")
            continue
        if not_after is None or kept.trained_through <= not_after:
            return Champion(kept, manifest["model_version"])
    return None


@guarded
def register(tracker: Tracker, challenger: Storable, promoted: bool, reason: str) -> int:
    """Every challenger becomes a version, promoted or not, with the reason."""
    client, name = tracker.client, model_name(tracker.config)
    with tempfile.TemporaryDirectory() as folder:
        # Only Unity Catalog insists on a signature, which makes MLflow drop every column that it does not name.
        signed = tracker.config.data if is_unity_catalog(tracker.config) else None
        save_mlflow_model(challenger.save, Path(folder, "model"), signed)
        source = artifacts.upload(client, tracker.config, tracker.run, Path(folder)) + "/model"
    _unless(("RESOURCE_ALREADY_EXISTS", "ALREADY_EXISTS"), lambda: client.create_registered_model(name))
    tags = {"promoted": str(promoted).lower(), STEP: str(challenger.trained_through)}
    return int(client.create_model_version(name, source, tracker.run.run_id, tags, description=reason).version)


@guarded
def crown(tracker: Tracker, version: int, backfill_step: int | None) -> None:
    """Move the alias to `version`. A backfill passes its origin, and never displaces a champion of a later night."""
    current = _aliased(tracker)
    if backfill_step is None or current is None or _trained_through(current) <= backfill_step:
        tracker.client.set_registered_model_alias(tracker.config.name, ALIAS, str(version))


@guarded
def champion_version(tracker: Tracker) -> int | None:
    return _aliases(tracker).get(ALIAS)


def prune_versions(tracker: Tracker, keep: int, in_use: Collection[int | None]) -> None:
    """Remove our versions with their files. Spare the newest `keep`, those `in_use`, and any with alias or stage."""
    client, name, spared = tracker.client, tracker.config.name, {*in_use, *_aliases(tracker).values()}
    for version in [version for version in _versions(tracker) if STEP in version.tags][:-keep]:
        if int(version.version) in spared or version.current_stage in ("Staging", "Production"):
            continue
        if not client.get_model_version(name, version.version).aliases:  # a search does not give them everywhere
            client.delete_model_version(name, version.version)
            artifacts.remove(tracker.config, version.source)


def _published(output: str, *, is_backfill: bool) -> Iterator[dict[str, Any]]:
    """The runs whose model may stand in, the likeliest first."""
    latest = None if is_backfill else latest_manifest(output)
    if latest:
        yield latest
    yield from (manifest for manifest in manifests(output)[::-1] if manifest != latest)


@guarded
def _registered(tracker: Tracker, not_after: int | None) -> Any:
    found = _aliased(tracker)
    if found and not_after is not None and _trained_through(found) > not_after:
        promoted = [version for version in _versions(tracker) if version.tags.get("promoted") == "true"]
        earlier = [version for version in promoted if _trained_through(version) <= not_after]
        found = max(earlier, key=lambda version: (_trained_through(version), int(version.version)), default=None)
    return found


def _versions(tracker: Tracker) -> list[Any]:
    """Oldest first. Unity Catalog can search only by name, and leaves the tags out of what it finds."""
    client, name, found, token = tracker.client, model_name(tracker.config), [], None
    while True:
        # The config's pattern keeps quotes out of the name.
        page = client.search_model_versions(f"name = '{name}'", page_token=token)
        found += [each if _has_tags(each) else client.get_model_version(name, each.version) for each in page]
        if not (token := page.token):
            return sorted(found, key=lambda version: int(version.version))


def _has_tags(version: Any) -> bool:
    return isinstance(version.tags, dict) and bool(version.tags)


def _aliases(tracker: Tracker) -> dict[str, int]:
    name = model_name(tracker.config)
    model = _unless(("RESOURCE_DOES_NOT_EXIST", "NOT_FOUND"), lambda: tracker.client.get_registered_model(name))
    return {alias: int(version) for alias, version in model.aliases.items()} if model else {}


def _aliased(tracker: Tracker) -> Any:
    version = _aliases(tracker).get(ALIAS)
    return tracker.client.get_model_version(tracker.config.name, str(version)) if version else None


def _unless(codes: tuple[str, ...], call: Callable[[], Any]) -> Any:
    """None if MLflow refuses with one of these codes."""
    from mlflow.exceptions import MlflowException

    try:
        return call()
    except MlflowException as error:
        if error.error_code not in codes:
            raise
        return None


def _trained_through(version: Any) -> int:
    return int(version.tags[STEP])
