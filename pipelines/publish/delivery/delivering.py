"""Delivering a run to each of the config's destinations. One that fails does not stop the others."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from ...core.config import Config, Delivery
from ...core.credentials import redact
from ...core.errors import InputError, one_line
from ...core.outages import is_outage
from ..layout import read_manifest, run_ids
from ..reading import latest_manifest, nothing_published
from .rows import Rows

PAUSES = (2, 10)  # seconds before each further try, after an outage


@dataclass(frozen=True)
class Receipt:
    outcome: Literal["delivered", "held back", "failed"]
    text: str  # a sentence for the user, without credentials


def deliver(config: Config, manifest: dict[str, Any], *, is_latest: bool) -> Iterator[Receipt]:
    """Deliver the published run that `manifest` describes. Raises nothing: each destination gives a receipt."""
    for delivery in config.deliver:
        table = f"The table `{delivery.table}`"
        place = _place(delivery)
        try:
            is_due = is_latest or delivery.mode == "append"
            if is_due and _through_outages(delivery, config.output, manifest):
                receipt = Receipt("delivered", f"Delivered {manifest['rows'][delivery.table]:,} rows to {place}.")
            else:
                receipt = Receipt("held back", f"{table} was not delivered to {place}, as another run has newer data.")
        except Exception as error:
            cause = redact(str(error)) if isinstance(error, InputError) else one_line(error)
            again = "nightcast deliver" + ("" if delivery.mode == "replace" else f" --run {manifest['run_id']}")
            text = f"{table} could not be delivered to {place}. {cause.rstrip('.')}. `{again}` tries again."
            receipt = Receipt("failed", text)
        yield receipt


def deliver_again(config: Config, run_id: str | None) -> Iterator[Receipt]:
    """Deliver the latest run, or the one named."""
    if not config.deliver:
        raise InputError("The config names no destination. Add `deliver: [{to: URL, name: TABLE}]`.")
    latest = latest_manifest(config.output)
    if latest is None:
        raise nothing_published(config.output)
    manifest: dict[str, Any] | None = latest
    if run_id:
        manifest = read_manifest(config.output, run_id) if run_id in run_ids(config.output) else None
    if manifest is None:
        raise InputError(f"{redact(config.output)} has no complete run `{run_id}`. Give the name of a folder in runs/.")
    return deliver(config, manifest, is_latest=manifest["run_id"] == latest["run_id"])


def _through_outages(delivery: Delivery, output: str, manifest: dict[str, Any]) -> bool:
    """Trying again is safe even if only the answer to the commit was lost."""
    for pause in PAUSES:
        try:
            return _deliver_once(delivery, output, manifest)
        except OSError as error:
            if not is_outage(error):
                raise
        time.sleep(pause)
    return _deliver_once(delivery, output, manifest)


def _deliver_once(delivery: Delivery, output: str, manifest: dict[str, Any]) -> bool:
    from .delta import deliver_to_delta
    from .sql import deliver_to_sql

    write = deliver_to_delta if delivery.format == "delta" else deliver_to_sql
    return write(delivery, Rows(output, manifest, delivery.table))


def _place(delivery: Delivery) -> str:
    return redact(delivery.to) if delivery.format == "delta" else f"`{delivery.table_name}` in {redact(delivery.to)}"
