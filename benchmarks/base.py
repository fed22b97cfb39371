"""What each part of the base is worth, and each way in which a known covariate reaches a forecast.

python benchmarks/base.py FOLDER [--panels NAME ...] [--off PART ...] [--steps N]

FOLDER is as for adjustments.py, and only the rows before each panel's test are read. The base is trained anew without
each part, from the same seed and for the same steps. Its score is its quantile loss on the held-out stretch.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from accuracy import KEYS, LEVELS, Task
from adjustments import DEMAND, earlier_rows, read_tasks

from nightcast.models.networks.addition import Addition
from nightcast.models.networks.base.analogues import Analogues, Anchor
from nightcast.models.networks.base.guidance import Guidance
from nightcast.models.networks.base.memory import Memory
from nightcast.models.networks.base.settings import Settings
from nightcast.models.networks.windows import Windows
from nightcast.models.registry import BASE
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.forecast.inputs.overview import overview_of
from nightcast.pipelines.forecast.learning.setup import set_up_training
from nightcast.pipelines.forecast.members.windows import widths
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training.worker import Worker

NETWORK = "twins"
Switch = Callable[[], AbstractContextManager[Any]]


def changing(owner: type, method: str, change: Callable[..., Any]) -> Switch:
    """`change` is called in the method's place, with the method before its arguments."""
    original = getattr(owner, method)
    return partial(patch.object, owner, method, lambda *arguments: change(original, *arguments))


def silencing(owner: type, method: str) -> Switch:
    return changing(owner, method, lambda original, *arguments: 0 * original(*arguments))


def without_perceptron(build: Callable[..., None], guidance: Guidance, *arguments: Any) -> None:
    build(guidance, *arguments)
    guidance.head.requires_grad_(False)  # which starts at zero


def without_levels(recall: Callable[..., Any], *arguments: Any) -> tuple[torch.Tensor, torch.Tensor]:
    guides, levels = recall(*arguments)
    return guides, 0 * levels


def without_steps_own(forward: Callable[..., Any], *arguments: Any) -> Any:
    module, point, recalled, windows, *others = arguments
    return forward(module, point, recalled, windows._replace(known=0 * windows.known), *others)


def without_networks_own(forward: Callable[..., Any], module: Addition, windows: Windows, *steps: Any) -> Any:
    hidden = windows._replace(raw_features=hiding_known(windows.raw_features), raw_ahead=0 * windows.raw_ahead)
    return forward(module, hidden, *steps)


def hiding_known(features: torch.Tensor) -> torch.Tensor:
    """The known covariates are the last of a step's features."""
    return features * (torch.arange(features.shape[-1]) < features.shape[-1] - Panel.known)


class Panel:
    """One task's earlier rows, ready to train on."""

    known = 0  # features of known covariates, in the panel that is being trained on

    def __init__(self, frame: pd.DataFrame, task: Task, steps: int) -> None:
        data = {"path": "", "targets": task.targets, "future": list(task.future), "static": list(task.static), **KEYS}
        last = np.sort(frame["timestamp"].unique())[-1 - task.horizon]
        frame = frame.assign(**{name: frame[name].where(frame["timestamp"] <= last) for name in task.targets})
        keys = {"horizon": task.horizon, "quantiles": LEVELS, "models": [NETWORK], "time_budget": 100}
        config = ForecastConfig(data=data, settings={NETWORK: {"steps": steps}}, **keys)
        panel, survey = ingest_frame(frame, config.scope)
        self.setup = set_up_training(config, survey, overview_of(panel, config, survey).sample)
        self.data = self.setup.data_for(Worker([lambda: panel]))
        Panel.known = widths(self.setup.schema, Settings()).known

    def loss(self, name: str = BASE, **layers: Any) -> float:
        learner = replace(self.setup.learners[name], rounds=2)
        if layers:
            learner = replace(learner, settings=learner.settings | {"layers": learner.settings["layers"] | layers})
        weights, curve = learner.learn(self.data, math.inf)
        self.data = replace(self.data, base=self.data.base or weights)  # the first is the whole base
        return min(loss for _, _, loss in curve)


SETTINGS: dict[str, dict[str, Any]] = {
    "analogues": {"analogues": 0},
    "long scale": {"scaling_cycles": 0, "remembered_unit": 0},
    "memory alone": {"known_by_memory_alone": False},
}
PARTS: dict[str, Switch] = {
    "profiles": silencing(Memory, "_profiles"),
    "echoes": silencing(Memory, "_echoes"),
    "levels": changing(Memory, "recall", without_levels),
    "anchor": changing(Anchor, "forward", lambda forward, *arguments: [0 * each for each in forward(*arguments)]),
    "perceptron": changing(Guidance, "__init__", without_perceptron),
}
WAYS: dict[str, Switch] = {
    "steps": changing(Guidance, "forward", without_steps_own),
    "likeness": silencing(Analogues, "_unlike_covariates"),
    "network": changing(Addition, "forward", without_networks_own),
}


def ratios_of(panel: Panel, off: list[str]) -> dict[str, float]:
    whole = panel.loss()
    ratios = {part: panel.loss(**SETTINGS[part]) / whole for part in off if part in SETTINGS}
    switches = PARTS | (WAYS if Panel.known else {})
    for parts in off:
        if set(parts.split("+")) <= switches.keys():
            name = NETWORK if parts == "network" else BASE
            with_them = panel.loss(name) if name == NETWORK else whole
            with ExitStack() as switched:
                for part in parts.split("+"):
                    switched.enter_context(switches[part]())
                ratios[parts] = panel.loss(name) / with_them
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--panels", nargs="+")
    parser.add_argument("--off", nargs="+", default=[*SETTINGS, *PARTS, *WAYS], help="join several with +")
    parser.add_argument("--steps", type=int, default=300)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    tasks = read_tasks(options.folder)
    ratios = {}
    for name in options.panels or [name for name in tasks if name not in DEMAND]:
        panel = Panel(earlier_rows(options.folder, tasks[name]), tasks[name], options.steps)
        ratios[name] = ratios_of(panel, options.off)
        print(name, {part: round(ratio, 3) for part, ratio in ratios[name].items()}, flush=True)
    table = pd.DataFrame(ratios).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(f"\nQuantile loss with each switched off, over that with all on\n{table.round(3).to_string()}")


if __name__ == "__main__":
    main()
