import math

import pytest
import torch

from nightcast.models.networks import twinformer
from nightcast.models.networks.shape import Shape
from nightcast.models.networks.twinformer import ATTENTIONS, READERS, SparseAttention, TwinFormer, kth_largest


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def reference_attention(attention, tokens):
    """x + attention(x) for one S×d sequence, a head at a time."""
    size, heads = len(tokens), []
    parts = (part.chunk(attention.heads, -1) for part in attention.project(tokens).chunk(3, -1))
    for query, key, value in zip(*parts, strict=True):
        logits = query @ key.T / math.sqrt(key.shape[-1])
        if attention.form == "top_k":
            kept = logits.topk(min(attention.top_k, size))
            logits = torch.full_like(logits, -math.inf).scatter(1, kept.indices, kept.values)
        attended = logits.softmax(-1) @ value
        if attention.form == "prob_sparse":
            by_peak = (logits.amax(-1) - logits.mean(-1)).argsort(descending=True)
            attended[by_peak[attention.top_k * math.ceil(math.log(size)) :]] = value.mean(0)
        heads.append(attended)
    return tokens + attention.output(torch.cat(heads, -1))


def reference_block(attention, mlp, tokens):
    tokens = reference_attention(attention, tokens)
    return tokens + mlp.narrow(mlp.widen(mlp.norm(tokens)).relu())


def reference_twinformer(network, window):
    """The paper's four steps for one L×C window."""
    patches = network.embed(window).split(network.patch)
    local = [reference_block(network.local_attention, network.local_mlp, p + network.step_positions) for p in patches]
    tokens = torch.stack([patch.mean(0) for patch in local]) + network.patch_positions[:, 0]
    tokens = reference_block(network.global_attention, network.global_mlp, tokens)
    summary = tokens.mean(0) if network.reader is None else network.reader(tokens)[0][-1]
    return network.head(summary).view(-1, window.shape[1])


@pytest.mark.parametrize("size", [1, 6, 7])
def test_kth_largest_agrees_with_sorting_when_there_are_ties(size):
    values = torch.randint(5, (size, 40)).float()
    for k in range(1, size + 1):
        assert torch.equal(kth_largest(values, k), values.sort(0, descending=True).values[k - 1])


def test_top_k_gives_weight_to_exactly_the_k_largest_logits():
    logits = 10 * torch.randn(9, 4, 9)
    weights = SparseAttention(8, 2, top_k=3, form="top_k").weights(logits, queries=2)
    assert torch.equal(weights > 0, logits >= logits.topk(3, 0).values[-1])


@pytest.mark.parametrize("form", ATTENTIONS)
@pytest.mark.parametrize("top_k", [2, 8, 20])
def test_attention_agrees_with_the_reference_version(form, top_k):
    attention, tokens = SparseAttention(8, 2, top_k, form), torch.randn(10, 3, 8)
    expected = torch.stack([reference_attention(attention, sequence) for sequence in tokens.unbind(1)], 1)
    torch.testing.assert_close(attention(tokens), expected)


@pytest.mark.parametrize(("attention", "reader"), list(zip(ATTENTIONS, READERS, strict=True)))
@pytest.mark.parametrize("per_channel", [True, False])
def test_values_and_gradients_agree_with_the_papers_steps(attention, reader, per_channel, monkeypatch):
    monkeypatch.setattr(twinformer, "PAIRS_AT_ONCE", 7 * 6**2)
    settings = {"attention": attention, "reader": reader, "per_channel": per_channel, "shortcut": False}
    network = TwinFormer(Shape(30, 4, 3), width=8, patch=6, top_k=2, standardised=False, **settings).double()
    context = torch.randn(2, 30, 3).double()
    expected = torch.stack(
        [torch.cat([reference_twinformer(network, part) for part in w.split(network.together, 1)], 1) for w in context]
    )
    forecast, weights = network(context), list(network.parameters())
    torch.testing.assert_close(forecast, expected)
    torch.testing.assert_close(*(torch.autograd.grad(y.square().sum(), weights) for y in (forecast, expected)))


@pytest.mark.parametrize("positions", [True, False])
def test_only_positions_reveal_the_order_within_a_patch(positions):
    network, context = TwinFormer(Shape(12, 4, 2), patch=6, positions=positions), torch.randn(3, 12, 2)
    reversed_patches = context.unflatten(1, (2, 6)).flip(2).flatten(1, 2)
    assert torch.allclose(network(context), network(reversed_patches), atol=1e-5) != positions


def test_the_shortcut_adds_one_linear_map_of_each_channel():
    network, context = TwinFormer(Shape(12, 4, 2), standardised=False), torch.randn(3, 12, 2)
    without = network(context)
    torch.nn.init.eye_(network.shortcut.weight)
    torch.testing.assert_close(network(context), without + context[:, :4])


def test_heads_that_do_not_divide_the_width_are_refused():
    with pytest.raises(ValueError, match="divisor of width, which is 32"):
        TwinFormer(Shape(20, 4, 3), width=32, heads=3)
