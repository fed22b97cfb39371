"""Windows for the networks, gathered by index from a panel and never stored.

They are cut on the device that will read them. The host only chooses them, and never waits for that device.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np
import torch
from einops import rearrange
from torch import Tensor, nn

from ....models.gpus import Room
from ....models.networks.base.memory import Memory
from ....models.networks.base.settings import Settings
from ....models.networks.windows import Windows, at_steps
from ....models.networks.wrapper import RECENT, Widths, side_by_side
from ...training.feeding import gather, sent
from ..adjustments.normal import NormalPanel
from ..inputs.schema import FARTHEST, Encoding, Schema
from .learner import OriginDraw, some_steps

CELLS_AT_ONCE = 120_000  # small batches are cut several at a time, as most of their cost is per call
ATTENDED_AT_ONCE = 2_000_000  # values that analogues compare in one pass
GPU_BATCHES = 8  # of training, that a GPU cuts at a time
GPU_PASS = 32  # times the windows that a CPU forecasts in one pass
LEAST_MIRRORED = 0.01
LATE_SHARE = 0.03  # of training windows, whose newest values are hidden as a late series' are
MOST_LATE = 5  # steps
MOST_WEIGHT = 50  # of a window whose deviation dwarfs its series' usual change
NEAR_FIRST = 1.4  # above 1, training draws the near steps more often: they differ most from one another
FLAT = 1e-6  # of its series' scale: the deviation by which the errors of a constant window are measured


def widths(schema: Schema, layers: Settings) -> Widths:
    return Widths(
        calendar=schema.calendar_features(np.zeros(1, np.int64)).shape[-1],
        past=encode(schema.past, torch.zeros(1, 1, len(schema.past))).shape[-1],
        known=encode(schema.known, torch.zeros(1, 1, len(schema.known))).shape[-1],
        static=encode(schema.static, torch.zeros(1, len(schema.static))).shape[-1],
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
        device: str = "cpu",
    ) -> None:
        """Features cover the newest `feature_steps`, or all. `oldest` is the earliest origin that will be asked for.

        A network that adds to the base is also given `raw_length` steps.
        """
        self.panel = panel
        self.schema = schema
        self.device = device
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
        self.batches_at_once = 1 if device == "cpu" else GPU_PASS  # when it forecasts
        self.room = Room(self.batches_at_once * max(ATTENDED_AT_ONCE // max(attended_cells, 1), 1))
        wanted = context_length if feature_steps is None else feature_steps
        self.feature_steps = min(max(wanted, RECENT), context_length)
        if oldest is None:
            oldest = min(panel.start.min(), panel.origin.min())
        self.first = int(oldest) - max(context_length, raw_length) - 1
        steps = np.arange(self.first, panel.origin.max() + schema.horizon + 1)
        self.calendar = sent(schema.calendar_features(steps), device)

    def cut(
        self, series: np.ndarray, origins: np.ndarray, is_late: np.ndarray | None = None
    ) -> tuple[Windows, Tensor, Tensor]:
        """The windows, and each one's B×1×C mean and deviation in float64. The mean is NaN for an empty context."""
        panel = self.panel
        schema = self.schema
        reach = max(self.length, self.memory)
        history = self._gather(panel.targets, series, origins, reach)
        raw = history[:, :0]
        if self.raw_length:
            spiked = panel.targets if panel.spiked is None else panel.spiked
            raw = self._gather(spiked, series, origins, self.raw_length)
        if is_late is not None:
            hidden = is_late * np.minimum(1 + (series + origins) % MOST_LATE, self.length // 2)
            _hide_newest(sent(hidden, self.device), history, raw)
        longer = history[:, max(reach - self.scaled_by, 0) :]
        past_target, past_mask, mean, deviation = _standardise(history[:, -self.length :], longer)

        def on_the_scale(values: Tensor) -> Tensor:
            scaled = values.sub(mean).float().mul_((1 / deviation).nan_to_num(0, 0, 0).float())
            return scaled.clamp_(-self.layers.farthest_remembered, self.layers.farthest_remembered)

        past, known = self._covariates(series, origins, self.length)
        calendar = self._calendar(origins, self.feature_steps, schema.horizon)
        windows = Windows(
            past_target=past_target,
            past_mask=past_mask,
            zero=(-mean / deviation)[:, 0].nan_to_num(0, 0, 0).float(),
            past_features=side_by_side(calendar[:, : self.feature_steps], past[:, -self.feature_steps :]),
            known=known,
            future_calendar=calendar[:, self.feature_steps :],
            static=encode(schema.static, sent(panel.static[series], self.device)),
            history=on_the_scale(history[:, reach - self.memory :]).mT.contiguous(),
            remembered_known=self._remembered_known(series, origins),
        )
        if self.raw_length:
            past, known = self._covariates(series, origins, self.raw_length)
            features = side_by_side(self._calendar(origins, self.raw_length), past, known[:, : self.raw_length])
            raw_target = on_the_scale(raw)
            windows = windows._replace(
                raw_target=_filled(raw_target.mT, (raw_target == raw_target).mT).mT.nan_to_num_(0),
                raw_features=features,
                raw_ahead=known[:, self.raw_length :],
            )
        return windows, mean, deviation

    def _gather(self, rows: np.ndarray, series: np.ndarray, origins: np.ndarray, steps: int, ahead: int = 0) -> Tensor:
        """So many `steps` up to each origin, and so many `ahead` of it."""
        return gather(self.panel, rows, series, origins + 1 - steps, steps + ahead, self.device)

    def _calendar(self, origins: np.ndarray, steps: int, ahead: int = 0) -> Tensor:
        """Each window's stretch is copied whole."""
        stretches = self.calendar.unfold(0, steps + ahead, 1).mT
        first = (origins + 1 - steps - self.first).clip(0, len(stretches) - 1)
        return stretches.index_select(0, sent(first, self.device))

    def _covariates(self, series: np.ndarray, origins: np.ndarray, steps: int) -> tuple[Tensor, Tensor]:
        """The features of the past ones over so many steps, and of the known ones over the horizon too."""
        schema = self.schema
        values = self._gather(self.panel.covariates, series, origins, steps, schema.horizon)
        return encode(schema.past, values[:, :steps]), encode(schema.known, values[..., len(schema.past) :])

    def _remembered_known(self, series: np.ndarray, origins: np.ndarray) -> Tensor:
        if not self.compared:
            return torch.empty(len(series), 0, 0, device=self.device)
        values = self._gather(self.panel.covariates, series, origins, self.attended, self.schema.horizon)
        encoded = [_encoded(encoding, values[..., column].flatten()) for column, encoding in self.compared.items()]
        return torch.cat(encoded, -1).unflatten(0, values.shape[:2]).mT

    def labelled(
        self,
        series: np.ndarray,
        origins: np.ndarray,
        steps: np.ndarray,
        scale: np.ndarray,
        is_late: np.ndarray | None = None,
        most_weight: float = np.inf,
    ) -> Windows:
        """With what followed at the B×S `steps`, weighted so that the loss is in units of each series' S×C `scale`."""
        windows, mean, deviation = self.cut(series, origins, is_late)
        future_steps = sent(steps, self.device)
        followed, factor = (
            at_steps(self._gather(rows, series, origins, 0, self.schema.horizon), future_steps)
            for rows in (self.panel.targets, self.panel.weight)
        )
        own_scale = sent(scale[series, None], self.device)
        deviation = deviation.where(deviation > 0, FLAT * own_scale)
        future = ((followed - mean) / deviation).float()
        weight = (deviation / own_scale).clamp(max=most_weight) * factor * future.isfinite()
        return windows._replace(
            future_steps=future_steps,
            future_target=future.nan_to_num(0, 0, 0),
            future_weight=weight.float().nan_to_num(0, 0, 0),
        )

    @torch.inference_mode()
    def forecast(self, module: nn.Module, series: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """The B×H×C×Q quantiles that a module on the device gives for these windows, in the targets' own units."""

        def of(part: slice) -> np.ndarray:
            windows, mean, deviation = self.cut(series[part], origins[part])
            scaled = rearrange(module(windows), "b c q h -> b h c q")
            return torch.addcmul(mean[..., None], scaled.double(), deviation[..., None]).cpu().numpy()

        parts = self.room.attempt(lambda: [of(part) for part in self.room.parts(len(series))], len(series))
        return np.concatenate(parts) if len(parts) > 1 else parts[0]


def random_windows(
    cutter: Cutter, batch_size: int, recency: float, random: np.random.Generator, mirrored: float = 0
) -> Iterator[Windows]:
    """Endless batches. A `recency` above 1 favours each series' newer windows.

    The share `mirrored` is turned upside down; but none if known events are given, as their effects have a direction.
    """
    schema = cutter.schema
    draw = OriginDraw.of(cutter.panel, schema, cutter.length)
    batch_cells = batch_size * (cutter.length + cutter.raw_length + schema.horizon) * len(schema.targets)
    room = Room(batch_size * max(1 if cutter.device == "cpu" else GPU_BATCHES, CELLS_AT_ONCE // batch_cells))

    def some_batches() -> Windows:
        size = batch_size * max(room.windows // batch_size, 1)
        series, origins = draw.take(size, recency, random)
        is_late = random.random(size) < LATE_SHARE
        if cutter.memory:  # each step is then dear, and its neighbours teach much the same
            steps = some_steps(size, schema.horizon, random, NEAR_FIRST)
        else:
            steps = np.tile(np.arange(schema.horizon), (size, 1))
        windows = cutter.labelled(series, origins, steps, draw.scale, is_late, MOST_WEIGHT)
        if mirrored <= LEAST_MIRRORED or windows.known.numel():
            return windows
        sign = np.where(random.random((size, 1, 1)) < mirrored, -1, 1).astype(np.float32)
        return _times(windows, sent(sign, cutter.device))

    while True:
        windows = room.attempt(some_batches, room.windows)
        for first in range(0, len(windows.zero), batch_size):
            yield Windows(*(part[first : first + batch_size] for part in windows))


def _times(windows: Windows, sign: Tensor) -> Windows:
    return windows._replace(
        past_target=windows.past_target * sign,
        future_target=windows.future_target * sign,
        zero=windows.zero * sign[:, 0],
        history=windows.history * sign,
    )


def encode(encodings: dict[str, Encoding], values: Tensor) -> Tensor:
    """…×columns to …×K features."""
    features = [_encoded(encoding, values[..., column]) for column, encoding in enumerate(encodings.values())]
    return side_by_side(*features) if features else values[..., :0].float()


def _encoded(encoding: Encoding, values: Tensor) -> Tensor:
    """B to B×K, or B×T to B×T×K. A number over time is given twice: against all series, and against its window."""
    if encoding.categories is not None:
        return (values[..., None] == sent(np.array(encoding.categories), str(values.device))).float()
    views = [(values - encoding.mean).div_(encoding.deviation)]
    if values.ndim == 2:
        count = (values == values).sum(1, keepdim=True)
        centred = views[0] - views[0].nansum(1, keepdim=True) / count
        views.append(centred.div_((centred.square().nansum(1, keepdim=True) / count).sqrt() + 1e-6))
    if encoding.has_blanks:
        views.append(values.isnan())
    return torch.stack([view.float() for view in views], -1).clamp_(-FARTHEST, FARTHEST).nan_to_num_(0)


def _hide_newest(counts: Tensor, *histories: Tensor) -> None:
    """In place: so many of each window's steps."""
    for history in histories:
        newest = history[:, -MOST_LATE:]
        age = torch.arange(newest.shape[1], 0, -1, device=counts.device)
        newest.masked_fill_((age <= counts[:, None])[..., None], torch.nan)


def _standardise(context: Tensor, longer: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """In float64, so that a small pattern on a large level survives the cast. Gaps take the value before them.

    A `longer` history, if there is one, counts for half of the variance: a quiet context may be only a lull.
    """
    values = context.mT.contiguous()  # B×C×L, as sums along the last axis are far quicker
    mask = values == values
    count = mask.sum(-1, keepdim=True)
    mean = values.nansum(-1, keepdim=True) / count
    centred = (values - mean).nan_to_num_(0)
    deviation = torch.linalg.vector_norm(centred, dim=-1, keepdim=True) / count.sqrt()
    if longer.numel():
        squares = (longer.mT - mean).square_().nanmean(-1, keepdim=True)
        deviation = ((deviation.square() + squares) / 2).sqrt()
    deviation *= deviation > 1e-14 * mean.abs()  # a constant's rounding error is no pattern
    scaled = (centred * (1 / deviation).nan_to_num(0, 0, 0)).float()
    return _filled(scaled, mask).mT, mask.mT, mean.mT, deviation.mT


def _filled(values: Tensor, mask: Tensor) -> Tensor:
    """B×C×L values, in place, with each gap taking the value before it. A leading gap takes the first step's."""
    # A CPU does only the rows that need it. To learn which those are, the host would have to wait for a GPU.
    rows = torch.from_numpy((mask[..., :-1] > mask[..., 1:]).numpy().any(-1)) if values.is_cpu else ...
    latest = (mask[rows] * torch.arange(values.shape[-1], device=values.device)).cummax(-1).values
    values[rows] = values[rows].gather(-1, latest)
    return values
