"""A member as a torch module: building it, storing its weights, and running it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from einops import rearrange
from torch import nn

from nightcast.models.registry import find
from nightcast.models.shape import Shape
from nightcast.models.timesnet import strongest_periods
from nightcast.models.wrapper import RECENT, Wrapper
from nightcast.pipelines.errors import InputError
from nightcast.pipelines.forecasting.member import Member, Weights
from nightcast.pipelines.forecasting.schema import Schema
from nightcast.pipelines.forecasting.windows import Cutter, widths
from nightcast.pipelines.panel import Panel


def network_class(name: str) -> type[nn.Module]:
    try:
        found = find(name)
    except (ImportError, AttributeError) as error:
        raise InputError(f"Cannot import the model `{name}`: {error}. Install it, or run from its folder.") from None
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise InputError(f"The model `{name}` is not a torch module. Name a subclass of torch.nn.Module.")
    return found


def build(member: Member, schema: Schema) -> Wrapper:
    """With the member's weights, if it has any yet."""
    shape = Shape(member.context_length, schema.horizon, len(schema.targets))
    network = partial(network_class(member.name), **member.settings)
    model = Wrapper(network, shape, widths(schema), schema.levels, schema.season)
    if member.weights:
        model.load_state_dict({name: torch.tensor(array) for name, array in member.weights.items()})
    return model


def threads_for(cpus: int) -> int:
    """Half. Torch's threads spin while they wait, so one that has to share its core makes a step 40 times slower."""
    return max(1, cpus // 2)


@contextmanager
def sparing_threads() -> Iterator[None]:
    """For work in the caller's own process, where Ray has not set the threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(min(before, threads_for(os.cpu_count() or 1)))
    try:
        yield
    finally:
        torch.set_num_threads(before)


def trains_in_bfloat16(model: Wrapper) -> bool:
    return getattr(model.network, "mixed_precision", False)


def weights_of(model: nn.Module) -> Weights:
    return {name: tensor.cpu().numpy().copy() for name, tensor in model.state_dict().items()}


def cutter_for(member: Member, panel: Panel, schema: Schema, oldest: int | None = None) -> Cutter:
    wanted = getattr(network_class(member.name), "feature_steps", member.context_length)
    return Cutter(panel, schema, member.context_length, min(max(wanted, RECENT), member.context_length), oldest)


def forecast_batches(
    member: Member, panel: Panel, schema: Schema, batches: list[tuple[np.ndarray, np.ndarray]]
) -> Iterator[np.ndarray]:
    model = build(member, schema).eval()
    cutter = cutter_for(member, panel, schema, oldest=min(origins.min() for _, origins in batches))
    for series, origins in batches:
        with torch.inference_mode(), sparing_threads():
            windows, mean, deviation = cutter.cut(series, origins)
            quantiles = torch.addcmul(
                mean[..., None], rearrange(model(windows), "b c q h -> b h c q").double(), deviation[..., None]
            )
        yield quantiles.numpy()


def found_periods(timesnet: Member, panel: Panel, schema: Schema) -> list[tuple[int, float]]:
    """The periods that TimesNet's first layer weighs most on some series' newest windows, with their shares."""
    model, series = build(timesnet, schema).eval(), np.arange(min(len(panel), 64))
    block, found = model.get_submodule("network.blocks.0"), []
    block.register_forward_pre_hook(lambda _, inputs: found.append(inputs[0]))
    with torch.inference_mode(), sparing_threads():
        model(cutter_for(timesnet, panel, schema, panel.origin.min()).cut(series, panel.origin[series])[0])
        periods, weights = strongest_periods(found[0], timesnet.settings["periods"], shared=False)
    shares = np.bincount(periods.flatten(), weights.nan_to_num().flatten()) / len(periods)
    return [(int(period), float(shares[period])) for period in np.argsort(-shares)[:5] if shares[period] >= 0.005]
