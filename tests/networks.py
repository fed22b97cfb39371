"""Networks as a user might write them, most with a fault."""

import os
import time
from pathlib import Path

import torch
from torch import nn


class Plain(nn.Module):
    def __init__(self, shape, *, gain=1.0):
        super().__init__()
        self.gain, self.map = gain, nn.Linear(shape.context_length, shape.horizon)

    def forward(self, context, features=None):
        return self.gain * self.map(context.mT).mT


class Exploding(Plain):
    def forward(self, context, features=None):
        return super().forward(context) * torch.nan


class Scripted(Plain):
    """Obeys files in `folder`, and leaves word there of which workers trained it, at which steps."""

    def __init__(self, shape, *, folder="", pause=0.0):
        super().__init__(shape)
        self.folder, self.pause = Path(folder), pause
        self.steps = nn.Buffer(torch.zeros(()))

    def forward(self, context, features=None):
        if self.training:
            import ray

            with (self.folder / f"trained-{ray.get_runtime_context().get_node_id()}-{os.getpid()}").open("a") as log:
                log.write(f"{self.steps:.0f}\n")
            self.steps += 1
            time.sleep(self.pause)
            if (self.folder / "fail").exists():
                os._exit(1)
            if (self.folder / "die").exists() and list(
                self.folder.glob("forecasts/runs/*/checkpoints/workers/*/*/checkpoint_*/*")
            ):
                (self.folder / "die").unlink()
                time.sleep(2)  # for the controller to take note of the checkpoint
                os._exit(1)
        elif (self.folder / "raise").exists():
            raise RuntimeError("out of order")
        elif torch.is_inference_mode_enabled() and (self.folder / "hold").exists() and self._on_spare_node():
            (self.folder / "holding").touch()
            time.sleep(600)
        return super().forward(context)

    @staticmethod
    def _on_spare_node():
        import ray

        here = ray.get_runtime_context().get_node_id()
        return any(node["NodeID"] == here and "spare" in node["Resources"] for node in ray.nodes())
