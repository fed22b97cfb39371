"""What training has made of each network so far, and its form as a checkpoint."""

import json
from dataclasses import dataclass, field
from pathlib import Path

from safetensors.numpy import load_file, save_file

from nightcast.pipelines.forecasting.member import Weights, flatten_weights, weights_under

STAGES = ("held_out", "final", "unfinished")


@dataclass
class Result:
    held_out: Weights = field(default_factory=dict)  # learnt without the held-out stretch
    final: Weights = field(default_factory=dict)  # then with it
    unfinished: Weights = field(default_factory=dict)  # from the middle of either, to resume from
    curve: list[tuple[int, float, float]] = field(default_factory=list)  # step, training and validation loss
    seconds: float = 0.0
    error: str | None = None

    @property
    def best_loss(self) -> float:
        return min(loss for _, _, loss in self.curve)

    @property
    def best_step(self) -> int:
        return next(step for step, _, loss in self.curve if loss == self.best_loss)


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
