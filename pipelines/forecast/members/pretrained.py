"""A member that was trained elsewhere. It reads the history as it was, and is too dear for all of a large panel."""

import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from ....models.pretrained.chronos import Chronos, RawWindows
from ....models.registry import PRETRAINED, find
from ...cluster.devices import current_device
from ...core.calendar import WEEK
from ...core.errors import InputError
from ...core.panel import Panel
from ...tracking.pins import Pin, keep_in, local_folder
from ...training import settings as checks
from ...training.worker import sparing_threads
from ..adjustments.normal import NormalPanel
from ..inputs.config import VOLUME, ForecastConfig
from ..inputs.importance import volume_of
from ..inputs.schema import Encoding, Schema
from .member import Batch, Circumstances, Member

USUAL_CONTEXT = 2048
LEAST_SPAN = 4 * WEEK  # of the context: on fine steps the usual one shows a weekly pattern only once
SHORTEST_CONTEXT = 16  # that a user may ask for
HUB_NAME = r"[\w.-]+/[\w.-]+(@[\w./-]+)?"
YOUNG_SHARE = 1 / 3  # of a ration, at most

# These decide a stored forecaster's forecast, so a change needs a new setting.
MOST_COVARIATES = 16  # each costs as much as a target. Known ones come first
LEAST_VALUES = 16  # in the context, to forecast beside a series' peers. With fewer, peers know its season better
STATE_PRIOR = 1  # steps at the window's mean that each state of a category starts from
LUCK_MIXER = np.uint64(0x9E3779B97F4A7C15)


def foremost(standing: pd.DataFrame, young: int, others: int) -> pd.DataFrame:
    """The luckiest of the young series, and the worthiest of the others, each best first."""
    luckiest = standing[standing["is_young"]].sort_values("luck", ascending=False)
    worthiest = standing[~standing["is_young"]].sort_values(["worth", "luck"], ascending=False)
    return pd.concat([luckiest.head(young), worthiest.head(others)])


@dataclass(frozen=True)
class Ration:
    """Which series the model forecasts. Each is judged on its own, so its block plays no part."""

    volumes: list[float]  # C, typical: the targets count alike whatever their units
    young_below: int  # values in the context
    least_young_luck: float = 1.0
    least_worth: float | None = None  # None if only young series are admitted
    least_luck: float = 1.0  # of a series that has exactly the least worth

    def standing(self, panel: Panel, schema: Schema, context: int) -> pd.DataFrame:
        """What gives each series a claim. Its luck, from its key and between 0 and 1, breaks ties."""
        if schema.importance in (None, VOLUME):
            worth = (volume_of(panel, schema.season) / self.volumes).sum(axis=1)
        else:
            worth = np.nan_to_num(panel.static[:, list(schema.static).index(schema.importance)])
        values = _values_in_context(panel, context).max(axis=1)
        luck = (panel.key * LUCK_MIXER >> np.uint64(11)) / 2**53
        # Rounded, since a sum's last bits depend on the rows that precede it in its block.
        worth = worth.astype(np.float32).astype(float)
        return pd.DataFrame({"worth": worth, "luck": luck, "is_young": (values > 0) & (values < self.young_below)})

    def admitting(self, standing: pd.DataFrame, count: int) -> "Ration":
        """With the thresholds that admit so many of these series."""
        young = min(int(standing["is_young"].sum()), int(YOUNG_SHARE * count))
        chosen = foremost(standing, young, count - young)
        ration = replace(self, least_young_luck=float(min(chosen["luck"].head(young), default=1)))
        if len(chosen) == young:
            return ration
        return replace(ration, least_worth=float(chosen["worth"].iloc[-1]), least_luck=float(chosen["luck"].iloc[-1]))

    def admits(self, standing: pd.DataFrame) -> np.ndarray:
        worth, luck, is_young = (standing[name].to_numpy() for name in ("worth", "luck", "is_young"))
        least = np.inf if self.least_worth is None else self.least_worth
        is_worthy = (worth > least) | ((worth == least) & (luck >= self.least_luck))
        return is_worthy | (is_young & (luck >= self.least_young_luck))


class PretrainedMember(Member):
    """Its settings are the `pin` of its files, its `ration` if it has one, and whether it `joins_peers`."""

    uses_gpus = True
    is_dear = True
    requirements = ("chronos-forecasting", "transformers")

    @classmethod
    def propose(cls, name: str, chosen: dict[str, Any], circumstances: Circumstances) -> Self:
        settings = {"pin": chosen["pin"], "ration": None, "joins_peers": True}
        calendar = circumstances.calendar
        spanning = round(LEAST_SPAN / calendar.duration) if calendar.has_dates else 0
        context = chosen.get("context_length", max(USUAL_CONTEXT, spanning))
        return cls(name, context, settings, reads_raw_history=True, output=chosen["output"])

    @classmethod
    def check(cls, name: str, config: ForecastConfig) -> None:
        source = config.pretrained
        if not source:
            if name in config.models:
                raise InputError(f"`models` has `{name}`. Say which, as in `{name}: amazon/chronos-2`.")
            return
        if not (Path(source).is_absolute() or re.fullmatch(HUB_NAME, source)):
            raise InputError(f"`{name}` must be a hub name such as amazon/chronos-2, or a local folder. Mend it.")
        if not find_spec("chronos"):
            raise InputError(f"`{name}` needs a library that is not installed: pip install 'nightcast[{name}]'")
        if name in config.tune.space:
            raise InputError(f"`{name}` learns nothing, so it cannot be tuned. Remove it from `tune.space`.")
        checks.refuse_unknown(config, name, ["context_length"])
        if "context_length" in config.settings.get(name, {}):
            checks.require_whole_number(config, name, "context_length", SHORTEST_CONTEXT)

    @property
    def pin(self) -> Pin:
        return Pin(**self.settings["pin"])

    @property
    def source(self) -> str:
        return self.pin.name

    def keep_files(self) -> None:
        if self.output:
            keep_in(self.output, self.pin)

    def rationed(self, ration: Ration) -> Self:
        return replace(self, settings=self.settings | {"ration": asdict(ration)})

    def covers(self, panel: Panel, schema: Schema) -> np.ndarray:
        if self.settings["ration"] is None:
            return super().covers(panel, schema)
        ration = Ration(**self.settings["ration"])
        return ration.admits(ration.standing(panel, schema, self.context_length))

    def joins_peers(self, panel: Panel) -> np.ndarray:
        return self.settings["joins_peers"] & (_values_in_context(panel, self.context_length) >= LEAST_VALUES)

    def model(self) -> Chronos:
        return _loaded(self.pin, self.output, current_device())

    def forecast_batches(self, panel: NormalPanel, schema: Schema, batches: list[Batch]) -> Iterator[np.ndarray]:
        model = self.model()
        for batch in batches:
            with sparing_threads():
                quantiles = model.forecast(self._windows(panel, schema, batch), schema.levels)
            yield quantiles

    def _windows(self, panel: NormalPanel, schema: Schema, batch: Batch) -> RawWindows:
        """It reads no target or past covariate after an origin."""
        series, origins = batch
        length = self.context_length
        first = origins + 1 - length
        targets = panel.gather(panel.targets, series, first, length)
        covariates = panel.gather(panel.covariates, series, first, length + schema.horizon)
        known = list(schema.known.values())[-MOST_COVARIATES:]
        past = list(schema.past.values())[: MOST_COVARIATES - len(known)]
        first_known = covariates.shape[-1] - len(known)
        return RawWindows(
            targets=targets,
            past=_as_numbers(past, covariates[:, :length, : len(past)], targets),
            known=_as_numbers(known, covariates[..., first_known:], targets),
        )


KIND = PretrainedMember


def rows_read(schema: Schema, *, is_multivariate: bool) -> int:
    """Of one series: what its forecast costs is in proportion to them."""
    covariates = min(len(schema.past) + len(schema.known), MOST_COVARIATES)
    return len(schema.targets) + covariates * is_multivariate


@lru_cache(maxsize=1)
def _loaded(pin: Pin, output: str | None, device: str) -> Chronos:
    """Once in each process, whichever stage asks for it."""
    return find(PRETRAINED)(local_folder(pin, output), device)


def _values_in_context(panel: Panel, context: int) -> np.ndarray:
    """S×C counts."""
    return panel.count(~np.isnan(panel.targets), panel.origin + 1 - context, panel.origin)


def _as_numbers(encodings: list[Encoding], covariates: np.ndarray, targets: np.ndarray) -> np.ndarray:
    numbers = covariates.astype(float)
    for place, encoding in enumerate(encodings):
        if encoding.categories is None and not (encoding.takes_few and encoding.has_blanks):
            continue
        for window, states in enumerate(covariates[..., place]):
            numbers[window, :, place] = _level_by_state(states, targets[window])
    return numbers


def _level_by_state(states: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Each step's state, a blank included, as how far the window's L×C targets lie from their means in that state.

    The library would number the states by the batch in which they come.
    """
    seen = np.isfinite(targets)
    counts = np.maximum(seen.sum(axis=0), 1)
    centred = np.where(seen, targets - np.nansum(targets, axis=0) / counts, 0)
    size = np.abs(centred).sum(axis=0) / counts
    by_step = (centred / np.where(size > 0, size, 1)).sum(axis=1)
    distinct, which = np.unique(states, return_inverse=True)
    sums = np.bincount(which[: len(targets)], by_step, len(distinct))
    steps = np.bincount(which[: len(targets)], seen.any(axis=1), len(distinct))
    return (sums / (steps + STATE_PRIOR))[which]
