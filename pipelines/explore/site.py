"""Which page answers which address, for whichever run is the latest."""

import re
import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pyarrow as pa

from ..core.errors import InputError, one_line
from ..forecast.forecaster.sums import SERIES
from ..forecast.inputs.config import ForecastConfig
from ..forecast.inputs.status import OK
from ..publish import latest_manifest
from .index import Index
from .pages.download import as_csv, file_name, sums_as_csv
from .pages.render import entry_page, list_page, message_page
from .pages.wording import link
from .published import Published
from .search import SORTS, Query

PATIENCE = 3  # seconds that a request waits for the index, before it is told to ask again


@dataclass(frozen=True)
class Answer:
    text: str
    status: HTTPStatus = HTTPStatus.OK
    file: str | None = None  # the name to save CSV under


class Preparation(threading.Thread):
    """Builds one run's index in the background. `doing` says how far it is, or why it has failed."""

    def __init__(self, published: Published) -> None:
        super().__init__(daemon=True)
        self.published, self.doing = published, "Reading the run"
        self.index: Index | None = None

    def run(self) -> None:
        try:
            self.index = index = Index.build(self.published, partial(setattr, self, "doing"))
        except Exception as error:
            self.doing = one_line(error)
            return
        pa.default_memory_pool().release_unused()
        self.doing = "Loading the models"
        # Drawing one page makes the user's first one quick. An error here shows when that page is asked for.
        with suppress(Exception):
            entry_page(index, int(np.argmax(index.entries.at(SERIES) & (index.entries.status[:, 0] == OK))), 0)


class Site:
    def __init__(self, config: ForecastConfig) -> None:
        self._config, self._turn = config, threading.Lock()
        self._current: Preparation | None = None
        self._preparation()

    def answer(self, address: str) -> Answer:
        parts = urlsplit(address)
        if not re.fullmatch(r"/|/(series|total)(\.csv|-sums\.csv)?", parts.path):
            return _not_found("There is no such page.")
        with self._turn:  # one page at a time, which bounds the memory
            try:
                preparation = self._preparation()
                preparation.join(PATIENCE)
                if preparation.is_alive():
                    page = message_page("Getting ready", preparation.doing, waiting=True)
                    return Answer(page, HTTPStatus.SERVICE_UNAVAILABLE)
                if preparation.index:
                    return _page(preparation.index, parts.path, parse_qs(parts.query, keep_blank_values=True))
                fault, self._current = preparation.doing, None  # the next request tries again
            except Exception as error:
                fault = str(error) if isinstance(error, InputError) else one_line(error)
        return Answer(message_page("This could not be shown", fault), HTTPStatus.INTERNAL_SERVER_ERROR)

    def _preparation(self) -> Preparation:
        """The latest run's preparation, which is begun here if that run is new or its input is repaired."""
        if self._current and not self._current.is_alive():
            latest = latest_manifest(self._config.output)
            is_new = latest and latest["run_id"] != self._current.published.runs[0]["run_id"]
            if is_new or (self._current.index and self._current.index.may_be_repaired()):
                self._current = None
        if self._current is None:
            self._current = Preparation(Published.open(self._config))
            self._current.start()
        return self._current


def _page(index: Index, path: str, asked: dict[str, list[str]]) -> Answer:
    one, targets = {name: values[0] for name, values in asked.items()}, index.published.config.data.targets
    query = Query(
        text=one.get("text", ""),
        level=one["level"] if one.get("level") in index.entries.levels else "",
        target=one.get("target", ""),
        sort=one["sort"] if one.get("sort") in SORTS else Query.sort,
        page=int(one["page"]) if re.fullmatch(r"[1-9]\d{0,8}", one.get("page", "")) else 1,
    )
    if path == "/":
        return Answer(list_page(index, query))
    level = SERIES if path.startswith("/series") else one.get("grouping", "")
    entry, name = index.entries.find(level, asked.get("id", [])), query.target or targets[0]
    if entry is None or name not in targets:
        return _not_found("The latest run has no such series, total or target.")
    target = targets.index(name)
    if not path.endswith(".csv"):
        return Answer(entry_page(index, entry, target, query))
    if one.get("run") not in (None, index.published.runs[0]["run_id"]):
        text = "The page that you came from shows an earlier forecast, so the download would not match it."
        page = message_page("Another run has been published", text, onward=link(index, entry, target))
        return Answer(page, HTTPStatus.GONE)
    if path.endswith("-sums.csv"):
        return Answer(sums_as_csv(index, entry, target), file=file_name(index, entry, target, "sums"))
    return Answer(as_csv(index, entry, target), file=file_name(index, entry, target))


def _not_found(text: str) -> Answer:
    return Answer(message_page("Not found", text), HTTPStatus.NOT_FOUND)
