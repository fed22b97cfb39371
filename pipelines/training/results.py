"""What training has made of each model so far, and its form as a checkpoint."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file, save_file

STAGES = ("held_out", "final", "unfinished")

Weights = dict[str, np.ndarray]
Curve = list[tuple[int, float, float]]  # step, training loss and validation loss of each round
OnRound = Callable[[Curve, Callable[[], Weights]], None]  # is told the curve so far, and how to get the weights


@dataclass(frozen=True)
class Result:
    held_out: Weights = field(default_factory=dict)  # learnt without the held-out stretch
    final: Weights = field(default_factory=dict)  # then with it
    unfinished: Weights = field(default_factory=dict)  # from the middle of either, to resume from
    curve: Curve = field(default_factory=list)
    seconds: float = 0.0
    error: str | None = None

    @property
    def is_trained(self) -> bool:
        return bool(self.curve) and not self.error

    @property
    def is_untried(self) -> bool:
        return not (self.curve or self.error)

    @property
    def best_loss(self) -> float:
        return min((loss for _, _, loss in self.curve), default=math.inf)

    @property
    def best_step(self) -> int:
        return next((step for step, _, loss in self.curve if loss == self.best_loss), 0)

    def gain_on(self, leader: "Result") -> float:
        """The share by which its validation loss is below that of the model that it started from."""
        return 1 - self.best_loss / leader.best_loss if self.is_trained and leader.best_loss else 0

    @property
    def steps(self) -> int:
        return self.curve[-1][0] if self.curve else 0


Results = dict[str, Result]  # by model


def save_results(results: dict[str, Result], folder: Path) -> None:
    weights = {f"{name}/{stage}": getattr(result, stage) for name, result in results.items() for stage in STAGES}
    save_file(flatten_weights(weights), folder / "weights.safetensors")
    notes = {
        name: {"curve": each.curve, "seconds": each.seconds, "error": each.error} for name, each in results.items()
    }
    (folder / "results.json").write_text(json.dumps(notes))


def load_results(folder: Path) -> dict[str, Result]:
    weights = load_file(folder / "weights.safetensors")
    return {
        name: Result(**notes | {stage: weights_under(f"{name}/{stage}", weights) for stage in STAGES})
        for name, notes in json.loads((folder / "results.json").read_text()).items()
    }


def flatten_weights(groups: dict[str, Weights]) -> Weights:
    """Several models' weights as one safetensors file holds them."""
    return {f"{group}/{name}": array for group, weights in groups.items() for name, array in weights.items()}


def weights_under(group: str, flat: Weights) -> Weights:
    return {name.removeprefix(f"{group}/"): array for name, array in flat.items() if name.startswith(f"{group}/")}


def errors_of(results: Results) -> dict[str, str]:
    return {name: result.error for name, result in results.items() if result.error}


def dropout_warnings(errors: dict[str, str]) -> list[str]:
    """One for each model that raised an error, in training or while it forecast."""
    return [f"{name} dropped out. {error}" for name, error in errors.items()]
