"""The lags at which each window repeats itself, and its cycles folded by them.

A spectrum's peak is often a harmonic, and folding by a harmonic lines up unlike parts of a cycle. So a window is
compared with itself at every lag. No shape depends on the periods found, so the host never waits for a GPU.
"""

import torch
from torch import Tensor

CYCLES = 8  # rows of a folded window
LONGEST = 0.75  # lag, as a share of the window
DOUBT = 2  # standard errors taken off a strength, so that a lag wins over its multiples and over chance
NOISE_FLOOR = 1e-3  # keeps a flat window finite


def folded(values: Tensor, horizon: int, periods: int) -> Tensor:
    """From B×L standardised values, B×H×(periods·CYCLES): each step's place in the newest cycles of each period.

    Each period is sought in what the earlier ones leave, and fades out if the window does not repeat by it.
    """
    length = values.shape[1]
    steps = torch.arange(max(length, horizon), device=values.device)
    rows = torch.arange(CYCLES, device=values.device)
    grids = []
    for _ in range(periods):
        period, strength = strongest_repeat(values)
        trust = strength.sqrt()
        starts = length - (rows % (length // period) + 1) * period  # a window with too few cycles gives them again
        columns = steps % period
        cells = columns[:, :horizon, None] + starts[:, None]
        grids.append((values * trust).gather(1, cells.flatten(1)).view(cells.shape))
        columns = columns[:, :length]
        usual = torch.zeros_like(values).scatter_reduce(1, columns, values, "mean", include_self=False)
        values = values - trust * usual.gather(1, columns)
    return torch.cat(grids, -1)


@torch.no_grad()
def strongest_repeat(values: Tensor) -> tuple[Tensor, Tensor]:
    """The B×1 lags at which B×L values repeat best, and how well, from 0 to 1.

    As in the YIN pitch detector, the mean squared change over a lag is set against that over all shorter lags.
    A smooth or wandering series, which resembles itself at every short lag, then has no period.
    """
    length = values.shape[1]
    lags = torch.arange(1, max(1, int(LONGEST * length)) + 1, device=values.device)
    pairs = (length - lags).clamp(min=1)
    spectrum = torch.fft.rfft(values, 2 * length)
    products = torch.fft.irfft(spectrum * spectrum.conj())[:, lags]
    energy = values.square().cumsum(1)
    squares = energy[:, pairs - 1] + energy[:, -1:] - energy[:, lags - 1]
    change = (squares - 2 * products) / pairs + NOISE_FLOOR
    strength, place = (1 - change * lags / change.cumsum(1) - DOUBT / pairs.sqrt()).max(1, keepdim=True)
    return lags[place], strength.clamp(min=0)
