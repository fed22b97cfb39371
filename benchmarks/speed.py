"""Time the three networks beside neuralforecast's TimesNet and PatchTST. Needs `pip install -e '.[benchmark]'`.

The last line printed is JSON. `timesnet_train` and `timesnet_predict` are neuralforecast's time over ours.
"""

import argparse
import copy
import itertools
import json
import logging
import math
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from papers import BATCH, LOSSES, PUBLISHED, Form, Windows, errors, read, train
from torch import Tensor, nn

from nightcast.models.networks.backbones import MergedConvolution
from nightcast.models.networks.layers import standardise
from nightcast.models.networks.timesnet import TimesNet
from nightcast.models.registry import find
from nightcast.models.training import Batch, Recipe, Stepper

LENGTH = 96  # both context and horizon
PREDICTED = 256  # windows in a prediction batch, which is neuralforecast's default for TimesNet
TOLERANCE = 1e-3  # in standard deviations of the data

Work = Callable[[], object]


class Peer(nn.Module):
    """A neuralforecast model behind our interface. Its TimesNet leaves standardising to its trainer."""

    def __init__(self, model: nn.Module, *, per_channel: bool) -> None:
        super().__init__()
        self.model, self.per_channel = model, per_channel

    def forward(self, context: Tensor, features: Tensor | None = None) -> Tensor:
        if self.per_channel:
            forecast = self.model({"insample_y": context.mT.flatten(0, 1)[..., None]})
            return forecast.reshape(len(context), context.shape[2], -1).mT
        context, centre, spread = standardise(context)
        return self.model({"insample_y": context, "futr_exog": features}) * spread + centre


@torch.no_grad()
def peer_timesnet(ours: TimesNet, peers: Any) -> Peer:
    """neuralforecast's TimesNet with our weights. It is univariate, so its first and last maps are widened."""
    settings, channels = PUBLISHED["timesnet"].settings, ours.head.out_features
    assert ours.embed_features is not None
    theirs = peers.TimesNet(
        h=LENGTH,
        input_size=LENGTH,
        futr_exog_list=[str(feature) for feature in range(ours.embed_features.in_features)],
        hidden_size=settings["width"],
        conv_hidden_size=settings["hidden"],
        encoder_layers=settings["layers"],
        top_k=settings["periods"],
        num_kernels=settings["kernels"],
        dropout=ours.dropout.rate,
    )
    embedding = nn.Conv1d(channels, settings["width"], 3, padding=1, padding_mode="circular", bias=False)
    embedding.weight.copy_(ours.embed.weight.unflatten(1, (3, channels)).mT)
    theirs.enc_embedding.value_embedding.tokenConv = embedding
    theirs.enc_embedding.temporal_embedding.embed.weight.copy_(ours.embed_features.weight)
    theirs.predict_linear, theirs.layer_norm, theirs.projection = copy.deepcopy((ours.extend, ours.norm, ours.head))
    merged = [module for module in ours.modules() if isinstance(module, MergedConvolution)]
    inceptions = [inception for block in theirs.model for inception in block.conv[::2]]
    for source, inception in zip(merged, inceptions, strict=True):
        for kernel, bias, convolution in zip(source.kernels, source.biases, inception.kernels, strict=True):
            convolution.weight.copy_(kernel.permute(3, 2, 0, 1))
            convolution.bias.copy_(bias)
    return Peer(theirs, per_channel=False)


@torch.no_grad()
def largest_difference(ours: TimesNet, theirs: Peer, batch: Batch) -> float:
    """Over both ways of choosing periods: per window (they need batches of one for it), and per batch."""
    ours, theirs = copy.deepcopy(ours).eval(), theirs.eval()
    context, features, _ = batch
    alone = torch.cat([theirs(*window) for window in zip(context.split(1), features.split(1), strict=True)])
    per_window = ours(context, features) - alone
    ours.blocks.train()
    return float(torch.cat([per_window, ours(context, features) - theirs(context, features)]).abs().max())


def training_step(model: nn.Module, windows: Windows, *, bfloat16: bool) -> Work:
    """The product's step. The rate is 0, so that the trained weights, and with them the periods, stay as they are."""
    generator = torch.Generator().manual_seed(0)
    origins = windows.training[torch.randint(len(windows.training), (8, BATCH), generator=generator)]
    stepper = Stepper(
        copy.deepcopy(model).train(),
        lambda model, batch: LOSSES["mse"](errors(model, batch)),
        itertools.cycle([windows.batch(some) for some in origins]),
        Recipe(steps=1, learning_rate=0, bfloat16=bfloat16),
    )
    return lambda: stepper.take_step(0.5)


def prediction(model: nn.Module, batch: Batch) -> Work:
    model = copy.deepcopy(model).eval()
    return torch.no_grad()(lambda: errors(model, batch))


def milliseconds(works: dict[str, Work], repeats: int) -> dict[str, float]:
    """Medians, taking turns so that all see the same load. On one thread, CPU time leaves other programs out."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(1 + repeats):
        for name, work in works.items():
            started = clock()
            work()
            times[name].append(1000 * (clock() - started))
    return {name: statistics.median(taken[1:]) for name, taken in times.items()}  # the first builds caches


def spread_batch(windows: Windows, size: int) -> Batch:
    return windows.batch(windows.validation[torch.linspace(0, len(windows.validation) - 1, size).long()])


def compare_timesnet(table: pd.DataFrame, peers: Any, steps: int, repeats: int) -> dict[str, float]:
    form = PUBLISHED["timesnet"]
    windows = Windows(table, LENGTH, LENGTH, form.calendar)
    ours = train("timesnet", Form(form.settings, form.loss, steps=steps), windows, seed=0)
    assert isinstance(ours, TimesNet)
    theirs = peer_timesnet(ours, peers)
    difference = largest_difference(ours, theirs, spread_batch(windows, 16))
    if not difference < TOLERANCE:
        raise SystemExit(f"the two TimesNets differ by {difference:.2g}, so their times cannot be compared")
    print(f"TimesNet at the paper's size, float32; forecasts differ by at most {difference:.1e}")
    models, batch = {"ours": ours, "theirs": theirs}, spread_batch(windows, PREDICTED)
    ratios: dict[str, float] = {}
    for task, works in {
        "train": {name: training_step(model, windows, bfloat16=False) for name, model in models.items()},
        "predict": {name: prediction(model, batch) for name, model in models.items()},
    }.items():
        taken = milliseconds(works, repeats)
        print(f"  {task:8} ours {taken['ours']:7.1f} ms   neuralforecast {taken['theirs']:7.1f} ms", flush=True)
        ratios[f"timesnet_{task}"] = taken["theirs"] / taken["ours"]
    return ratios


def compare_patchtst(table: pd.DataFrame, peers: Any, repeats: int) -> dict[str, float]:
    """These models do the same work whatever their weights, so none is trained."""
    windows = Windows(table, LENGTH, LENGTH, Form().calendar)
    models = {name: find(name)(windows.shape) for name in ("twins", "twinformer")}
    models["patchtst"] = Peer(peers.PatchTST(h=LENGTH, input_size=LENGTH), per_channel=True)
    batch = spread_batch(windows, PREDICTED)
    tasks = {
        "train": (BATCH, {name: training_step(model, windows, bfloat16=False) for name, model in models.items()}),
        "train_bfloat16": (
            BATCH,
            {name: training_step(model, windows, bfloat16=True) for name, model in models.items()},
        ),
        "predict": (PREDICTED, {name: prediction(model, batch) for name, model in models.items()}),
    }
    print("Default sizes, microseconds per window and channel")
    ratios: dict[str, float] = {}
    for task, (size, works) in tasks.items():
        taken = milliseconds(works, repeats)
        each = 1000 / size / windows.shape.channels
        print(f"  {task:15}", "   ".join(f"{name} {ms * each:6.1f}" for name, ms in taken.items()), flush=True)
        ratios |= {f"{name}_{task}": taken["patchtst"] / taken[name] for name in ("twins", "twinformer")}
    return ratios


def report_scaling(table: pd.DataFrame, repeats: int) -> None:
    print(f"Default sizes and precision, ms to train on / predict {BATCH} windows")
    for factor in (1, 4, 16):
        windows = Windows(table, factor * LENGTH, LENGTH, Form().calendar)
        cells = []
        for name in PUBLISHED:
            model = find(name)(windows.shape)
            step = training_step(model, windows, bfloat16=getattr(model, "mixed_precision", False))
            taken = milliseconds({"train": step, "predict": prediction(model, spread_batch(windows, BATCH))}, repeats)
            cells.append(f"{name} {taken['train']:6.1f} / {taken['predict']:5.1f}")
        print(f"  context {factor * LENGTH:4}  ", "   ".join(cells), flush=True)


def generated_table(rows: int = 6000, channels: int = 7) -> pd.DataFrame:
    """Hourly channels with daily, half-daily and weekly seasons, a wandering level and noise."""
    torch.manual_seed(0)
    angles = 2 * math.pi * (torch.arange(rows)[:, None, None] / torch.tensor([24, 12, 168]) + torch.rand(channels, 3))
    seasons = (angles.sin() * torch.tensor([1, 0.5, 0.3])).sum(-1)
    values = seasons + 0.05 * torch.randn(rows, channels).cumsum(0) + 0.3 * torch.randn(rows, channels)
    return pd.DataFrame(values.numpy(), index=pd.date_range("2020-01-01", periods=rows, freq="h"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="a table as for papers.py; generated data if absent")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--steps", type=int, default=200, help="of training before TimesNet is timed")
    options = parser.parse_args()
    try:
        from neuralforecast import models as peers
    except ImportError:
        parser.error("neuralforecast is missing; install it with: pip install -e '.[benchmark]'")
    logging.disable(logging.INFO)
    torch.set_num_threads(options.threads)
    table = read(options.data) if options.data else generated_table()
    ratios = compare_timesnet(table, peers, options.steps, options.repeats)
    ratios |= compare_patchtst(table, peers, options.repeats)
    report_scaling(table, options.repeats)
    print(json.dumps({name: round(ratio, 2) for name, ratio in ratios.items()}))


if __name__ == "__main__":
    main()
