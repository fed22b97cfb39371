"""How far beyond a laptop's defaults a network should grow, given the workers, the panel and the time."""

import math
from dataclasses import dataclass
from typing import Any

from ..cluster.workers import WorkerPlan

LAPTOP = WorkerPlan(1, 2, False)
LAPTOP_SECONDS = 300
GPU_CPUS = 200  # about as many CPUs as do the arithmetic of one data-centre GPU
WORK_PER_LEVEL = 8  # twice the width costs up to four times the work, and needs twice the steps
WINDOWS_FOR_LEVEL = (50_000, 300_000, 2_000_000, 20_000_000)  # with fewer, a wider network only learns them by heart
WINDOWS_PER_GIB = 48  # in a batch, up to the second level
LARGEST_BATCH = 2048  # windows on one GPU


@dataclass(frozen=True)
class Size:
    """At level 0 on CPUs, nothing changes."""

    level: int  # how many times the widths double
    plan: WorkerPlan

    @classmethod
    def of(cls, plan: WorkerPlan, seconds: float, windows: int, starts_large: bool = False) -> "Size":
        """A network that `starts_large` has the size of a level higher already, so it stays one behind.

        The level follows the usual plan, because the champion's weights fit no other size. Only a night that gets a
        small fraction of that plan trains a smaller network.
        """
        affordable = min(_affordable_level(plan.usual or plan, seconds), _affordable_level(plan, seconds) + 1)
        level = min(affordable, sum(windows >= least for least in WINDOWS_FOR_LEVEL))
        return cls(max(level - starts_large, 0), plan)

    def grow(self, settings: dict[str, Any], windows: int, channels: int) -> dict[str, Any]:
        """`settings` has `batch_size`, `steps` and `learning_rate`, and may have `width`, `hidden` and `layers`."""
        if not self.level and not self.plan.use_gpu:
            return settings
        grown: dict[str, Any] = {key: settings[key] * 2**self.level for key in ("width", "hidden") if key in settings}
        if "layers" in settings:
            grown["layers"] = settings["layers"] + self.level // 2
        batch = max(settings["batch_size"], self._largest_batch(windows) // channels)
        gain = batch * self.plan.workers / settings["batch_size"]  # in windows per step
        return {
            **settings,
            **grown,
            "batch_size": batch,
            "steps": max(min(settings["steps"], 1000), round(settings["steps"] * 2**self.level / gain)),
            "learning_rate": settings["learning_rate"] * min(math.sqrt(gain), 4) / math.sqrt(2**self.level),
        }

    def _largest_batch(self, windows: int) -> int:
        """On each worker. A CPU gains nothing from a larger one, and a small panel needs 200 steps to a pass."""
        if not self.plan.use_gpu:
            return 0
        fits = WINDOWS_PER_GIB * self.plan.gpu_memory / 2 ** max(self.level - 2, 0)
        return 2 ** int(math.log2(max(min(fits, LARGEST_BATCH, windows / 200 / self.plan.workers), 1)))


def _affordable_level(plan: WorkerPlan, seconds: float) -> int:
    cpus = plan.workers * (GPU_CPUS if plan.use_gpu else plan.cpus_per_worker)
    work = cpus * seconds / (LAPTOP.cpus_per_worker * LAPTOP_SECONDS)
    return sum(work >= WORK_PER_LEVEL**level for level in range(1, len(WINDOWS_FOR_LEVEL) + 1))
