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
from .store import explain_failure, is_unity_catalog, model_name
from .tracker import Tracker, guarded, storable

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
    config_file: str | None = None  # of the config that trained it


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
                return Champion(load(stored), int(registered.version), registered.tags.get("config_file"))
        except Exception as error:
            cause = explain_failure(tracker.config, error)
            warn(f"Version {registered.version}, the champion, cannot be loaded from MLflow: {cause}")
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
def register(
    tracker: Tracker, challenger: Storable, promoted: bool, reason: str, config_file: str | None = None
) -> int:
    """Every challenger becomes a version, promoted or not, with the reason."""
    client, name = tracker.client, model_name(tracker.config)
    with tempfile.TemporaryDirectory() as folder:
        # Only Unity Catalog insists on a signature, which makes MLflow drop every column that it does not name.
        signed = tracker.config.data if is_unity_catalog(tracker.config) else None
        save_mlflow_model(challenger.save, Path(folder, "model"), signed, getattr(challenger, "requirements", ()))
        source = artifacts.upload(client, tracker.config, tracker.run, Path(folder)) + "/model"
    _unless(("RESOURCE_ALREADY_EXISTS", "ALREADY_EXISTS"), lambda: client.create_registered_model(name))
    tags = {"promoted": str(promoted).lower(), STEP: str(challenger.trained_through)}
    tags |= {"config_file": config_file} if config_file else {}
    version = client.create_model_version(name, source, tracker.run.run_id, tags, description=storable(reason))
    return int(version.version)


@guarded
def crown(tracker: Tracker, version: int, backfill_step: int | None) -> None:
    """Move the alias to `version`. A backfill passes its origin, and never displaces a champion of a later night."""
    current = _aliased(tracker)
    if backfill_step is None or current is None or _trained_through(current) <= backfill_step:
        tracker.client.set_registered_model_alias(tracker.config.name, ALIAS, str(version))


@guarded
def mark_promoted(tracker: Tracker, version: int, promoted: bool) -> None:
    """A backfill may take any version with this mark, so that of a held night goes without until it is released."""
    tracker.client.set_model_version_tag(tracker.config.name, str(version), "promoted", str(promoted).lower())


@guarded
def champion_version(tracker: Tracker) -> int | None:
    return _aliases(tracker).get(ALIAS)


def prune_versions(tracker: Tracker, keep: int, in_use: Collection[int | None]) -> None:
    """Remove our versions with their files.

    Spare the newest `keep`, those `in_use`, any with an alias or a stage, and any that another version refers to.
    """
    client = tracker.client
    name = tracker.config.name
    spared = {*in_use, *_aliases(tracker).values()}
    ours = [version for version in _versions(tracker) if STEP in version.tags and not _is_copy(version)]
    old = [version for version in ours[:-keep] if int(version.version) not in spared]
    for version in _unshared(tracker, old):
        is_staged = version.current_stage in ("Staging", "Production")
        # A search does not give the aliases everywhere.
        if not is_staged and not client.get_model_version(name, version.version).aliases:
            client.delete_model_version(name, version.version)
            artifacts.remove(tracker.config, version.source)


def _unshared(tracker: Tracker, versions: list[Any]) -> list[Any]:
    """Those whose files no other version in the registry needs, whatever model it belongs to."""
    if not versions or is_unity_catalog(tracker.config):  # there each version has its own copy of the files
        return versions
    places = {(each.name, int(each.version)): _place_of_files(tracker, each) for each in _search(tracker, None)}

    def is_shared(version: Any) -> bool:
        itself = (version.name, int(version.version))
        return any(version.run_id in place for other, place in places.items() if other != itself)

    return [version for version in versions if not is_shared(version)]


def _place_of_files(tracker: Tracker, version: Any) -> str:
    """A text that holds the id of the MLflow run in which the version's files lie, however it was registered."""
    if _is_copy(version) and not version.run_id:
        return tracker.client.get_model_version_download_uri(version.name, version.version)
    return f"{version.run_id} {version.source}"


def _is_copy(version: Any) -> bool:
    """A copy has the tags of its original, and no files of its own."""
    return (version.source or "").startswith("models:")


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
    name = model_name(tracker.config)
    found = _search(tracker, f"name = '{name}'")  # the config's pattern keeps quotes out of the name
    tagged = [each if _has_tags(each) else tracker.client.get_model_version(name, each.version) for each in found]
    return sorted(tagged, key=lambda version: int(version.version))


def _search(tracker: Tracker, condition: str | None) -> Iterator[Any]:
    page = tracker.client.search_model_versions(condition)
    yield from page
    while page.token:
        page = tracker.client.search_model_versions(condition, page_token=page.token)
        yield from page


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
