import math

import pytest
import torch
from torch.nn import functional

from nightcast.models.networks.shape import Shape
from nightcast.models.networks.twins import (
    ATTENTIONS,
    Mixer,
    PeriodAttention,
    TwinS,
    WaveletConvolution,
    to_patches,
    to_steps,
)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize(("nested", "sizes"), [(True, [1, 3, 7, 15]), (False, [15])])
def test_the_wavelet_kernel_is_the_sum_of_its_scales(nested, sizes):
    wavelet, values = WaveletConvolution(width=5, scales=4, nested=nested), torch.randn(2, 1, 20)
    kernel = wavelet.kernel.weight[:, None]
    scales = [functional.conv1d(values, kernel[..., 7 - size // 2 : 8 + size // 2], padding="same") for size in sizes]
    torch.testing.assert_close(wavelet(values)[:, 0], sum(scales).mT + wavelet.kernel.bias)


@pytest.mark.parametrize("rotation", [0, 1, 2])
def test_a_patch_holds_consecutive_steps_and_unpatching_restores_them(rotation):
    steps = torch.randn(2, 3, 12, 5)
    patches = to_patches(steps, 3, rotation)
    for patch in range(4):
        expected = torch.cat([steps[:, :, 3 * patch + step] for step in range(3)], -1)
        assert torch.equal(patches[:, :, (patch + rotation) % 4], expected)
    assert torch.equal(to_steps(patches, 3, rotation), steps)


def test_layers_have_their_own_patch_and_every_second_one_rotates():
    network = TwinS(Shape(30, 4, 2), layers=3, patch=2, patch_growth=2)
    assert [(layer.patch, layer.rotation) for layer in network.layers] == [(2, 0), (4, 4), (8, 0)]


@pytest.mark.parametrize("form", ATTENTIONS)
def test_attention_follows_its_equation_head_by_head(form):
    attention, patches = PeriodAttention(patches=5, features=8, heads=2, form=form), torch.randn(2, 3, 5, 8)
    one = patches[1, 2]
    heads = []
    for head, part in enumerate([slice(0, 4), slice(4, 8)]):
        logits = torch.ones(5, 5)
        if form != "ordinary":
            score = attention.score
            local = functional.conv1d(one.T, score.depthwise.weight[:, 0], score.depthwise.bias, padding=1, groups=8).T
            logits = torch.sigmoid(functional.gelu(local[:, part]) @ score.pointwise[head] + score.bias[head])
        if form != "keyless":
            query, key = attention.query_key(one).chunk(2, -1)
            logits = logits * (query[:, part] @ key[:, part].T) / math.sqrt(4)
        heads.append(logits.softmax(-1) @ attention.value(one)[:, part])
    torch.testing.assert_close(attention(patches)[1, 2], attention.output(torch.cat(heads, -1)))


def test_the_joint_mixer_maps_all_channels_and_patches_of_each_feature():
    mixer, patches = Mixer(channels=3, patches=4, hidden=6, joint=True), torch.randn(2, 3, 4, 5)
    for feature in range(5):
        expected = mixer.over_channels(patches[..., feature].reshape(2, 12)).reshape(2, 3, 4)
        torch.testing.assert_close(mixer(patches)[..., feature], expected)


@pytest.mark.parametrize("attention", ATTENTIONS)
@pytest.mark.parametrize(("mixer", "meet"), [("joint", True), ("separate", True), ("none", False)])
def test_channels_meet_only_in_the_mixer(attention, mixer, meet):
    network = TwinS(Shape(20, 4, 3), layers=2, attention=attention, mixer=mixer).eval()
    network.head.reset_parameters()  # it starts at zero
    context = torch.randn(2, 20, 3, requires_grad=True)
    network(context)[..., 0].sum().backward()
    assert context.grad.any(0).any(0).tolist() == [True, meet, meet]


def test_heads_that_do_not_divide_a_patch_are_refused():
    with pytest.raises(ValueError, match="divisor of patch × width, which is 32"):
        TwinS(Shape(20, 4, 3), patch=4, width=8, heads=3)
