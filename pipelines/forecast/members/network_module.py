"""A member as a torch module: building it, storing its weights, and running it."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from einops import rearrange
from torch import nn

from ....models.networks.shape import Shape
from ....models.networks.wrapper import RECENT, Windows, Wrapper
from ...cluster.devices import current_device, loaded_once
from ...training.results import Weights
from ...training.worker import sparing_threads
from ..adjustments.normal import NormalPanel
from ..schema import Schema
from .member import Batch, Member
from .network_settings import network_class
from .windows import Cutter, widths


def build(member: Member, schema: Schema) -> Wrapper:
    """With the member's weights, if it has any yet."""
    shape = Shape(member.context_length, schema.horizon, len(schema.targets))
    network = partial(network_class(member.name), **member.settings)
    model = Wrapper(network, shape, widths(schema), schema.levels, schema.season)
    if member.weights:
        model.load_state_dict({name: torch.tensor(array) for name, array in member.weights.items()})
    return model


def trains_in_bfloat16(model: Wrapper) -> bool:
    return getattr(model.network, "mixed_precision", False)


def weights_of(model: nn.Module) -> Weights:
    return {name: tensor.cpu().numpy().copy() for name, tensor in model.state_dict().items()}


def cutter_for(member: Member, panel: NormalPanel, schema: Schema, oldest: int | None = None) -> Cutter:
    wanted = getattr(network_class(member.name), "feature_steps", member.context_length)
    return Cutter(panel, schema, member.context_length, min(max(wanted, RECENT), member.context_length), oldest)


def forecast_batches(member: Member, panel: NormalPanel, schema: Schema, batches: list[Batch]) -> Iterator[np.ndarray]:
    device = current_device()
    # Cached under one of its weight arrays, since the member itself is copied anew for each seed.
    model = loaded_once(next(iter(member.weights.values()), member), lambda: build(member, schema).to(device).eval())
    cutter = cutter_for(member, panel, schema, oldest=min(origins.min() for _, origins in batches))
    for series, origins in batches:
        with torch.inference_mode(), sparing_threads():
            windows, mean, deviation = cutter.cut(series, origins)
            scaled = rearrange(model(Windows(*(part.to(device) for part in windows))), "b c q h -> b h c q")
            quantiles = torch.addcmul(mean[..., None], scaled.cpu().double(), deviation[..., None])
        yield quantiles.numpy()
