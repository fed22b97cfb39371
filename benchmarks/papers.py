"""Score a network by the long-horizon papers' protocol. The last line printed is JSON with `mse` and `mae`.

python benchmarks/papers.py ETTh1.csv --model timesnet --horizon 96 --seeds 3
"""

import argparse
import json
import math
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import yaml
from torch import Tensor, nn

from nightcast.models.networks.shape import Shape
from nightcast.models.registry import find
from nightcast.models.training import Batch, Recipe, fit

BATCH = 32
CHECKED_WINDOWS = 400  # about so many validation windows are scored, and every test window
ETT_COLUMNS = ["HUFL", "HULL", "MUFL", "MULL", "LUFL", "LULL", "OT"]

LOSSES: dict[str, Callable[[Tensor], Tensor]] = {
    "mse": lambda error: error.square().mean(),
    "mae": lambda error: error.abs().mean(),
    "spectral": lambda error: torch.fft.rfft(error, dim=1, norm="ortho").abs().mean(),
}


@dataclass(frozen=True)
class Form:
    """A network's settings and how it is trained. With no learning rate, the network's own is used."""

    settings: dict[str, Any] = field(default_factory=dict)
    loss: str = "mae"
    learning_rate: float | None = None
    steps: int = 500
    calendar: str = "cycles"
    min_max: bool = False


CHOSEN = {"twins": Form(learning_rate=5e-4, steps=1000), "twinformer": Form(steps=1000)}  # on ETTh1's validation rows
PUBLISHED = {
    "timesnet": Form(
        {"width": 16, "hidden": 32, "layers": 2, "periods": 5, "kernels": 6}
        | {"periods_from": "hidden", "per_channel": False},
        loss="mse",
        learning_rate=3e-4,  # summed over the steps, about what the paper's halving schedule comes to
        calendar="ramps",
    ),
    "twins": Form(
        {"width": 8, "layers": 2, "patch": 8, "heads": 4, "attention": "keyless", "mixer": "joint", "dropout": 0.1},
        loss="mse",
        learning_rate=5e-4,
        calendar="none",
    ),
    "twinformer": Form(
        {"width": 32, "patch": 6, "heads": 4}
        | dict.fromkeys(["standardised", "positions", "per_channel", "shortcut"], False),
        loss="mse",
        learning_rate=1e-3,
        calendar="none",
        min_max=True,
    ),
}


class Windows:
    """Every window of a table, standardised by its training rows. Each part is a tensor of origins."""

    def __init__(self, table: pd.DataFrame, context_length: int, horizon: int, calendar: str) -> None:
        training, validation, test = split(table)
        if training < context_length + horizon or min(validation - training, test - validation) < horizon:
            raise ValueError(f"{len(table)} rows are too few; shorten the horizon or the context")
        if table.isna().any(axis=None):
            raise ValueError("the protocol has no missing values; fill them first")
        values = torch.tensor(table.to_numpy("float64"))
        spread = values[:training].std(0, correction=0)
        self.values = ((values - values[:training].mean(0)) / spread.where(spread > 0, 1)).float()
        self.low, self.high = self.values[:training].aminmax(dim=0)
        self.features = calendar_features(pd.DatetimeIndex(table.index), calendar)
        self.shape = Shape(context_length, horizon, table.shape[1], self.features.shape[1])
        self.training = torch.arange(context_length, training - horizon + 1)
        self.validation = torch.arange(training, validation - horizon + 1)
        self.test = torch.arange(validation, test - horizon + 1)

    def batch(self, origins: Tensor) -> Batch:
        past = origins[:, None] + torch.arange(-self.shape.context_length, 0)
        return self.values[past], self.features[past], self.values[origins[:, None] + torch.arange(self.shape.horizon)]

    def batches(self, origins: Tensor) -> list[Batch]:
        return [self.batch(some) for some in origins.split(4 * BATCH)]

    def checked(self) -> list[Batch]:
        """Some of the validation windows. The stride is odd, so that they begin at many times of day."""
        return self.batches(self.validation[:: max(1, len(self.validation) // CHECKED_WINDOWS) | 1])

    def shuffled(self) -> Iterator[Batch]:
        while True:
            yield from map(self.batch, self.training[torch.randperm(len(self.training))].split(BATCH))


def read(path: Path) -> pd.DataFrame:
    table = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
    return table.iloc[:, 1:].set_axis(pd.to_datetime(table.iloc[:, 0]))


def split(table: pd.DataFrame) -> tuple[int, int, int]:
    """Where the three parts end: after 12, 16 and 20 months of 30 days in ETT files, otherwise 70/10/20."""
    if list(table.columns) != ETT_COLUMNS:
        return int(0.7 * len(table)), len(table) - int(0.2 * len(table)), len(table)
    month = pd.Timedelta(days=30) // (table.index[1] - table.index[0])
    if len(table) < 20 * month:
        raise ValueError(f"an ETT file needs {20 * month} rows, and this has {len(table)}; use the whole file")
    return 12 * month, 16 * month, 20 * month


def calendar_features(times: pd.DatetimeIndex, kind: str) -> Tensor:
    """`ramps` are TimesNet's own four features; `cycles` are the first harmonics of the day, where times have one."""
    if kind == "ramps":
        ramps = [times.hour / 23, times.day_of_week / 6, (times.day - 1) / 30, (times.day_of_year - 1) / 365]
        return torch.stack([torch.tensor(ramp.to_numpy()) for ramp in ramps], 1).float() - 0.5
    day = torch.tensor(((times - times.normalize()) / pd.Timedelta(days=1)).to_numpy()).float()
    angle = 2 * math.pi * day[:, None] * torch.arange(1, 3 if kind == "cycles" and day.any() else 1)
    return torch.cat([angle.sin(), angle.cos()], 1)


class MinMaxScaled(nn.Module):
    """A network that sees the training rows' range as 0 to 1, as TwinFormer's authors have it."""

    def __init__(self, network: nn.Module, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.network, self.low, self.span = network, low, (high - low).where(high > low, 1)

    def forward(self, context: Tensor, features: Tensor) -> Tensor:
        return self.network((context - self.low) / self.span, features) * self.span + self.low


def errors(model: nn.Module, batch: Batch) -> Tensor:
    context, features, truth = batch
    return model(context, features if features.shape[-1] else None) - truth


def train(name: str, form: Form, windows: Windows, seed: int) -> nn.Module:
    """Minimise the form's loss for all its steps, and keep the weights with the lowest validation MSE."""
    torch.manual_seed(seed)
    network = find(name)
    model = network(windows.shape, **form.settings)
    model = MinMaxScaled(model, windows.low, windows.high) if form.min_max else model
    rate = form.learning_rate or getattr(network, "learning_rate", 1e-3)
    recipe = Recipe(form.steps, rate, patience=Recipe.rounds, bfloat16=getattr(network, "mixed_precision", False))

    def loss(model: nn.Module, batch: Batch) -> Tensor:
        return LOSSES[form.loss if model.training else "mse"](errors(model, batch))

    fit(model, loss, windows.shuffled(), windows.checked(), recipe)
    return model


@torch.no_grad()
def scores(model: nn.Module, batches: list[Batch]) -> dict[str, float]:
    error = torch.cat([errors(model, batch) for batch in batches]).double()
    return {metric: float(LOSSES[metric](error)) for metric in ("mse", "mae")}


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="CSV or Parquet: a time column, then one column per channel")
    parser.add_argument("--model", required=True)
    parser.add_argument("--horizon", type=int, default=96)
    parser.add_argument("--context", type=int, default=96)
    parser.add_argument("--seeds", type=int, default=1, help="how many trainings to average")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--published", action="store_true", help="the paper's settings and loss")
    parser.add_argument("--set", action="append", default=[], metavar="SETTING=VALUE", help="a setting of the network")
    parser.add_argument("--loss", choices=LOSSES)
    parser.add_argument("--learning-rate", type=float)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--calendar", choices=["none", "ramps", "cycles"])
    parser.add_argument("--validation-only", action="store_true", help="for choosing settings: leave test rows unseen")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    return parser


def chosen_form(options: argparse.Namespace) -> Form:
    if options.published and options.model not in PUBLISHED:
        raise ValueError(f"{options.model} has no published form; use one of {', '.join(PUBLISHED)}")
    form = PUBLISHED[options.model] if options.published else CHOSEN.get(options.model, Form())
    settings = {key: yaml.safe_load(value) for key, _, value in (pair.partition("=") for pair in options.set)}
    given = {key: value for key in ("loss", "learning_rate", "steps", "calendar") if (value := vars(options)[key])}
    return replace(form, settings=form.settings | settings, **given)


def run(options: argparse.Namespace) -> dict[str, float]:
    torch.set_num_threads(options.threads)
    form = chosen_form(options)
    windows = Windows(read(options.data), options.context, options.horizon, form.calendar)
    print(f"{options.model}: {form}; {len(windows.validation)} validation and {len(windows.test)} test windows")
    results = []
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        started = time.process_time()
        model = train(options.model, form, windows, seed)
        result = {"cpu_seconds": time.process_time() - started}
        result |= {f"validation_{k}": v for k, v in scores(model, windows.checked()).items()}
        result |= {} if options.validation_only else scores(model, windows.batches(windows.test))
        print(f"seed {seed}:", ", ".join(f"{key} {value:.4f}" for key, value in result.items()), flush=True)
        results.append(result)
    return {key: round(statistics.mean(result[key] for result in results), 4) for key in results[0]}


if __name__ == "__main__":
    try:
        print(json.dumps(run(parser().parse_args())))
    except (ValueError, FileNotFoundError) as problem:
        parser().error(str(problem))
