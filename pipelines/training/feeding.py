"""A panel's rows as tensors. A GPU holds them all, and is sent only the places to read, for which it need not wait."""

import numpy as np
import torch
from torch import Tensor

from ..cluster.devices import loaded_once
from ..core.panel import Panel


def sent(array: np.ndarray, device: str) -> Tensor:
    """On the CPU, it shares the array's memory."""
    if device == "cpu":
        return torch.from_numpy(array)
    tensor = torch.tensor(array)
    if device.startswith("cuda"):  # a copy from memory that is not pinned would wait for all that it has yet to do
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=True)


def gather(panel: Panel, rows: np.ndarray, series: np.ndarray, first: np.ndarray, length: int, device: str) -> Tensor:
    """As `Panel.gather`. That copies whole stretches, which on a CPU is far quicker than looking up each step."""
    if device == "cpu":
        return torch.from_numpy(panel.gather(rows, series, first, length))
    held = loaded_once(rows, lambda: torch.tensor(rows, device=device))
    low = panel.offsets[series]
    bounds = np.stack([low + first - panel.start[series], low, panel.offsets[series + 1]])
    begin, start, end = sent(bounds, device)
    return looked_up(held, begin, start, end, length)


def looked_up(rows: Tensor, begin: Tensor, low: Tensor, high: Tensor, length: int) -> Tensor:
    """B×length×K of N×K `rows`, from each of B `begin`. They are NaN before `low`, and from `high`."""
    if not rows.numel():
        return rows.new_full((len(begin), length, rows.shape[1]), torch.nan)
    index = begin[:, None] + torch.arange(length, device=rows.device)
    is_outside = (index < low[:, None]) | (index >= high[:, None])
    return rows[index.clamp_(0, len(rows) - 1)].masked_fill_(is_outside[..., None], torch.nan)
