"""Trained models as versions in MLflow's registry, and the one under the `champion` alias."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from ... import __version__
from ..core import storage
from ..publish import MODEL, latest_manifest, manifests, run_folder
from .tracker import Tracker, guarded

ALIAS = "champion"
DATA = "forecaster"  # the folder inside an MLflow model's data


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
                stored = tracker.client.download_artifacts(registered.run_id, f"model/data/{DATA}", folder)
                return Champion(load(stored), int(registered.version))
        except Exception as error:
            warn(storage.redact(f"Version {registered.version}, the champion, cannot be loaded from MLflow: {error}"))
    elif not tracker.failure:
        return None
    output = tracker.config.output
    published = [latest_manifest(output)] if not_after is None else manifests(output)[::-1]
    for manifest in filter(None, published):
        kept = load(storage.join(run_folder(output, manifest["run_id"]), MODEL))
        if not_after is None or kept.trained_through <= not_after:
            return Champion(kept, manifest["model_version"])
    return None


@guarded
def register(tracker: Tracker, challenger: Storable, promoted: bool, reason: str) -> int:
    """Every challenger becomes a version, promoted or not, with the reason."""
    import mlflow.pyfunc
    from mlflow.exceptions import MlflowException

    client, name = tracker.client, tracker.config.name
    with tempfile.TemporaryDirectory() as folder:
        challenger.save(data := Path(folder) / DATA)
        mlflow.pyfunc.save_model(
            model := str(Path(folder) / "model"),
            loader_module="nightcast",
            data_path=str(data),
            pip_requirements=[f"nightcast>={__version__}"],
        )
        client.log_artifacts(tracker.run.run_id, model, "model")
    try:
        client.create_registered_model(name)
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise
    tags = {"promoted": str(promoted).lower(), "trained_through_step": str(challenger.trained_through)}
    source = f"{tracker.run.artifact_uri}/model"
    return int(client.create_model_version(name, source, tracker.run.run_id, tags, description=reason).version)


@guarded
def crown(tracker: Tracker, version: int, backfill_step: int | None) -> None:
    """Move the alias to `version`, unless that is a backfill's and the champion is from a later night."""
    current = _aliased(tracker)
    if backfill_step is None or current is None or _trained_through(current) <= backfill_step:
        tracker.client.set_registered_model_alias(tracker.config.name, ALIAS, str(version))


@guarded
def _registered(tracker: Tracker, not_after: int | None) -> Any:
    found, name = _aliased(tracker), tracker.config.name
    if found and not_after is not None and _trained_through(found) > not_after:
        # The config's pattern keeps quotes out of the name.
        promoted = tracker.client.search_model_versions(f"name = '{name}' and tag.promoted = 'true'")
        earlier = [version for version in promoted if _trained_through(version) <= not_after]
        found = max(earlier, key=lambda version: (_trained_through(version), int(version.version)), default=None)
    return found


def _aliased(tracker: Tracker) -> Any:
    from mlflow.exceptions import MlflowException

    try:
        version = tracker.client.get_registered_model(tracker.config.name).aliases.get(ALIAS)
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        return None
    return tracker.client.get_model_version(tracker.config.name, str(version)) if version else None


def _trained_through(version: Any) -> int:
    return int(version.tags["trained_through_step"])
