"""Whether a GPU gives the CPU's numbers, and how well it is fed:  python benchmarks/gpu.py

It needs neither Ray nor MLflow, generates its data, and exits with 1 if a check fails. Each network has the size that a
default night on this GPU would give it. `--tiny` tries the script in seconds, on the CPU if there is no GPU, and judges
neither speed nor accuracy.
"""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from nightcast.models.gpus import Captured, Slowed, never_waiting
from nightcast.models.networks.base.quantiles import quantile_loss
from nightcast.models.networks.layers import Dropout
from nightcast.models.registry import BASE, NETWORKS
from nightcast.models.training import Batch, Stepper
from nightcast.pipelines.cluster.devices import try_gpu, use_device
from nightcast.pipelines.cluster.workers import WorkerPlan
from nightcast.pipelines.forecast.adjustments.normal import normalise
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.forecast.learning.fitting import fit_learners
from nightcast.pipelines.forecast.learning.setup import TrainingSetup, set_up_training
from nightcast.pipelines.forecast.members.learner import TrainingData
from nightcast.pipelines.forecast.members.network import NetworkMember
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training.fitting import weights_of
from nightcast.pipelines.training.results import Result, errors_of
from nightcast.pipelines.training.worker import Worker

STAND_IN = "cpu:0"  # windows are cut for any device but "cpu" as they are for a GPU
NIGHT_SECONDS = 300  # with the GPU and the panel, it sets the networks' sizes
NOISE = 0.15
COMPARED_WINDOWS = 128

# The most that each may be. Differences are relative, but those of windows are on their standardised scale.
WINDOWS_DIFFER = 1e-4
GRADIENTS_DIFFER = 1e-2  # two logits or periods that nearly tie may change places
FORECASTS_DIFFER = 1e-3
REPLAYS_DIFFER = 2e-2
FEEDING_COSTS = 0.2  # of the windows a second
WORLD_ERROR = 0.35  # over that of a flat line


@dataclass(frozen=True)
class Scale:
    series: int = 400
    length: int = 2400
    horizon: int = 48
    steps: int = 32  # in one turn of timing, and in a comparison
    turns: int = 3
    predicted: int = 20_000  # windows
    training_seconds: float = 45  # in each world


TINY = Scale(series=4, length=400, horizon=6, steps=3, turns=1, predicted=200, training_seconds=0.5)

World = Callable[[int, int, np.random.Generator], dict[str, np.ndarray]]  # each target's series × step means


def smooth_noise(series: int, length: int, span: int, random: np.random.Generator) -> np.ndarray:
    sums = random.normal(size=(series, length + span)).cumsum(1)
    return (sums[:, span:] - sums[:, :-span]) / math.sqrt(span)


def beating_periods(series: int, length: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Those of the tides, in hours."""
    turns = np.arange(length) / np.array([12, 12.42, 23.93, 25.82])[:, None] + random.random((series, 4, 1))
    return {"y": (random.uniform(0.3, 1, (series, 4, 1)) * np.sin(2 * np.pi * turns)).sum(1)}


def own_cycles(series: int, length: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    places = np.arange(length) % random.integers(30, 130, (series, 1))
    return {"y": np.take_along_axis(smooth_noise(series, 130, 5, random), places, 1)}


def leading_target(series: int, length: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    flow = smooth_noise(series, length + 60, 8, random)
    return {"y": flow[:, :length], "leader": flow[:, 60:]}


def foretelling_pulses(series: int, length: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    """A swell follows each pulse. None lies in the last 50 steps, as nothing would foretell it."""
    pulses = random.choice([-1, 0, 1], (series, length), p=[0.006, 0.988, 0.006])
    pulses[:, -50:] = 0
    response = np.r_[4, 4, np.zeros(68), 2 * np.hanning(30)]
    return {"y": np.array([np.convolve(row, response)[:length] for row in pulses])}


WORLDS: dict[str, World] = {
    each.__name__: each for each in (beating_periods, own_cycles, leading_target, foretelling_pulses)
}


def table_of(columns: dict[str, np.ndarray]) -> pd.DataFrame:
    series, steps = np.indices(columns["y"].shape)
    keys = {"id": series, "time": np.datetime64("2024-01-01T00", "s") + steps * np.timedelta64(1, "h")}
    return pd.DataFrame({name: values.ravel() for name, values in (keys | columns).items()})


def shops(scale: Scale) -> pd.DataFrame:
    """With gaps, a price and an offer. Every second series is a small pattern on a level of a thousand million."""
    random = np.random.default_rng(0)
    shape = (scale.series, scale.length)
    price = 5 + smooth_noise(*shape, 24, random)
    offer = random.random(shape) < 0.1
    level = 10 + 1e9 * (np.arange(scale.series)[:, None] % 2)
    sales = level + own_cycles(*shape, random)["y"] + offer - price / 5 + NOISE * random.normal(size=shape)
    sales[random.random(shape) < 0.01] = np.nan
    sales[:, -scale.horizon :] = np.nan
    return table_of({"y": sales, "price": price, "offer": np.where(offer, "half", "none")})


def difference(found: Tensor, expected: Tensor) -> float:
    return float((found.cpu() - expected.cpu()).norm() / expected.norm())


class Bench:
    def __init__(self, device: str, scale: Scale) -> None:
        self.device = device
        self.scale = scale
        self.is_gpu = device != STAND_IN
        self.plan = WorkerPlan(1, 8, True, try_gpu(device).memory if self.is_gpu else 1)
        self.failures: list[str] = []

    def check(self, what: str, figure: float, most: float, *, needs_full_size: bool = False) -> None:
        has_failed = not figure <= most and not (needs_full_size and self.scale == TINY)
        print(f"  {what}: {figure:.2g} (at most {most}){' FAILED' * has_failed}")
        self.failures += [what] * has_failed

    def section(self, name: str, work: Callable[[], None]) -> None:
        """An error fails the section alone, so that one run on a GPU shows all that is wrong."""
        print(name)
        began = time.monotonic()
        before = len(self.failures)
        with warnings.catch_warnings(record=True, action="ignore") as caught:
            warnings.simplefilter("always", Slowed)
            try:
                work()
            except Exception as error:
                sys.excepthook(type(error), error, error.__traceback__)
                self.failures.append(repr(error))
        self.failures += sorted({str(each.message) for each in caught})
        self.failures[before:] = [f"{name}: {each}" for each in self.failures[before:]]
        print(f"  took {time.monotonic() - began:.0f} s", flush=True)

    def set_up(self, frame: pd.DataFrame, models: list[str], **columns: list[str]) -> tuple[TrainingSetup, Worker]:
        data = {"path": "", "id": "id", "time": "time", **columns}
        keys = {"time_budget": NIGHT_SECONDS, "adjustments": {"effects": False}}
        config = ForecastConfig(data=data, horizon=self.scale.horizon, models=models, **keys)
        panel, survey = ingest_frame(frame, config.scope)
        setup = set_up_training(config, survey, panel, plan=self.plan)
        return setup, Worker([lambda: panel], device=self.device)

    def seconds(self, work: Callable[[], object]) -> float:
        """The least of some turns, after one to warm up."""
        taken = []
        for _ in range(1 + self.scale.turns):
            began = time.perf_counter()
            work()
            torch.zeros((), device=self.device).item()  # waits for the GPU
            taken.append(time.perf_counter() - began)
        return min(taken[1:])

    def try_member(self, member: NetworkMember, data: TrainingData) -> None:
        torch.manual_seed(0)
        module = member.build(data.schema)
        size = sum(each.numel() for each in module.parameters() if each.requires_grad)
        print(f"  {size:,} weights, a context of {member.context_length}, batches of {member.batch_size}")
        trained = self.try_training(member, module, data)  # with a head at zero, any two devices would agree
        self.try_gradients(member, trained, data)
        self.try_prediction(member, trained, data)

    def try_training(self, member: NetworkMember, module: nn.Module, data: TrainingData) -> nn.Module:
        """Returns the module after some steps, on the CPU."""
        loss = partial(quantile_loss, levels=torch.tensor(data.schema.levels, device=self.device))
        recipe = member.recipe(module, math.inf)

        def stepper(batches: Iterator[Batch], *, capturable: bool = True) -> Stepper:
            return Stepper(deepcopy(module).to(self.device), loss, batches, replace(recipe, capturable=capturable))

        def turn(stepper: Stepper) -> Tensor:
            return torch.stack([stepper.take_step(0.7).clone() for _ in range(self.scale.steps)])

        fed = stepper(member.batches(data, recency=1))
        uncaptured = stepper(member.batches(data, recency=1), capturable=False)
        fixed = stepper(repeat(next(member.batches(data, recency=1))))
        losses = []
        for each in (fed, uncaptured):
            torch.manual_seed(0)  # for the same dropout
            losses.append(turn(each))
        self.check("losses of captured and uncaptured steps differ by", difference(*losses), REPLAYS_DIFFER)
        if self.is_gpu:
            if not (isinstance(fed.gradients, Captured) and fed.gradients.graph):
                self.failures.append("its step was not captured")
            with never_waiting():
                turn(fed)
        windows = member.batch_size * self.scale.steps
        rates = [windows / self.seconds(partial(turn, each)) for each in (fed, fixed, uncaptured)]
        print("  training, windows a second: {:,.0f} fed, {:,.0f} on a fixed batch, {:,.0f} uncaptured".format(*rates))
        self.check("feeding costs", 1 - rates[0] / rates[1], FEEDING_COSTS, needs_full_size=True)
        module.load_state_dict(fed.model.state_dict())
        return module

    def try_gradients(self, member: NetworkMember, module: nn.Module, data: TrainingData) -> None:
        """In float32, and without dropout, whose random numbers differ between devices."""
        chosen = data.validation()
        few = (each[:COMPARED_WINDOWS] for each in (chosen.series, chosen.origins, chosen.steps))
        series, origins, steps = few
        windows = []
        gradients = []
        for device in (self.device, "cpu"):
            cutter = member.cutter(data.sample(), data.schema, device)
            batch = cutter.labelled(series, origins, steps, chosen.scale, is_late=series % 5 == 0)
            windows.append(torch.cat([part.cpu().float().nan_to_num(-99).flatten() for part in batch]))
            copy = deepcopy(module).to(device).train()
            for layer in copy.modules():
                if isinstance(layer, Dropout):
                    layer.rate = 0
            quantile_loss(copy, batch, torch.tensor(data.schema.levels, device=device)).backward()
            gradients.append(torch.cat([each.grad.flatten() for each in copy.parameters() if each.grad is not None]))
        self.check("windows differ from the CPU's by", float((windows[0] - windows[1]).abs().max()), WINDOWS_DIFFER)
        self.check("gradients differ from the CPU's by", difference(*gradients), GRADIENTS_DIFFER)

    def try_prediction(self, member: NetworkMember, module: nn.Module, data: TrainingData) -> None:
        panel = data.sample()
        age, series = np.divmod(np.arange(self.scale.predicted), len(panel))
        origins = panel.origin[series] - age
        forecasts = []
        for device in ("cpu", self.device):
            use_device(device)
            loaded = replace(member, parameters=weights_of(module))
            few = slice(COMPARED_WINDOWS)
            forecasts.append(torch.from_numpy(loaded.forecast(panel, data.schema, series[few], origins[few])))
        level = forecasts[0].mean((1, 3), keepdim=True)
        found = difference(forecasts[1] - level, forecasts[0] - level)
        self.check("forecasts differ from the CPU's by", found, FORECASTS_DIFFER)
        rate = len(series) / self.seconds(partial(loaded.forecast, panel, data.schema, series, origins))
        print(f"  prediction, windows a second: {rate:,.0f}")

    def try_world(self, world: World, models: list[str]) -> None:
        """The members share the time as they do in a night. The one that validates best is judged."""
        scale = self.scale
        random = np.random.default_rng(0)
        means = world(scale.series, scale.length, random)
        noisy = {name: 10 + each + NOISE * random.normal(size=each.shape) for name, each in means.items()}
        frame = table_of({name: each[:, : -scale.horizon] for name, each in noisy.items()})
        setup, worker = self.set_up(frame, models, targets=list(means))
        untrained = {name: Result() for name in setup.learners}
        results = fit_learners(setup, worker, untrained, scale.training_seconds, lambda _: None)
        self.failures += errors_of(results).values()

        use_device(self.device)
        panel = setup.sample
        normal = normalise(panel, setup.schema, setup.effects)
        windows = (np.arange(len(panel)), panel.origin)
        truth = means["y"][np.array(panel.ids["id"].to_pylist(), int), -scale.horizon :]
        errors = {}
        for name, result in results.items():
            if result.is_trained:
                member = replace(setup.learners[name], parameters=result.final)
                forecast = normal.way_back(*windows).apply(member.forecast(normal.panel, setup.schema, *windows))
                medians = forecast[:, :, 0, setup.schema.place(0.5)]
                errors[name] = float(np.linalg.norm(medians - 10 - truth) / np.linalg.norm(truth))
                print(f"  {name}: an error of {errors[name]:.2f} after {result.steps:,} steps")
        best = min(errors, key=lambda name: results[name].best_loss)
        self.check(f"{best}'s error over a flat line's", errors[best], WORLD_ERROR, needs_full_size=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tiny", action="store_true")
    parser.add_argument("--models", nargs="+", choices=[BASE, *NETWORKS], default=[BASE, *NETWORKS])
    parser.add_argument("--worlds", nargs="*", choices=WORLDS, default=list(WORLDS))
    options = parser.parse_args()
    fault = try_gpu().fault
    if fault and not options.tiny:
        sys.exit(f"There is no GPU to use: {fault} Or try the script on the CPU, with --tiny.")
    print(f"{'The CPU' if fault else torch.cuda.get_device_name()}, torch {torch.__version__}")
    torch.backends.cudnn.allow_tf32 = False  # as in prediction
    bench = Bench(STAND_IN if fault else "cuda:0", TINY if options.tiny else Scale())

    setup, worker = bench.set_up(shops(bench.scale), options.models, targets=["y"], future=["price", "offer"])
    data = setup.data_for(worker)
    for name, member in setup.learners.items():
        bench.section(name, partial(bench.try_member, member, data))
    for name in options.worlds:
        bench.section(name, partial(bench.try_world, WORLDS[name], options.models))
    if bench.failures:
        sys.exit("\n".join(["Failed:", *bench.failures]))
    print("Passed")


if __name__ == "__main__":
    main()
