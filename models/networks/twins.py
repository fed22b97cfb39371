"""TwinS (Hu et al., https://arxiv.org/abs/2406.03710): for periods that nest, come and go, and lag between channels.

Rebuilt from the paper's equations. Axes: d features per step, P patches, D = patch × d features per patch.
"""

import math
from typing import Any, ClassVar

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from .layers import (
    Dropout,
    pad_oldest,
    require_choice,
    require_counts,
    require_switches,
    standardise,
    zero_linear,
)
from .shape import Shape

ATTENTIONS = ("keyless", "keyed", "ordinary")
MIXERS = ("joint", "separate", "none")


class TwinS(nn.Module):
    """The first layer's `patch` is about √L unless given; each later layer's is `patch_growth` times the last.

    `finds_shapes` puts a GELU after the wavelet convolution, so that a shape is learnt once for all places in a patch.
    It also normalises only what each part reads, so that a quiet patch stays smaller than an eventful one.
    """

    learning_rate = 6e-3
    mixed_precision = True
    training_share = 1.5
    search_space: ClassVar[dict[str, list[Any]]] = {
        "width": [4, 8, 16],
        "layers": [1, 2],
        "patch": [None, 4, 8, 16, 24],
        "patch_growth": [1, 2],
        "heads": [1, 2, 4],
        "wavelet": [True, False],
        "attention": list(ATTENTIONS),
        "mixer": list(MIXERS),
        "dropout": [0.0, 0.1, 0.3],
    }

    @staticmethod
    def suggest(windows: int) -> dict[str, Any]:
        """The mixer's hidden layer is most of a step's cost, and a wider one learns no better."""
        return {"hidden": 32}

    @staticmethod
    def suggest_on_base(context_length: int) -> dict[str, Any]:
        return {"width": 4, "heads": 2, "dropout": 0.0, "finds_shapes": True}

    def __init__(
        self,
        shape: Shape,
        *,
        width: int = 8,
        layers: int = 1,
        patch: int | None = None,
        patch_growth: int = 1,
        heads: int = 4,
        hidden: int = 128,
        scales: int = 4,
        wavelet: bool = True,
        finds_shapes: bool = False,
        attention: str = "keyed",
        mixer: str = "joint",
        dropout: float = 0.1,
    ) -> None:
        super().__init__()
        patch = 2 ** round(math.log2(shape.context_length) / 2) if patch is None else patch
        require_counts(width=width, layers=layers, patch=patch, patch_growth=patch_growth)
        require_counts(heads=heads, hidden=hidden, scales=scales)
        require_switches(wavelet=wavelet, finds_shapes=finds_shapes)
        require_choice("attention", attention, ATTENTIONS)
        require_choice("mixer", mixer, MIXERS)
        if patch * width % heads:
            raise ValueError(f"heads is {heads}; use a divisor of patch × width, which is {patch * width}")
        patches = [patch * patch_growth**layer for layer in range(layers)]
        self.length = math.ceil(shape.context_length / patches[-1]) * patches[-1]
        self.embed = WaveletConvolution(width, scales, nested=wavelet)
        self.activation = nn.GELU() if finds_shapes else nn.Identity()
        self.embed_features = nn.Linear(shape.features, width, bias=False) if shape.features else None
        self.positions = nn.Parameter(0.02 * torch.randn(shape.channels, self.length, width))
        self.layers = nn.Sequential()
        for layer, size in enumerate(patches):
            count = self.length // size
            features = size * width
            parts = [PeriodAttention(count, features, heads, attention), mlp(features, hidden)]
            parts += [] if mixer == "none" else [Mixer(shape.channels, count, hidden, joint=mixer == "joint")]
            rotation = count // 2 if layer % 2 else 0
            self.layers.append(EncoderLayer(parts, size, width, rotation, dropout, norm_first=finds_shapes))
        self.head = zero_linear(self.length * width, shape.horizon)

    def forward(self, context: Tensor, features: Tensor | None = None) -> Tensor:
        context, centre, spread = standardise(context)
        steps = self.activation(self.embed(pad_oldest(context, self.length).mT))  # B×C×L×d
        steps = steps + self.positions.to(steps.dtype)
        if self.embed_features is not None and features is not None:
            steps = steps + self.embed_features(pad_oldest(features, self.length))[:, None]
        return self.head(self.layers(steps).flatten(2)).mT * spread + centre


class WaveletConvolution(nn.Module):
    """The sum of convolutions with the central 1, 3, 7, … taps of one kernel: each tap counts once per scale."""

    def __init__(self, width: int, scales: int, *, nested: bool) -> None:
        super().__init__()
        self.reach = 2 ** (scales - 1) - 1
        self.kernel = nn.Linear(2 * self.reach + 1, width)
        distance = torch.arange(-self.reach, self.reach + 1).abs()
        coverage = (distance < 2 ** torch.arange(scales)[:, None]).sum(0) if nested else torch.ones_like(distance)
        self.coverage = nn.Buffer(coverage.float(), persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        taps = functional.pad(values, (self.reach, self.reach)).unfold(-1, len(self.coverage), 1)
        return functional.linear(taps.contiguous(), self.kernel.weight * self.coverage, self.kernel.bias)


class EncoderLayer(nn.Module):
    """Patch, apply each part with a residual and a LayerNorm, and unpatch."""

    def __init__(
        self, parts: list[nn.Module], patch: int, width: int, rotation: int, dropout: float, *, norm_first: bool
    ) -> None:
        super().__init__()
        self.patch = patch
        self.rotation = rotation
        self.norm_first = norm_first
        self.parts = nn.ModuleList(parts)
        self.norms = nn.ModuleList(nn.LayerNorm(patch * width) for _ in parts)
        self.dropout = Dropout(dropout)

    def forward(self, steps: Tensor) -> Tensor:
        patches = to_patches(steps, self.patch, self.rotation)
        for part, norm in zip(self.parts, self.norms, strict=True):
            if self.norm_first:
                patches = patches + self.dropout(part(norm(patches)))
            else:
                patches = norm(patches + self.dropout(part(patches)))
        return to_steps(patches, self.patch, self.rotation)


def to_patches(steps: Tensor, patch: int, rotation: int) -> Tensor:
    patches = rearrange(steps, "b c (p s) d -> b c p (s d)", s=patch)
    return patches.roll(rotation, 2) if rotation else patches


def to_steps(patches: Tensor, patch: int, rotation: int) -> Tensor:
    return rearrange(patches.roll(-rotation, 2) if rotation else patches, "b c p (s d) -> b c (p s) d", s=patch)


class PeriodAttention(nn.Module):
    """Attention within a channel whose logits are a learned score, query·key, or the product of the two."""

    def __init__(self, patches: int, features: int, heads: int, form: str) -> None:
        super().__init__()
        self.heads = heads
        self.score = None if form == "ordinary" else PeriodScore(patches, features, heads)
        self.query_key = None if form == "keyless" else nn.Linear(features, 2 * features)
        self.value = nn.Linear(features, features)
        self.output = nn.Linear(features, features)

    def forward(self, patches: Tensor) -> Tensor:
        logits = patches.new_ones(()) if self.score is None else self.score(patches)
        if self.query_key is not None:
            query, key = rearrange(self.query_key(patches), "b c p (n h e) -> n h (b c) p e", n=2, h=self.heads)
            logits = logits * (query @ key.mT) / math.sqrt(key.shape[-1])
        value = rearrange(self.value(patches), "b c p (h e) -> h (b c) p e", h=self.heads)
        attended = logits.movedim(-1, 0).softmax(0).movedim(0, -1) @ value  # softmax is slow on a short last axis
        return self.output(rearrange(attended, "h (b c) p e -> b c p (h e)", b=len(patches)))


class PeriodScore(nn.Module):
    """A depthwise convolution along the patches, then a map per head to a P×P score between 0 and 1."""

    def __init__(self, patches: int, features: int, heads: int) -> None:
        super().__init__()
        self.depthwise = nn.Conv2d(features, features, (1, 3), padding=(0, 1), groups=features)
        self.pointwise = nn.Parameter(torch.randn(heads, features // heads, patches) * math.sqrt(heads / features))
        self.bias = nn.Parameter(torch.zeros(heads, 1, patches))

    def forward(self, patches: Tensor) -> Tensor:
        local = functional.gelu(self.depthwise(patches.permute(0, 3, 1, 2)).permute(0, 2, 3, 1))
        local = rearrange(local, "b c p (h e) -> h (b c p) e", h=len(self.bias))
        return torch.baddbmm(self.bias, local, self.pointwise).sigmoid().unflatten(1, (-1, patches.shape[2]))


class Mixer(nn.Module):
    """The only place where channels meet: one MLP over channels and patches jointly, or one over each."""

    def __init__(self, channels: int, patches: int, hidden: int, *, joint: bool) -> None:
        super().__init__()
        self.over_channels = mlp(channels * patches if joint else channels, hidden)
        self.over_time = None if joint else mlp(patches, hidden)

    def forward(self, patches: Tensor) -> Tensor:
        if self.over_time is None:
            return self.over_channels(patches.flatten(1, 2).mT.contiguous()).mT.reshape(patches.shape)
        return self.over_channels(self.over_time(patches.mT).transpose(1, 3)).permute(0, 3, 1, 2)


def mlp(features: int, hidden: int) -> nn.Module:
    return nn.Sequential(nn.Linear(features, hidden), nn.GELU(), nn.Linear(hidden, features))
