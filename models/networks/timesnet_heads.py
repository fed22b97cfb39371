"""TimesNet's heads for tasks other than forecasting. Both take B×L×C windows in which NaN is a missing value."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from .layers import VARIANCE_FLOOR, Dropout, require_switches, zero_linear
from .timesnet import Encoder

DEFAULTS: dict[str, Any] = {
    "width": 32,
    "hidden": 32,
    "layers": 2,
    "periods": 2,
    "periods_from": "input",
    "kernels": 2,
    "backbone": "inception",
    "dropout": 0.0,
}
SEARCH_SPACE: dict[str, list[Any]] = {
    "width": [16, 32, 64],
    "hidden": [16, 32, 64],
    "layers": [1, 2, 3],
    "periods": [1, 2, 3],
    "periods_from": ["input", "hidden"],
    "kernels": [2, 3, 4],
    "dropout": [0.0, 0.1, 0.3],
}


def rebuilding_loss(model: nn.Module, batch: tuple[Tensor, ...]) -> Tensor:
    """On the observed values that a mask hides: half the squared error, but linear beyond 2, where outliers lie."""
    windows, mask = batch
    counted = mask & ~windows.isnan()
    rebuilt = model(windows.masked_fill(mask, torch.nan))
    errors = functional.huber_loss(rebuilt, windows.nan_to_num(), reduction="none", delta=2.0)
    return (errors * counted).sum() / counted.sum().clamp(min=1)


def class_loss(model: nn.Module, batch: tuple[Tensor, ...]) -> Tensor:
    windows, labels = batch
    return functional.cross_entropy(model(windows), labels)


class Rebuilder(Encoder):
    """Rebuilds every step of a window from its observed values, by which it is standardised.

    The paper puts zeros in the gaps. With `interpolate` they start as straight lines, which the network corrects.
    """

    defaults: ClassVar[dict[str, Any]] = DEFAULTS | {"interpolate": True}
    search_space: ClassVar[dict[str, list[Any]]] = SEARCH_SPACE | {"interpolate": [True, False]}
    loss = staticmethod(rebuilding_loss)

    def __init__(self, length: int, channels: int, *, interpolate: bool, **encoder: Any) -> None:
        require_switches(interpolate=interpolate)
        super().__init__(length, 2 * channels, **encoder)
        self.interpolate = interpolate
        self.head = zero_linear(encoder["width"], channels)

    def forward(self, windows: Tensor) -> Tensor:
        start, missing, centre, spread = self._prepared(windows)
        rebuilt = self.head(self._features(start, missing)).float()
        return (rebuilt + start if self.interpolate else rebuilt) * spread + centre

    def features(self, windows: Tensor) -> Tensor:
        """B×L×d: what the encoder makes of each step."""
        return self._features(*self._prepared(windows)[:2])

    def _prepared(self, windows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        missing, centre = windows.isnan(), windows.nanmean(1, keepdim=True).nan_to_num()
        spread = ((windows - centre).square().nanmean(1, keepdim=True).nan_to_num(1) + VARIANCE_FLOOR).sqrt()
        values = (windows - centre) / spread
        return (straight_lines(values) if self.interpolate else values).nan_to_num(), missing, centre, spread

    def _features(self, values: Tensor, missing: Tensor) -> Tensor:
        inputs = torch.cat([values, missing], -1).transpose(0, 1)
        steps = self.dropout(self.embedded(inputs[:, :, None])[:, :, 0])
        return self.encoded(steps, values.transpose(0, 1), len(steps)).transpose(0, 1)


class Classifier(Encoder):
    """One linear map from the features of all steps to the classes' logits. Steps that a series lacks add nothing."""

    defaults: ClassVar[dict[str, Any]] = DEFAULTS | {"width": 16, "hidden": 16, "kernels": 3, "dropout": 0.1}
    search_space: ClassVar[dict[str, list[Any]]] = SEARCH_SPACE
    learning_rate = 3e-3
    loss = staticmethod(class_loss)

    def __init__(self, length: int, channels: int, classes: int, **encoder: Any) -> None:
        super().__init__(length, channels, **encoder)
        self.head = nn.Sequential(Dropout(encoder["dropout"]), zero_linear(length * encoder["width"], classes))
        self.gain = min(1.0, (512 / (length * encoder["width"])) ** 0.5)  # so that one learning rate suits any length

    def forward(self, windows: Tensor) -> Tensor:
        values, present = windows.nan_to_num().transpose(0, 1), ~windows.isnan().all(-1, keepdim=True)
        steps = self.encoded(self.dropout(self.embedded(values[:, :, None])[:, :, 0]), values, len(values))
        return self.head((functional.gelu(steps).transpose(0, 1) * present).flatten(1)).float() * self.gain


def straight_lines(values: Tensor) -> Tensor:
    """B×L×C with each gap bridged, and the first and last values held outwards. An empty channel stays NaN."""
    length, missing = values.shape[1], values.isnan()
    places = torch.arange(length, device=values.device)[:, None].expand_as(values)
    before = places.masked_fill(missing, -1).cummax(1).values
    after = places.masked_fill(missing, length).flip(1).cummin(1).values.flip(1)
    before, after = before.where(before >= 0, after), after.where(after < length, before)
    share = ((places - before) / (after - before).clamp(min=1)).clamp(0, 1).to(values.dtype)
    first, last = (values.gather(1, side.clamp(0, length - 1)) for side in (before, after))
    return first.lerp(last, share)
