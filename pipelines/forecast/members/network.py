"""A member that is a torch network. Torch is slow to import, so each method imports the module that does its work."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..adjustments.normal import NormalPanel
from ..config import ForecastConfig
from ..schema import Schema
from .member import Batch, Candidate, Member, PanelFacts
from .network_settings import check_network


class NetworkMember(Member):
    resumes = uses_gpus = True

    @classmethod
    def propose(cls, name: str, chosen: dict[str, Any], facts: PanelFacts) -> Candidate:
        from .network_defaults import propose_network

        return propose_network(cls, name, chosen, facts)

    @classmethod
    def check(cls, name: str, config: ForecastConfig) -> None:
        check_network(name, config)

    def forecast_batches(self, panel: NormalPanel, schema: Schema, batches: list[Batch]) -> Iterator[np.ndarray]:
        from .network_module import forecast_batches

        return forecast_batches(self, panel, schema, batches)
