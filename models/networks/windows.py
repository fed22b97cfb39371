"""A batch of windows, as the wrapper and its parts read it."""

from typing import NamedTuple

import torch
from torch import Tensor


class Windows(NamedTuple):
    """A batch. Targets are standardised by their own context, and hold no NaN."""

    past_target: Tensor  # B×L×C
    past_mask: Tensor  # B×L×C, true where observed
    zero: Tensor  # B×C, where zero lies on the standardised scale
    past_features: Tensor  # B×(L or RECENT)×K: the calendar, then past covariates
    known: Tensor  # B×(L+H)×K: known-future covariates
    future_calendar: Tensor  # B×H×K
    static: Tensor  # B×K
    history: Tensor = torch.empty(0)  # B×C×M on the same scale, with NaN in its gaps; empty without a memory
    remembered_known: Tensor = torch.empty(0)  # B×K×·, over the attended cycles and the horizon
    # The longer context of a network that adds to the base
    raw_target: Tensor = torch.empty(0)  # B×·×C on the same scale, with its spikes
    raw_features: Tensor = torch.empty(0)  # B×·×K: the calendar, past covariates and known ones
    raw_ahead: Tensor = torch.empty(0)  # B×H×K: the known covariates of the horizon
    # What followed, at S of the horizon's steps; empty at prediction
    future_steps: Tensor = torch.empty(0)  # B×S, counted from 0
    future_target: Tensor = torch.empty(0)  # B×S×C
    future_weight: Tensor = torch.empty(0)  # B×S×C, 0 where missing


def at_steps(values: Tensor, steps: Tensor) -> Tensor:
    """B×S×K of B×·×K values, for each window's own B×S steps."""
    return values.gather(1, steps[..., None].expand(-1, -1, values.shape[-1]))
