"""Whose table it is, and whether a run may replace its rows.

A config has no lasting id: its name is often the default, and it gets edited, moved, and its output wiped. So the mark
holds two digests, of which one must fit: where the config reads and writes, and how it forecasts.
"""

import hashlib
import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from ...core import storage
from ...core.config import Config
from ...core.errors import InputError
from ..layout import complete_runs, local_path, pointed_run, run_folder, run_ids

PREFIX = "nightcast_owner_v"
VERSION = 1
OWNER_MARK = re.compile(rf"{PREFIX}(\d+)_(\w*)")
_DESTINATIONS = ("output", "deliver", "tracking_uri", "registry_uri", "webhook")


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Owner:
    config: Config
    takes_over: bool = False  # even a table that is another config's

    @property
    def mark(self) -> str:
        return f"{PREFIX}{VERSION}_{'_'.join(self._digests())}"

    def require_own(self, marks: str) -> None:
        """`marks` is a table's text that holds its owner's mark. A table without one goes to whoever comes first."""
        held = OWNER_MARK.search(marks)
        if not held:
            return
        if int(held[1]) > VERSION:
            raise InputError("A newer Nightcast has delivered to that table. Upgrade this one.")
        digests = held[2].split("_")
        if not (self.takes_over or set(digests) & set(self._digests()) or self._has_come_from(digests[0])):
            raise InputError(
                "The table belongs to another config, whose rows stay as they are. Give this config a table of its "
                "own in `deliver`. If it is to succeed the other, run `nightcast deliver --take-over` once."
            )

    def gives_way(self, run_id: str, newer_runs: Collection[str]) -> bool:
        """Whether the table keeps its rows. Among an output's own runs the latest counts, whatever its origin.

        Ask when it is this delivery's turn, as another run may have become the latest while it waited.
        """
        if pointed_run(self.config.output) != run_id:
            return True
        return bool(newer_runs) and not self.takes_over and not set(newer_runs) <= set(run_ids(self.config.output))

    def _digests(self) -> list[str]:
        keys = self.config.without_credentials()
        method = {key: value for key, value in keys.items() if key not in _DESTINATIONS}
        queries = [query for _, query in self.config.data.queries]  # which `keys` does not hold in full
        return [_place_of(keys), digest(json.dumps([method, queries], sort_keys=True))]

    def _has_come_from(self, place: str) -> bool:
        """Whether the output holds a run that was made in that place, and is not a copy of one that is still there."""
        output = self.config.output
        made_there = [run for run in complete_runs(output) if "config" in run and _place_of(run["config"]) == place]
        if not made_there:
            return False
        run = made_there[-1]
        former = run["config"]["output"]
        if not storage.is_local(former) or not storage.exists(run_folder(former, run["run_id"])):
            return True
        return storage.is_local(output) and local_path(former).samefile(local_path(output))


def _place_of(keys: dict[str, Any]) -> str:
    return digest(json.dumps([keys["name"], keys["data"]["path"], keys["output"]]))
