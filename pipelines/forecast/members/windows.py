"""Windows for the networks, gathered by index from a panel and never stored."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import compress

import numpy as np
import torch
from einops import rearrange
from torch import Tensor, nn

from ....models.gaps import fill_forward
from ....models.networks.base.memory import Memory
from ....models.networks.base.settings import Settings
from ....models.networks.windows import Windows
from ....models.networks.wrapper import RECENT, Widths
from ...training.feeding import Feeder
from ..adjustments.normal import NormalPanel
from ..inputs.schema import Encoding, Schema, encode
from .learner import OriginDraw, some_steps

CELLS_AT_ONCE = 120_000  # small batches are cut several at a time, as most of their cost is per call
ATTENDED_AT_ONCE = 2_000_000  # values that analogues compare in one pass
LATE_SHARE = 0.03  # of training windows, whose newest values are hidden as a late series' are
MOST_LATE = 5  # steps
MOST_WEIGHT = 50  # of a window whose deviation dwarfs its series' usual change
NEAR_FIRST = 1.4  # above 1, training draws the near steps more often: they differ most from one another
FLAT = 1e-6  # of its series' scale: the deviation by which the errors of a constant window are measured


def widths(schema: Schema, layers: Settings) -> Widths:
    return Widths(
        calendar=schema.calendar_features(np.zeros(1, np.int64)).shape[-1],
        past=encode(schema.past, np.zeros((1, 1, len(schema.past)))).shape[-1],
        known=encode(schema.known, np.zeros((1, 1, len(schema.known)))).shape[-1],
        static=encode(schema.static, np.zeros((1, len(schema.static)))).shape[-1],
        remembered=sum(each.width for each in _compared(schema, layers).values()),
        looks_ahead=layers.looks_ahead,
    )


def _compared(schema: Schema, layers: Settings) -> dict[int, Encoding]:
    """The known covariates by which analogues are compared, by their column: as many as fit, the narrowest first."""
    columns = enumerate(schema.known.values(), len(schema.past))
    by_width = sorted((each for each in columns if each[1].width), key=lambda each: each[1].width)
    fits = np.cumsum([encoding.width for _, encoding in by_width]) <= layers.most_compared
    return dict(compress(by_width, fits))


class Cutter:
    """Cuts windows of one length from one panel. Of targets and past covariates, it reads nothing after an origin."""

    def __init__(
        self,
        panel: NormalPanel,
        schema: Schema,
        context_length: int,
        feature_steps: int | None = None,
        oldest: int | None = None,
        memory: Memory | None = None,
        raw_length: int = 0,
    ) -> None:
        """Features cover the newest `feature_steps`, or all. `oldest` is the earliest origin that will be asked for.

        A network that adds to the base is also given `raw_length` steps.
        """
        self.panel = panel
        self.schema = schema
        self.length = context_length
        self.raw_length = raw_length
        layers = self.layers = memory.settings if memory else Settings()
        self.memory = layers.memory
        cycles = memory.attended_cycles if memory else 0
        self.attended = cycles * memory.fold if memory else 0
        season = max(memory.season if memory else 0, layers.least_scaling_cycle)
        self.scaled_by = layers.scaling_cycles * season if self.attended else 0
        self.compared = _compared(schema, layers) if self.attended else {}
        attended_rows = len(schema.targets) + 2 * sum(each.width for each in self.compared.values())
        attended_cells = schema.horizon * attended_rows * cycles
        self.most_windows = max(ATTENDED_AT_ONCE // max(attended_cells, 1), 1)  # in one pass
        wanted = context_length if feature_steps is None else feature_steps
        self.feature_steps = min(max(wanted, RECENT), context_length)
        if oldest is None:
            oldest = min(panel.start.min(), panel.origin.min())
        self.first = int(oldest) - max(context_length, raw_length) - 1
        self.calendar = schema.calendar_features(np.arange(self.first, panel.origin.max() + schema.horizon + 1))

    def cut(self, series: np.ndarray, origins: np.ndarray, late: Iterable[int] = ()) -> tuple[Windows, Tensor, Tensor]:
        """The windows, and each one's B×1×C mean and deviation in float64. The mean is NaN for an empty context."""
        panel = self.panel
        schema = self.schema
        first = origins + 1 - self.length
        reach = max(self.length, self.memory)
        history = panel.gather(panel.targets, series, origins + 1 - reach, reach)
        context = history[:, -self.length :]
        raw = context[:, :0]
        if self.raw_length:
            spiked = panel.targets if panel.spiked is None else panel.spiked
            raw = panel.gather(spiked, series, origins + 1 - self.raw_length, self.raw_length)
        for row in late:
            hidden = min(1 + (series[row] + origins[row]) % MOST_LATE, self.length // 2)
            context[row, -hidden:] = raw[row, -hidden:] = np.nan
        longer = history[:, max(reach - self.scaled_by, 0) :]
        past_target, past_mask, mean, deviation = _standardise(context, longer)

        def on_the_scale(values: np.ndarray) -> Tensor:
            scaled = torch.from_numpy(values).sub(mean).float().mul_((1 / deviation).nan_to_num(0, 0, 0).float())
            return scaled.clamp_(-self.layers.farthest_remembered, self.layers.farthest_remembered)

        covariates = panel.gather(panel.covariates, series, first, self.length + schema.horizon)
        past = encode(schema.past, covariates[:, : self.length, : len(schema.past)])[:, -self.feature_steps :]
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
            history=on_the_scale(history[:, reach - self.memory :]).mT.contiguous(),
            remembered_known=self._remembered_known(series, origins),
        )
        if self.raw_length:
            features, ahead = map(torch.from_numpy, self._raw_features(series, origins))
            raw_target = on_the_scale(fill_forward(raw)).nan_to_num_(0)
            windows = windows._replace(raw_target=raw_target, raw_features=features, raw_ahead=ahead)
        return windows, mean, deviation

    def _raw_features(self, series: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        schema = self.schema
        length = self.raw_length
        first = origins + 1 - length
        covariates = self.panel.gather(self.panel.covariates, series, first, length + schema.horizon)
        calendar = self.calendar.take(first[:, None] + np.arange(length) - self.first, axis=0, mode="clip")
        past = encode(schema.past, covariates[:, :length, : len(schema.past)])
        known = encode(schema.known, covariates[..., len(schema.past) :])
        return np.concatenate([calendar, past, known[:, :length]], -1), known[:, length:]

    def _remembered_known(self, series: np.ndarray, origins: np.ndarray) -> Tensor:
        if not self.compared:
            return torch.empty(len(series), 0, 0)
        first = origins + 1 - self.attended
        values = self.panel.gather(self.panel.covariates, series, first, self.attended + self.schema.horizon)
        encoded = [encoding.encode(values[..., column].ravel()) for column, encoding in self.compared.items()]
        return torch.from_numpy(np.concatenate(encoded, -1)).unflatten(0, values.shape[:2]).mT

    def labelled(
        self,
        series: np.ndarray,
        origins: np.ndarray,
        steps: np.ndarray,
        scale: np.ndarray,
        late: Iterable[int] = (),
        most_weight: float = np.inf,
    ) -> Windows:
        """With what followed at the B×S `steps`, weighted so that the loss is in units of each series' S×C `scale`."""
        windows, mean, deviation = self.cut(series, origins, late)
        followed, factor = map(torch.from_numpy, self.panel.ahead(series, origins, steps))
        own_scale = torch.from_numpy(scale[series, None])
        deviation = deviation.where(deviation > 0, FLAT * own_scale)
        future = ((followed - mean) / deviation).float()
        weight = (deviation / own_scale).clamp(max=most_weight) * factor * future.isfinite()
        return windows._replace(
            future_steps=torch.from_numpy(steps),
            future_target=future.nan_to_num(0, 0, 0),
            future_weight=weight.float().nan_to_num(0, 0, 0),
        )

    @torch.inference_mode()
    def forecast(self, module: nn.Module, series: np.ndarray, origins: np.ndarray, device: str) -> np.ndarray:
        """The B×H×C×Q quantiles that a module on the device gives for these windows, in the targets' own units."""
        windows, mean, deviation = self.cut(series, origins)
        on_device = Windows(*(part.to(device) for part in windows))
        quantiles = torch.cat([module(some) for some in _in_batches(on_device, self.most_windows)])
        scaled = rearrange(quantiles, "b c q h -> b h c q")
        return torch.addcmul(mean[..., None], scaled.cpu().double(), deviation[..., None]).numpy()


def random_windows(
    cutter: Cutter, batch_size: int, recency: float, random: np.random.Generator, feeder: Feeder
) -> Iterator[Windows]:
    """Endless batches. A `recency` above 1 favours each series' newer windows."""
    schema = cutter.schema
    draw = OriginDraw.of(cutter.panel, schema, cutter.length)
    batch_cells = batch_size * (cutter.length + cutter.raw_length + schema.horizon) * len(schema.targets)
    size = batch_size * max(1, CELLS_AT_ONCE // batch_cells)

    def jobs() -> Iterator[Callable[[], Windows]]:
        while True:
            series, origins = draw.take(size, recency, random)
            late = np.flatnonzero(random.random(size) < LATE_SHARE)
            steps = np.tile(np.arange(schema.horizon), (size, 1))
            if cutter.memory:  # each step is then dear, and its neighbours teach much the same
                steps = some_steps(size, schema.horizon, random, NEAR_FIRST)
            yield partial(cutter.labelled, series, origins, steps, draw.scale, late, MOST_WEIGHT)

    for parts in feeder.run(jobs()):
        yield from _in_batches(Windows._make(parts), batch_size)


def _in_batches(windows: Windows, size: int) -> Iterator[Windows]:
    for first in range(0, len(windows.zero), size):
        yield Windows(*(part[first : first + size] for part in windows))


def mirror(windows: Windows, share: float, random: np.random.Generator) -> Windows:
    """With some windows upside down; but none if known events are given, as their effects have a direction."""
    if windows.known.numel():
        return windows
    sign = torch.from_numpy(np.where(random.random((len(windows.zero), 1, 1)) < share, -1, 1).astype(np.float32))
    return windows._replace(
        past_target=windows.past_target * sign,
        future_target=windows.future_target * sign,
        zero=windows.zero * sign[:, 0],
        history=windows.history * sign,
    )


def _standardise(context: np.ndarray, longer: np.ndarray) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """In float64, so that a small pattern on a large level survives the cast. Gaps take the value before them.

    A `longer` history, if there is one, counts for half of the variance: a quiet context may be only a lull.
    """
    values = torch.from_numpy(context).mT.contiguous()  # B×C×L, as sums along the last axis are far quicker
    mask = values == values
    count = mask.sum(-1, keepdim=True)
    mean = values.nansum(-1, keepdim=True) / count
    centred = (values - mean).nan_to_num_(0)
    deviation = torch.linalg.vector_norm(centred, dim=-1, keepdim=True) / count.sqrt()
    if longer.size:
        squares = (torch.from_numpy(longer).mT - mean).square_().nanmean(-1, keepdim=True)
        deviation = ((deviation.square() + squares) / 2).sqrt()
    deviation *= deviation > 1e-14 * mean.abs()  # a constant's rounding error is no pattern
    scaled = (centred * (1 / deviation).nan_to_num(0, 0, 0)).float()
    gappy = (mask[..., :-1] > mask[..., 1:]).numpy().any(-1)
    if gappy.any():
        rows = scaled.numpy()
        rows[gappy] = np.nan_to_num(fill_forward(np.where(mask.numpy()[gappy], rows[gappy], np.nan)))
    return scaled.mT, mask.mT, mean.mT, deviation.mT
