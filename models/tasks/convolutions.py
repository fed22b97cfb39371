"""Random convolutions and a linear classifier, the cheap rival in classification.

After ROCKET (Dempster et al., https://arxiv.org/abs/1910.13051). Kernels that share a dilation run as one convolution.
"""

from itertools import cycle

import numpy as np
import torch
from scipy.special import softmax
from torch.nn import functional

TAPS = 9
GROUPS = 32  # of kernels, each with its own dilation
AT_ONCE = 8192  # steps in one convolution, so that its result stays in the CPU's cache

Arrays = dict[str, np.ndarray]


def draw_kernels(length: int, channels: int, count: int, random: np.random.Generator) -> Arrays:
    """Each kernel reads a few of the channels. Every second one has mean 0, and so ignores their levels."""
    shape = (GROUPS, -(-count // GROUPS))
    kernels = random.normal(size=(*shape, channels, TAPS))
    kernels[:, ::2] -= kernels[:, ::2].mean(-1, keepdims=True)
    read = (min(channels, TAPS) + 1) ** random.random((*shape, 1))
    kernels *= (random.random((*shape, channels)).argsort(-1) < read.astype(int))[..., None]
    return {
        "kernels": kernels.astype(np.float32),
        "biases": random.uniform(-1, 1, shape).astype(np.float32),
        "dilations": (max((length - 1) / (TAPS - 1), 1) ** np.linspace(0, 1, GROUPS)).astype(np.int64),
    }


def features(windows: np.ndarray, drawn: Arrays) -> np.ndarray:
    """For each of B×L×C windows and each kernel, its largest response and how often that is positive.

    Half the kernels see each window standardised, for classes that differ in shape among series of any size.
    """
    kernels, biases = torch.tensor(drawn["kernels"]), torch.tensor(drawn["biases"])
    rows = []
    for batch in torch.from_numpy(windows).mT.split(max(1, AT_ONCE // windows.shape[1])):
        centred, absent = batch - batch.nanmean(-1, keepdim=True), batch.isnan().all(1, keepdim=True)
        shapes = centred / (centred.square().nanmean(-1, keepdim=True) + 1e-10).sqrt()
        views = cycle([each.nan_to_num().contiguous() for each in (batch, shapes)])
        floor, steps = absent * -1e4, (~absent).sum(-1).clamp(min=1)
        found = []
        for kernel, bias, dilation in zip(kernels, biases, drawn["dilations"].tolist(), strict=True):
            response = functional.conv1d(next(views), kernel, bias, padding=TAPS // 2 * dilation, dilation=dilation)
            response += floor
            found += [response.amax(-1).asinh(), response.gt_(0).sum(-1) / steps]
        rows.append(torch.cat(found, 1))
    return torch.cat(rows).numpy()


def fit_ridge(features: np.ndarray, labels: np.ndarray, classes: int) -> tuple[Arrays, np.ndarray]:
    """A linear map to the classes' logits, and the logits that each series gets from a fit to all the others."""
    centre, spread = features.mean(0), features.std(0) + 1e-3
    scaled = (features - centre) / spread
    truth = np.eye(classes)[labels]
    prior = truth.mean(0)
    power, basis = np.linalg.eigh((scaled @ scaled.T).astype(float))
    power, projected = power.clip(0), basis.T @ (truth - prior)

    def left_out(penalty: float) -> np.ndarray:
        kept = power / (power + penalty)
        leverage = np.square(basis) @ kept + 1 / len(truth)
        return truth - (truth - prior - basis @ (kept[:, None] * projected)) / (1 - leverage)[:, None]

    penalties = features.shape[1] * np.logspace(-3, 1, 9)
    penalty = min(penalties, key=lambda each: np.square(left_out(each) - truth).sum())
    unseen = left_out(penalty)
    sharpness = best_sharpness(unseen, labels)
    slopes = scaled.T @ (basis @ (projected / (power + penalty)[:, None])).astype(np.float32) / spread[:, None]
    linear = {"slopes": sharpness * slopes, "intercepts": sharpness * (prior - centre @ slopes)}
    return linear, sharpness * unseen


def log_loss(probabilities: np.ndarray, labels: np.ndarray) -> float:
    """With label smoothing of about 1/N, so that a few right answers never count as certainty."""
    surprise, doubt = -np.log(probabilities + 1e-12), 1 / (len(labels) + 2)
    return float((1 - doubt) * surprise[np.arange(len(labels)), labels].mean() + doubt * surprise.mean())


def best_sharpness(logits: np.ndarray, labels: np.ndarray) -> float:
    """The factor that makes held-out logits give honest probabilities."""
    return float(min(np.logspace(-1, 2, 46), key=lambda factor: log_loss(softmax(factor * logits, axis=1), labels)))
