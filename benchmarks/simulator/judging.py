"""What makes a forecast visibly wrong. This was fixed before anything was tuned on it: do not change it.

A cell's error is its `mean` forecast less its true mean, over its scale: the larger of the true mean and the series'
usual level. A forecast is visibly wrong if, for some group of series that a mechanism treats alike, the mean error

- over one kind of step, such as the holidays, is beyond 10% plus the allowance for noise, or
- at any one step is beyond 20% plus that allowance.

The allowance is three standard errors of a mean of three values from each series of the group, as every mechanism
shows itself at least three times in the history. A forecast that is missing or not finite is wrong too.
"""

from dataclasses import dataclass

import numpy as np

from .panel import Check, Panel

KIND_TOLERANCE = 0.10
STEP_TOLERANCE = 0.20
STANDARD_ERRORS = 3
LEAST_EVIDENCE = 3


@dataclass(frozen=True)
class Miss:
    """The mean error of some cells, beside what they are allowed."""

    mechanism: str
    label: str
    error: float
    allowed: float

    @property
    def severity(self) -> float:
        """Above 1 is visibly wrong."""
        return abs(self.error) / self.allowed if np.isfinite(self.error) else np.inf

    def __str__(self) -> str:
        return f"{self.mechanism}, {self.label}: {self.error:+.0%} where {self.allowed:.0%} is allowed"


@dataclass(frozen=True)
class Verdict:
    """`error` is the mean absolute error of all cells, and `errors` that of the cells that each mechanism acts on."""

    error: float
    errors: dict[str, float]
    misses: list[Miss]

    @property
    def worst(self) -> Miss:
        return max(self.misses, key=lambda miss: miss.severity)

    @property
    def wrong(self) -> bool:
        return self.worst.severity > 1


def judge(panel: Panel, forecast: np.ndarray) -> Verdict:
    """Compare a forecast of the mean (series × horizon) with the panel's truth."""
    truth = panel.mean[:, panel.history :]
    scale = np.maximum(truth, panel.level)
    error = (forecast - truth) / scale
    noise = panel.noise(scale) / scale

    signed = np.isin(np.arange(panel.count), list(panel.signed))[:, None]
    misses = []
    acted_on = {name: np.zeros(truth.shape, bool) for name in panel.mechanisms or ["none"]}
    for check in panel.checks:
        # The noise of a signed series would widen the allowance of any group that it was in.
        cells = check.cells if check.mechanism == "signed" else check.cells & ~signed
        misses += _misses(check, cells, error, noise)
        if check.mechanism in acted_on and not check.label.startswith("beside"):
            acted_on[check.mechanism] |= cells
    errors = {name: float(np.abs(error[cells]).mean()) for name, cells in acted_on.items() if cells.any()}
    return Verdict(float(np.abs(error).mean()), errors, misses)


def _misses(check: Check, cells: np.ndarray, error: np.ndarray, noise: np.ndarray) -> list[Miss]:
    if not cells.any():
        return []
    allowed = KIND_TOLERANCE + _allowance(noise[cells], series=cells.any(axis=1).sum())
    misses = [Miss(check.mechanism, check.label, error[cells].mean(), allowed)]
    for step in np.flatnonzero(cells.any(axis=0)):
        series = cells[:, step]
        allowed = STEP_TOLERANCE + _allowance(noise[series, step], series=series.sum())
        misses.append(Miss(check.mechanism, f"{check.label}, step {step + 1}", error[series, step].mean(), allowed))
    return misses


def _allowance(noise: np.ndarray, series: int) -> float:
    return STANDARD_ERRORS * float(np.sqrt(np.mean(noise**2) / (LEAST_EVIDENCE * series)))
