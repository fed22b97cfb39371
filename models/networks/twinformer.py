"""TwinFormer (Kumavat and Maheshwari, https://arxiv.org/abs/2512.12301): attend within patches, across them, then GRU.

Tokens are S×N×d: N separate sequences of S tokens each. The sequences are short and many, so keeping S first lets
softmax, top-k and pooling run along long stretches of memory.
"""

import math
from typing import Any, ClassVar

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from .layers import (
    pad_oldest,
    require_choice,
    require_counts,
    require_switches,
    sinusoids,
    standardise,
    zero_linear,
)
from .shape import Shape

ATTENTIONS = ("top_k", "prob_sparse", "dense")
READERS = {"gru": nn.GRU, "lstm": nn.LSTM, "mean": None}
MASK = 2.0**15  # subtracted from a logit, it makes the weight exactly 0; half precision can hold it
LONG_TOKENS = 32  # of a long context, however long
PAIRS_AT_ONCE = 2**17  # of steps within a patch, in one pass of the local block: what a CPU's cache holds


class TwinFormer(nn.Module):
    """The published form has all four switches off, and leaves scaling to the data set.

    A token holds `stride` steps, so that a long context need not cost more.
    """

    learning_rate = 5e-3
    mixed_precision = True
    training_share = 1.5
    search_space: ClassVar[dict[str, list[Any]]] = {
        "width": [16, 32, 64],
        "patch": [None, 6, 12, 24, 64],
        "heads": [1, 2, 4],
        "top_k": [3, 5, 8],
        "attention": list(ATTENTIONS),
        "reader": list(READERS),
        "standardised": [True, False],
        "positions": [True, False],
        "per_channel": [True, False],
        "shortcut": [True, False],
    }

    @staticmethod
    def suggest_on_base(context_length: int) -> dict[str, Any]:
        return {"stride": math.ceil(context_length / LONG_TOKENS), "patch": 4, "heads": 2, "per_channel": False}

    def __init__(
        self,
        shape: Shape,
        *,
        width: int = 32,
        stride: int = 1,
        patch: int | None = None,
        heads: int = 4,
        top_k: int = 5,
        attention: str = "top_k",
        reader: str = "gru",
        standardised: bool = True,
        positions: bool = True,
        per_channel: bool = True,
        shortcut: bool = True,
    ) -> None:
        super().__init__()
        if patch is None:  # the local block costs L·P and the global (L/P)², so their sum is least near a cube root
            patch = max(6, round(math.cbrt(2.5 * shape.context_length)))
        require_counts(width=width, stride=stride, patch=patch, heads=heads, top_k=top_k)
        require_switches(standardised=standardised, positions=positions, per_channel=per_channel, shortcut=shortcut)
        require_choice("attention", attention, ATTENTIONS)
        require_choice("reader", reader, READERS)
        if width % heads:
            raise ValueError(f"heads is {heads}; use a divisor of width, which is {width}")
        self.stride = stride
        self.patch = patch
        self.standardised = standardised
        self.patches = math.ceil(shape.context_length / (patch * stride))
        self.length = self.patches * patch * stride
        self.together = 1 if per_channel else shape.channels
        self.embed = nn.Linear(stride * self.together, width)
        self.embed_features = nn.Linear(2 * shape.features, width, bias=False) if shape.features else None
        self.step_positions = nn.Buffer(sinusoids(patch, width) * positions, persistent=False)
        self.patch_positions = nn.Buffer(sinusoids(self.patches, width)[:, None] * positions, persistent=False)
        self.local_attention = SparseAttention(width, heads, top_k, attention)
        self.local_mlp = ResidualMLP(width)
        self.global_attention = SparseAttention(width, heads, top_k, attention)
        self.global_mlp = ResidualMLP(width)
        recurrent = READERS[reader]
        self.reader = recurrent(width, width) if recurrent else None
        self.head = nn.Linear(width, shape.horizon * self.together)
        self.shortcut = zero_linear(shape.context_length, shape.horizon) if shortcut else None

    def forward(self, context: Tensor, features: Tensor | None = None) -> Tensor:
        if not self.standardised:
            return self._forecast(context, features)
        context, centre, spread = standardise(context)
        return self._forecast(context, features) * spread + centre

    def _forecast(self, context: Tensor, features: Tensor | None) -> Tensor:
        batch = len(context)
        patches = self.patches
        padded = pad_oldest(context, self.length)
        steps = rearrange(padded, "b (p s t) (g c) -> s (p b g) (t c)", s=self.patch, t=self.stride, c=self.together)
        passes = steps.split(steps.shape[1] if steps.is_cuda else max(1, PAIRS_AT_ONCE // self.patch**2), 1)
        tokens = torch.cat([self.local_mlp.pooled(self._attended_in_patches(some)) for some in passes])
        tokens = tokens.unflatten(0, (patches, -1)) + self.patch_positions.to(tokens.dtype)
        if self.embed_features is not None and features is not None:
            known = rearrange(pad_oldest(features, self.length), "b (p s) k -> s p b 1 k", p=patches)
            # The mean alone would lose the phase of a cycle as long as the patch.
            known = self.embed_features(torch.cat([known.mean(0), known[-1]], -1))
            tokens = (tokens.unflatten(1, (batch, -1)) + known).flatten(1, 2)
        tokens = self.global_mlp(self.global_attention(tokens))
        summary = self._read(tokens)
        forecast = rearrange(self.head(summary), "(b g) (h c) -> b h (g c)", b=batch, c=self.together).to(context.dtype)
        return forecast if self.shortcut is None else forecast + self.shortcut(context.mT).mT

    def _read(self, tokens: Tensor) -> Tensor:
        if self.reader is None:
            return tokens.mean(0)
        # Asked for bfloat16, autocast gives cuDNN's recurrent layers float16, in which unscaled gradients vanish.
        with torch.autocast(tokens.device.type, enabled=False):
            return self.reader(tokens.to(self.head.weight.dtype))[0][-1]

    def _attended_in_patches(self, steps: Tensor) -> Tensor:
        if steps.shape[-1] == 1:
            offsets = self.embed.bias + self.step_positions
            return self.local_attention.on_line(steps[..., 0], self.embed.weight.T, offsets)
        return self.local_attention(self.embed(steps) + self.step_positions[:, None])


class ResidualMLP(nn.Module):
    """y + MLP(LayerNorm(y)), the second half of the paper's block."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.widen = nn.Linear(width, 4 * width)
        self.narrow = nn.Linear(4 * width, width)

    def forward(self, tokens: Tensor) -> Tensor:
        return tokens + self.narrow(self.widen(self.norm(tokens)).relu())

    def pooled(self, tokens: Tensor) -> Tensor:
        """The mean of `forward` over the tokens. It commutes with the last linear map, which then runs only once."""
        hidden = sum(self.widen(token).relu_() for token in self.norm(tokens))  # a token at a time stays in the cache
        return tokens.mean(0) + self.narrow(hidden / len(tokens))


class SparseAttention(nn.Module):
    """x + attention(x), the first half of the paper's block."""

    def __init__(self, width: int, heads: int, top_k: int, form: str) -> None:
        super().__init__()
        self.heads, self.top_k, self.form = heads, top_k, form
        self.project = nn.Linear(width, 3 * width)
        self.output = nn.Linear(width, width)

    def forward(self, tokens: Tensor) -> Tensor:
        query, key, value = rearrange(self.project(tokens), "s n (m h e) -> m (n h) s e", m=3, h=self.heads)
        logits = rearrange(key @ query.mT / math.sqrt(key.shape[-1]), "n j i -> j n i").contiguous()
        weights = rearrange(self.weights(logits, queries=2), "j n i -> n i j")
        return tokens + self.output(rearrange(weights @ value, "(n h) s e -> s n (h e)", h=self.heads))

    def on_line(self, values: Tensor, slope: Tensor, offsets: Tensor) -> Tensor:
        """`forward` for tokens `values[s, n] * slope + offsets[s]`, which is how one channel is embedded.

        Queries, keys and values are then linear in one number, so only the slope and the offsets need projecting.
        The logit of query i and key j is a combination of x_i·x_j, x_i, x_j and 1.
        """
        size = len(values)
        basis = torch.cat([functional.linear(slope, self.project.weight), self.project(offsets)])
        query, key, value = rearrange(basis, "s (m h e) -> m h s e", m=3, h=self.heads)
        gram = rearrange(key @ query.mT / math.sqrt(key.shape[-1]), "h j i -> j i h")
        factors = torch.broadcast_tensors(gram[:1, :1], gram[1:, :1], gram[:1, 1:], gram[1:, 1:])
        x_j, x_i = values.to(gram.dtype)[:, None], values.to(gram.dtype)[None]
        terms = torch.broadcast_tensors(x_i * x_j, x_i, x_j, torch.ones_like(x_i))
        weights = self.weights(torch.stack(factors, 3) @ torch.stack(terms, 2), queries=1)  # keys×queries×heads×N

        outputs = torch.einsum("hse,dhe->shd", value, self.output.weight.unflatten(1, (self.heads, -1)))
        amounts = torch.cat([x_j, (weights * x_j[:, None]).sum(0), *weights], 1)
        directions = torch.cat([slope.to(outputs.dtype), outputs.flatten(0, 1)]).expand(size, -1, -1)
        return torch.baddbmm((offsets + self.output.bias)[:, None], amounts.mT, directions)

    def weights(self, logits: Tensor, *, queries: int) -> Tensor:
        """Softmax over the keys, which are the first axis. `queries` is the axis of the queries."""
        size, fixed = len(logits), logits.detach()
        if self.form == "top_k" and self.top_k < size:
            dropped = fixed.clone().lt_(kth_largest(fixed, self.top_k))  # a tie keeps both, so order cannot matter
            logits = logits.add(dropped, alpha=-MASK)
        elif self.form == "prob_sparse" and 0 < (active := self.top_k * math.ceil(math.log(size))) < size:
            # Informer's: only the most peaked queries attend, and the rest take the mean. All keys are consulted,
            # rather than a sample, to keep forecasts repeatable.
            peak = (fixed.amax(0) - fixed.mean(0))[None]
            logits = logits * (peak >= kth_largest(peak.movedim(queries, 0), active).unsqueeze(queries))
        return logits.softmax(0)


def kth_largest(values: Tensor, k: int) -> Tensor:
    """Along the first axis, by insertion into a short sorted list; `topk` takes the many tiny rows one at a time."""
    from_top = k <= len(values) / 2
    better, worse = (torch.maximum, torch.minimum) if from_top else (torch.minimum, torch.maximum)
    leaders: list[Tensor] = []
    for value in values:
        for place, leader in enumerate(leaders):
            leaders[place], value = better(leader, value), worse(leader, value)
        if len(leaders) < (k if from_top else len(values) - k + 1):
            leaders.append(value)
    return leaders[-1]
