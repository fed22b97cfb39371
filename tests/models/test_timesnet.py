import itertools
import math

import pytest
import torch
from torch.nn import functional

from nightcast.models.networks import timesnet
from nightcast.models.networks.backbones import BACKBONES, ConvNeXt
from nightcast.models.networks.repeats import CYCLES, folded, strongest_repeat
from nightcast.models.networks.shape import Shape
from nightcast.models.networks.timesnet import TimesBlock, TimesNet, fold, input_periods, strongest_periods
from nightcast.models.spectrum import waves as period_waves
from nightcast.models.training import Recipe, fit


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def waves(length, periods, width):
    """T×B×d, with one period for each window."""
    angle = 2 * math.pi * torch.arange(length)[:, None, None] / torch.tensor(periods)[:, None]
    return (angle.cos() + 0.2 * torch.randn(length, len(periods), width)).double()


def jittered(module):
    for weights in module.parameters():
        weights.data += 0.05 * torch.randn_like(weights)
    return module.double()


def reference_backbone(backbone, images):
    """On B×d×rows×period, with each of Inception's convolutions run separately."""
    if isinstance(backbone, ConvNeXt):
        return backbone.cellwise(backbone.depthwise(images).movedim(1, -1)).movedim(-1, 1)

    def mean_of_convolutions(layer, images):
        pairs = zip(layer.kernels, layer.biases, strict=True)
        results = [functional.conv2d(images, k.permute(3, 2, 0, 1), b, padding="same") for k, b in pairs]
        return sum(results) / len(results)

    return mean_of_convolutions(backbone.narrow, functional.gelu(mean_of_convolutions(backbone.widen, images)))


def reference_block(block, steps):
    """The paper's block on B×T×d: periods from the batch's mean spectrum, every row and every repeat computed."""
    batch, length, width = steps.shape
    amplitude = torch.fft.rfft(steps, dim=1).abs().mean(-1)
    frequencies = amplitude.mean(0)[1:].topk(block.periods).indices + 1
    total = 0
    for frequency, weight in zip(frequencies.tolist(), amplitude[:, frequencies].softmax(1).T, strict=True):
        period = length // frequency
        images = functional.pad(steps.mT, (0, -length % period)).reshape(batch, width, -1, period)
        total = total + weight[:, None, None] * reference_backbone(block.backbone, images).flatten(2)[..., :length].mT
    return total


def test_folding_puts_steps_one_period_apart_in_a_column():
    assert fold(torch.arange(1, 8)[:, None, None], 3)[..., 0, 0].tolist() == [[1, 2, 3], [4, 5, 6], [7, 0, 0]]


def test_periods_are_each_windows_own_unless_shared_and_ignore_the_level():
    steps = 100 + waves(48, [12, 8, 8], width=2)
    assert strongest_periods(steps, 1, shared=False)[0].flatten().tolist() == [12, 8, 8]
    assert strongest_periods(steps, 1, shared=True)[0].flatten().tolist() == [8, 8, 8]


@pytest.mark.parametrize("backbone", BACKBONES)
@pytest.mark.parametrize("periods", [[2, 2.1, 2.2], [3, 7, 12], [24, 36, 72]], ids=["repeated", "tall", "wide"])
@pytest.mark.parametrize("wanted", [72, 5])
def test_training_gives_the_values_and_gradients_of_the_papers_block(backbone, periods, wanted):
    block = jittered(TimesBlock(BACKBONES[backbone](width=4, hidden=6, kernels=6), periods=3))
    steps = waves(72, periods, width=4).requires_grad_()
    results = block(steps, wanted), reference_block(block, steps.transpose(0, 1)).transpose(0, 1)[-wanted:]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(y.square().sum(), [steps, *block.parameters()]) for y in results))


def test_prediction_in_several_passes_is_the_papers_block_on_batches_of_one(monkeypatch):
    monkeypatch.setattr(timesnet, "CELLS_AT_ONCE", 2 * 50 * 4)
    block = jittered(TimesBlock(BACKBONES["inception"](width=4, hidden=6, kernels=3), periods=2)).eval()
    steps = waves(50, [10, 5, 10, 2, 10, 25], width=4)
    expected = torch.cat([reference_block(block, window[None]) for window in steps.unbind(1)])
    torch.testing.assert_close(block(steps, 8), expected.transpose(0, 1)[-8:])


def test_the_whole_network_follows_the_papers_steps():
    network = TimesNet(Shape(20, 6, 3, 2), width=4, layers=2, periods_from="hidden", per_channel=False)
    network = jittered(network).eval()
    context, features = 5 + torch.randn(1, 20, 3).double(), torch.randn(1, 20, 2).double()
    centre, spread = context.mean(1), (context.var(1, correction=0) + 1e-5).sqrt()
    circle = functional.pad(((context - centre) / spread).mT, (1, 1), mode="circular")
    steps = functional.conv1d(circle, network.embed.weight.unflatten(1, (3, 3)).mT).mT
    steps = network.extend((steps + network.positions.squeeze() + network.embed_features(features)).mT).mT
    for block in network.blocks:
        steps = network.norm(steps + reference_block(block, steps))
    torch.testing.assert_close(network(context, features), network.head(steps)[:, -6:] * spread + centre)


@pytest.mark.parametrize("periods_from", ["repeats", "hidden"])
def test_per_channel_forecasts_each_channel_as_a_series_of_its_own(periods_from):
    joint, single = (jittered(TimesNet(Shape(20, 6, count, 2), periods_from=periods_from)).eval() for count in (3, 1))
    single.load_state_dict(joint.state_dict())
    context, features = torch.randn(2, 20, 3).double(), torch.randn(2, 20, 2).double()
    expected = torch.cat([single(channel, features) for channel in context.split(1, -1)], -1)
    torch.testing.assert_close(joint(context, features), expected)


def test_the_inputs_periods_are_found_though_they_do_not_divide_the_window_and_despite_a_trend():
    values = waves(100, [24, 7, 7], width=2) + torch.linspace(0, 9, 100)[:, None, None]
    basis = torch.tensor(period_waves(100))
    assert input_periods(values, basis, 1, shared=False)[0].flatten().tolist() == [24, 7, 7]
    assert input_periods(values, basis, 2, shared=True)[0].tolist() == [[7, 24]] * 3


def test_with_periods_from_the_input_every_layer_folds_by_them(monkeypatch):
    folded = []
    monkeypatch.setattr(timesnet, "fold", lambda steps, period: folded.append(period) or fold(steps, period))
    network = TimesNet(Shape(96, 10, 1), layers=2, periods=1, periods_from="input").eval()
    network(waves(96, [24], width=1).float().transpose(0, 1))
    assert folded == [24, 24]


def patterns(length, periods):
    """B×L: each window repeats random values of its own."""
    return torch.stack([torch.randn(period)[torch.arange(length) % period] for period in periods])


def test_a_repeat_is_the_whole_cycle_and_neither_a_harmonic_nor_a_multiple():
    angle = 2 * math.pi * torch.arange(200) / 36
    mostly_harmonic = (3 * angle).sin() + 0.5 * angle.sin()
    periods, strengths = strongest_repeat(torch.cat([mostly_harmonic[None], patterns(200, [5, 23, 110])]))
    assert periods.flatten().tolist() == [36, 5, 23, 110]
    assert strengths.min() > 0.7


def test_noise_a_wandering_level_and_a_flat_line_hardly_repeat():
    noise = torch.randn(50, 300)
    for values in (noise, noise.cumsum(1) / 10, torch.zeros(1, 300)):
        assert strongest_repeat(values)[1].median() < 0.1


def test_each_step_of_the_horizon_lies_under_its_place_in_the_newest_cycles():
    values = patterns(60, [7, 25]) + 0.05 * torch.randn(2, 60)
    trust = strongest_repeat(values)[1].sqrt()
    grids = folded(values, horizon=30, periods=1) / trust[..., None]
    torch.testing.assert_close(grids[0, 9], values[0, [55, 48, 41, 34, 27, 20, 13, 6]])
    torch.testing.assert_close(grids[1, 26], values[1, [36, 11] * 4])


def test_the_second_period_is_found_in_what_the_first_leaves():
    strong, weak = 2 * patterns(330, [13]), patterns(330, [31])
    second = folded((strong + weak)[:, :300], horizon=30, periods=2)[..., CYCLES:].mean(-1)
    assert torch.corrcoef(torch.cat([second, weak[:, 300:]]))[0, 1] > 0.9


def test_cycles_of_lengths_that_training_never_saw_are_continued():
    def windows(periods):
        return patterns(120, periods)[..., None].split([96, 24], 1)

    def loss(network, batch):
        return (network(batch[0]) - batch[1]).square().mean()

    network = TimesNet(Shape(96, 24, 1))
    fit(network, loss, map(windows, itertools.repeat(range(10, 42, 2))), [], Recipe(80, network.learning_rate))
    assert loss(network, windows(range(11, 42, 2))) < 0.1
