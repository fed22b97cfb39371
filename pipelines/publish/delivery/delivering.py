"""Delivering a run to each of the config's destinations. One that fails does not stop the others."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from ...core.config import Config, Delivery
from ...core.credentials import redact, safe_uri
from ...core.databases import is_postgres
from ...core.errors import InputError, cause_of
from ...core.outages import retried
from ..layout import is_held, read_manifest, run_ids
from ..reading import latest_manifest, nothing_published
from .ownership import Owner
from .rows import Rows

PAUSES = (2, 10)  # seconds before each further try, after an outage


@dataclass(frozen=True)
class Receipt:
    outcome: Literal["delivered", "held back", "failed"]
    text: str  # a sentence for the user, without credentials


def deliver(config: Config, manifest: dict[str, Any], *, is_latest: bool, take_over: bool = False) -> Iterator[Receipt]:
    """Deliver the published run that `manifest` describes. Raises nothing: each destination gives a receipt."""
    owner = Owner(config, take_over)
    for delivery in config.deliver:
        try:
            is_due = is_latest or delivery.mode == "append"
            attempt = partial(_deliver_once, delivery, owner, manifest)
            # Trying again is safe even if only the answer to the commit was lost.
            receipt = retried(attempt, PAUSES) if is_due else _held_back(delivery)
        except Exception as error:
            cause = cause_of(error)
            again = "nightcast deliver" + ("" if delivery.mode == "replace" else f" --run {manifest['run_id']}")
            failure = f"The table `{delivery.table}` could not be delivered to {_place(delivery)}"
            receipt = Receipt("failed", f"{failure}. {cause.rstrip('.')}. `{again}` tries again.")
        yield receipt


def deliver_again(config: Config, run_id: str | None, *, take_over: bool = False) -> Iterator[Receipt]:
    """Deliver the latest run, or the one named. With `take_over`, also to tables that are another config's."""
    if not config.deliver:
        raise InputError("The config names no destination. Add `deliver: [{to: URL, name: TABLE}]`.")
    latest = latest_manifest(config.output)
    manifest = latest
    if run_id:
        manifest = read_manifest(config.output, run_id) if run_id in run_ids(config.output) else None
    if manifest and is_held(manifest):
        raise InputError(f"That run is held. `nightcast release --run {manifest['run_id']}` publishes and delivers it.")
    if latest is None:
        raise nothing_published(config.output)
    if manifest is None:
        raise InputError(f"{redact(config.output)} has no complete run `{run_id}`. Give the name of a folder in runs/.")
    return deliver(config, manifest, is_latest=manifest["run_id"] == latest["run_id"], take_over=take_over)


def _deliver_once(delivery: Delivery, owner: Owner, manifest: dict[str, Any]) -> Receipt:
    from .delta import deliver_to_delta
    from .sql import deliver_to_sql

    fold = str if is_postgres(delivery.to) else str.lower  # elsewhere, `Model` and `model` are one name
    rows = Rows(owner.config, manifest, delivery.table, fold)
    write = deliver_to_delta if delivery.format == "delta" else deliver_to_sql
    if not write(delivery, rows, owner):
        return _held_back(delivery)
    renamings = "".join(f", with the column `{old}` as `{new}`" for old, new in rows.renamed.items())
    return Receipt("delivered", f"Delivered {rows.count:,} rows to {_place(delivery)}{renamings}.")


def _held_back(delivery: Delivery) -> Receipt:
    text = f"The table `{delivery.table}` was not delivered to {_place(delivery)}, as another run has newer data."
    return Receipt("held back", text)


def _place(delivery: Delivery) -> str:
    place = safe_uri(delivery.to)
    return place if delivery.format == "delta" else f"`{delivery.table_name}` in {place}"
