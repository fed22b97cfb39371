"""Any model of the Chronos family, through its makers' library (Ansari et al., https://arxiv.org/abs/2510.15821).

Axes: B windows, L context, H horizon, C targets, Q quantiles. A row is one target or one covariate of a window.
"""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from ..gaps import mean_observed

# The model attends across a batch and then masks what belongs to other windows, so a large one is slow on a CPU.
BATCH_ROWS = {"cpu": 16, "cuda": 256}
DECILES = [level / 10 for level in range(1, 10)]


@dataclass(frozen=True)
class RawWindows:
    """In their own units. A missing value is NaN."""

    targets: np.ndarray  # B×L×C
    past: np.ndarray  # B×L×·
    known: np.ndarray  # B×(L+H)×·


@dataclass(frozen=True)
class Upsampling:
    """Chronos-3 repeats each step of a short context, so that may cost more than a longer one."""

    factor: int = 1
    longest: int = 0  # of the contexts that are upsampled

    def steps(self, contexts: np.ndarray) -> np.ndarray:
        """How many the model computes."""
        return np.where(contexts <= self.longest, self.factor * contexts, contexts)


class Chronos:
    def __init__(self, folder: Path, device: str) -> None:
        import chronos
        import torch
        from transformers.utils import logging

        from ..gpus import Room

        described = json.loads((folder / "config.json").read_text())
        # transformers would fetch such a kernel from the hub and run it, whatever `trust_remote_code` says.
        if any("implementation" in key and "/" in str(value) for key, value in described.items()):
            raise ValueError("Its config.json names a kernel on the hub, and no code of a model's is run")
        logging.disable_progress_bar()
        self.pipeline: Any = chronos.BaseChronosPipeline.from_pretrained(
            str(folder), device_map=device, dtype=torch.float32, use_safetensors=True, trust_remote_code=False
        )
        self.longest_context: int = self.pipeline.model_context_length
        self.is_multivariate = not isinstance(self.pipeline, chronos.ChronosPipeline | chronos.ChronosBoltPipeline)
        self.draws_samples = isinstance(self.pipeline, chronos.ChronosPipeline)
        self.is_third = isinstance(self.pipeline, chronos.Chronos3Pipeline)
        self.own_levels: list[float] = sorted(getattr(self.pipeline, "quantiles", DECILES))
        # Samples drawn for several rows at once would depend on which rows those are.
        self.room = Room(1 if self.draws_samples else BATCH_ROWS[device])  # it counts rows

    def upsampling(self, horizon: int) -> Upsampling:
        pipeline = self.pipeline
        if not self.is_third or pipeline.upsampling_factor * horizon > pipeline.model_prediction_length:
            return Upsampling()
        longest = min(pipeline.upsampling_max_history, self.longest_context // pipeline.upsampling_factor)
        return Upsampling(pipeline.upsampling_factor, longest)

    def forecast(self, windows: RawWindows, levels: list[float]) -> np.ndarray:
        """B×H×C×Q quantiles, in order. They are NaN for a target with no value."""
        count, length, targets = windows.targets.shape
        horizon = windows.known.shape[1] - length
        standard, mean, deviation = _standardise(windows.targets, length)
        past, _, _ = _standardise(windows.past, length)
        known, _, _ = _standardise(windows.known, length)
        firsts = np.isfinite(standard).any(axis=-1).argmax(axis=1)  # steps before the first value would only cost time

        inputs: list[Any] = []
        order = np.argsort(firsts, kind="stable")
        for window in order:
            first = firsts[window]
            if self.is_multivariate:
                inputs.append(_with_covariates(standard[window, first:], past[window, first:], known[window, first:]))
            else:
                inputs.extend(standard[window, first:].T)
        own = np.empty((count, targets, horizon, len(self.own_levels)))
        rows = count * (targets + self.is_multivariate * (past.shape[-1] + known.shape[-1]))
        own[order] = self.room.attempt(lambda: self._predict(inputs, horizon), rows).reshape(own.shape)

        quantiles = at_levels(own.transpose(0, 2, 1, 3), self.own_levels, levels)
        return mean[..., None] + deviation[..., None] * quantiles

    def _predict(self, inputs: list[Any], horizon: int) -> np.ndarray:
        """Each target's H×· quantiles, at the model's own levels."""
        import torch

        asked: dict[str, Any] = {"prediction_length": horizon, "quantile_levels": self.own_levels}
        if self.is_third:  # it would round a forecast whose standardised history happens to be whole numbers
            asked["snap_integers"] = False
        with torch.inference_mode(), torch.random.fork_rng([]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "We recommend keeping prediction length")  # the backtest judges that
            if self.is_multivariate:
                # With cross-learning a window would read the others of its batch, which in a backtest hold its future.
                asked |= {"batch_size": self.room.windows, "cross_learning": False}
                parts, _ = self.pipeline.predict_quantiles(inputs, **asked)
                return torch.cat(parts).numpy()
            parts = []
            for first in range(0, len(inputs), self.room.windows):
                torch.manual_seed(0)
                rows = [torch.tensor(row) for row in inputs[first : first + self.room.windows]]
                quantiles, _ = self.pipeline.predict_quantiles(rows, **asked)
                parts.append(quantiles)
            return torch.cat(parts).numpy()


def at_levels(quantiles: np.ndarray, own_levels: list[float], levels: list[float]) -> np.ndarray:
    """From quantiles at `own_levels`, which may cross, to those at `levels`.

    They are read off lines against the normal distribution's quantiles. Beyond the outermost, the line from the median
    goes on.
    """
    own_scores = np.array([NormalDist().inv_cdf(level) for level in own_levels])
    middle = int(np.abs(own_scores).argmin())
    mixing = np.zeros((len(own_levels), len(levels)))
    for place, level in enumerate(levels):
        score = NormalDist().inv_cdf(level)
        if score < own_scores[0]:
            lower, upper = 0, middle
        elif score > own_scores[-1]:
            lower, upper = middle, len(own_scores) - 1
        else:
            upper = max(int(np.searchsorted(own_scores, score)), 1)
            lower = upper - 1
        along = (score - own_scores[lower]) / (own_scores[upper] - own_scores[lower])
        mixing[[lower, upper], place] = 1 - along, along
    return np.sort(quantiles, axis=-1) @ mixing


def _standardise(values: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By the first `length` steps, and in float64: the model's own float32 would lose a small pattern on a large level.

    Also returns the B×1×· mean and deviation. What was constant in those steps is zero throughout.
    """
    by_row = values[:, :length].transpose(0, 2, 1).reshape(-1, length)
    shape = (len(values), 1, values.shape[-1])
    mean = mean_observed(by_row)
    deviation = np.sqrt(mean_observed((by_row - mean[:, None]) ** 2))
    deviation = np.where(deviation > 1e-14 * np.abs(mean), deviation, 0).reshape(shape)
    mean = np.where(np.isfinite(by_row).any(axis=1), mean, np.nan).reshape(shape)
    standard = (values - mean) / np.where(deviation > 0, deviation, np.inf)
    return standard.astype(np.float32), mean, deviation


def _with_covariates(targets: np.ndarray, past: np.ndarray, known: np.ndarray) -> dict[str, Any]:
    """One window as the library takes it."""
    length = len(targets)
    history = {f"past {number}": column for number, column in enumerate(past.T)}
    history |= {f"known {number}": column[:length] for number, column in enumerate(known.T)}
    ahead = {f"known {number}": column[length:] for number, column in enumerate(known.T)}
    return {"target": targets.T, "past_covariates": history, "future_covariates": ahead}
