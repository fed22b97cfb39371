"""Windows for the networks, gathered by index from a panel and never stored."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from ....models.gaps import fill_forward
from ....models.networks.wrapper import Widths, Windows
from ..adjustments.normal import NormalPanel
from ..schema import Schema, encode
from .drawing import OriginDraw

CELLS_AT_ONCE = 120_000  # small batches are cut several at a time, as most of their cost is per call
LATE_SHARE = 0.03  # of training windows, whose newest values are hidden as a late series' are


def widths(schema: Schema) -> Widths:
    return Widths(
        calendar=schema.calendar_features(np.zeros(1, np.int64)).shape[-1],
        past=encode(schema.past, np.zeros((1, 1, len(schema.past)))).shape[-1],
        known=encode(schema.known, np.zeros((1, 1, len(schema.known)))).shape[-1],
        static=encode(schema.static, np.zeros((1, len(schema.static)))).shape[-1],
        looks_ahead=not schema.is_format_1,
    )


class Cutter:
    """Cuts windows of one length from one panel. Of targets and past covariates, it reads nothing after an origin."""

    def __init__(
        self, panel: NormalPanel, schema: Schema, context_length: int, feature_steps: int, oldest: int | None = None
    ) -> None:
        """`oldest` is the earliest origin that will be asked for, if that is known."""
        self.panel, self.schema = panel, schema
        self.length, self.feature_steps = context_length, feature_steps
        self.first = int(min(panel.start.min(), panel.origin.min()) if oldest is None else oldest) - context_length - 1
        self.calendar = schema.calendar_features(np.arange(self.first, panel.origin.max() + schema.horizon + 1))

    def cut(self, series: np.ndarray, origins: np.ndarray, late: Iterable[int] = ()) -> tuple[Windows, Tensor, Tensor]:
        """The windows, and each one's B×1×C mean and deviation in float64. The mean is NaN for an empty context."""
        panel, schema, length = self.panel, self.schema, self.length
        context = panel.gather(panel.targets, series, origins + 1 - length, length)
        for row in late:
            context[row, -min(1 + (series[row] + origins[row]) % 5, length // 2) :] = np.nan
        past_target, past_mask, mean, deviation = _standardise(context)

        covariates = panel.gather(panel.covariates, series, origins + 1 - length, length + schema.horizon)
        past = encode(schema.past, covariates[:, :length, : len(schema.past)])[:, -self.feature_steps :]
        steps = origins[:, None] + np.arange(1 - self.feature_steps, schema.horizon + 1)
        calendar = self.calendar.take(steps - self.first, axis=0, mode="clip")
        windows = Windows(
            past_target=past_target,
            past_mask=past_mask,
            zero=(-mean / deviation)[:, 0].nan_to_num(0, 0, 0).float(),
            past_features=torch.from_numpy(np.concatenate([calendar[:, : self.feature_steps], past], -1)),
            known=torch.from_numpy(encode(schema.known, covariates[..., len(schema.past) :])),
            future_calendar=torch.from_numpy(calendar[:, self.feature_steps :]),
            static=torch.from_numpy(encode(schema.static, panel.static[series])),
            future_target=torch.empty(0),
            future_weight=torch.empty(0),
        )
        return windows, mean, deviation

    def labelled(self, series: np.ndarray, origins: np.ndarray, scale: np.ndarray, late: Iterable[int] = ()) -> Windows:
        """With what followed, weighted so that the loss is in units of each series' S×C `scale`, as the scores are."""
        windows, mean, deviation = self.cut(series, origins, late)
        followed = torch.from_numpy(self.panel.gather(self.panel.targets, series, origins + 1, self.schema.horizon))
        future = followed.mT.contiguous().sub_(mean.mT).div_(deviation.mT).float()  # B×C×H, as the loss reads it
        weight = (deviation / torch.from_numpy(scale[series, None])).nan_to_num(0, 0, 0).clamp(max=50).float()
        factor = self.panel.gather(self.panel.weight, series, origins + 1, self.schema.horizon)
        weight = weight * torch.from_numpy(factor).nan_to_num(0).float()
        return windows._replace(
            future_target=future.nan_to_num(0, 0, 0).clamp_(-1e4, 1e4).mT,
            future_weight=(weight.mT * (future.abs() < np.inf)).mT,
        )


def random_windows(cutter: Cutter, batch_size: int, recency: float, random: np.random.Generator) -> Iterator[Windows]:
    """Endless batches. A `recency` above 1 favours each series' newer windows."""
    panel, schema = cutter.panel, cutter.schema
    draw = OriginDraw.of(panel, schema, cutter.length)
    size = batch_size * max(1, CELLS_AT_ONCE // (batch_size * (cutter.length + schema.horizon) * len(schema.targets)))
    while True:
        series, origins = draw.take(size, recency, random)
        windows = cutter.labelled(series, origins, draw.scale, late=np.flatnonzero(random.random(size) < LATE_SHARE))
        yield from map(Windows._make, zip(*(part.split(batch_size) for part in windows), strict=True))


def mirror(windows: Windows, share: float, random: np.random.Generator) -> Windows:
    """With some windows upside down; but none if known events are given, as their effects have a direction."""
    if windows.known.numel():
        return windows
    sign = torch.from_numpy(np.where(random.random((len(windows.zero), 1, 1)) < share, -1, 1).astype(np.float32))
    return windows._replace(
        past_target=windows.past_target * sign,
        future_target=windows.future_target * sign,
        zero=windows.zero * sign[:, 0],
    )


def _standardise(context: np.ndarray) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """In float64, so that a small pattern on a large level survives the cast. Gaps take the value before them."""
    values = torch.from_numpy(context).mT.contiguous()  # B×C×L, as sums along the last axis are far quicker
    mask = values == values
    count = mask.sum(-1, keepdim=True)
    mean = values.nansum(-1, keepdim=True) / count
    centred = (values - mean).nan_to_num_(0)
    deviation = torch.linalg.vector_norm(centred, dim=-1, keepdim=True) / count.sqrt()
    deviation *= deviation > 1e-14 * mean.abs()  # a constant's rounding error is no pattern
    scaled = (centred * (1 / deviation).nan_to_num(0, 0, 0)).float()
    gappy = (mask[..., :-1] > mask[..., 1:]).numpy().any(-1)
    if gappy.any():
        rows = scaled.numpy()
        rows[gappy] = np.nan_to_num(fill_forward(np.where(mask.numpy()[gappy], rows[gappy], np.nan)))
    return scaled.mT, mask.mT, mean.mT, deviation.mT
