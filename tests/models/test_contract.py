"""What every registered network promises, in its default form and in every form that tuning may try."""

import inspect
import itertools
import json
import math

import pytest
import torch
from safetensors.torch import load_file, save_file

from nightcast.models.networks.shape import Shape
from nightcast.models.registry import NETWORKS, find
from nightcast.models.training import Recipe, fit

SHAPE = Shape(context_length=29, horizon=7, channels=3, features=2)  # a prime length, which no patch divides

every_network = pytest.mark.parametrize("name", NETWORKS)


def build(name, shape=SHAPE, seed=0, **settings):
    """Weights are jittered, so that a head that starts at zero cannot hide the layers before it."""
    torch.manual_seed(seed)
    network = find(name)(shape, **settings).eval()
    with torch.no_grad():
        for weights in network.parameters():
            weights += 0.02 * torch.randn_like(weights)
    return network


def inputs(shape=SHAPE, batch=5):
    """Each window has a period of its own."""
    torch.manual_seed(1)
    angle = 2 * math.pi * torch.arange(shape.context_length)[:, None] / (3 + 2 * torch.arange(batch)[:, None, None])
    context = angle.sin() + 0.3 * torch.randn(batch, shape.context_length, shape.channels)
    return context, torch.randn(batch, shape.context_length, shape.features)


def assert_trainable(network, context, features):
    forecast = network.train()(context, features)
    forecast.square().mean().backward()
    assert forecast.isfinite().all()
    assert [key for key, p in network.named_parameters() if p.grad is None or not p.grad.isfinite().all()] == []


@every_network
@pytest.mark.parametrize(
    "shape", [SHAPE, Shape(48, 12, 1), Shape(8, 1, 2), Shape(2, 1, 1), Shape(8, 90, 2, 1)], ids=str
)
def test_any_shape_gives_a_finite_forecast_and_finite_gradients(name, shape):
    network, (context, features) = build(name, shape), inputs(shape)
    forecast = network(context, features) if shape.features else network(context)
    assert forecast.shape == (5, shape.horizon, shape.channels)
    assert forecast.isfinite().all()
    assert_trainable(network, context, features)


@every_network
@pytest.mark.parametrize("level", [0.0, 3.0])
@pytest.mark.parametrize("filled", [29, 27, 15], ids=["flat", "short", "masked"])
def test_windows_filled_with_a_constant_stay_finite(name, level, filled):
    network, (context, features) = build(name), inputs()
    context[:, :filled] = level
    assert network(context, features).isfinite().all()
    assert_trainable(network, context.requires_grad_(), features)
    assert context.grad.isfinite().all()


def assert_independent_of_batch(network):
    context, features = inputs()
    together = network(context, features)
    alone = torch.cat([network(context[[window]], features[[window]]) for window in range(5)])
    torch.testing.assert_close(alone, together, atol=1e-4, rtol=0)
    order = [3, 0, 4]
    torch.testing.assert_close(network(context[order], features[order]), together[order], atol=1e-4, rtol=0)


@every_network
def test_a_forecast_is_the_same_alone_in_any_batch_and_in_any_order(name):
    assert_independent_of_batch(build(name))


@pytest.mark.parametrize(
    ("name", "setting"), [(name, setting) for name in NETWORKS for setting in getattr(find(name), "search_space", {})]
)
def test_every_value_that_tuning_tries_is_a_working_network(name, setting):
    values = find(name).search_space[setting]
    assert json.loads(json.dumps(values)) == values
    assert inspect.signature(find(name)).parameters[setting].default in values
    for value in values:
        assert_trainable(build(name, **{setting: value}), *inputs())
        assert_independent_of_batch(build(name, **{setting: value}))


@every_network
def test_mixed_precision_stays_close_to_full_precision(name):
    network, (context, features) = build(name), inputs()
    with torch.autocast("cpu", torch.bfloat16):
        mixed = network(context, features)
    assert (mixed - network(context, features)).abs().mean() < 0.05
    with torch.autocast("cpu", torch.bfloat16):
        assert_trainable(network, context, features)


@every_network
def test_saved_weights_give_the_same_forecast(name, tmp_path):
    saved, loaded = build(name, seed=0), build(name, seed=1)
    assert not torch.equal(saved(*inputs()), loaded(*inputs()))
    save_file(saved.state_dict(), tmp_path / "weights.safetensors")
    loaded.load_state_dict(load_file(tmp_path / "weights.safetensors"))
    assert torch.equal(saved(*inputs()), loaded(*inputs()))


@every_network
def test_the_largest_shape_keeps_the_weights_few(name):
    with torch.device("meta"):
        network = find(name)(Shape(context_length=700, horizon=720, channels=300, features=20))
    assert sum(weights.numel() for weights in network.parameters()) < 10_000_000


@every_network
def test_a_sine_is_learnt(name):
    def sines(batch):
        values = (2 * math.pi * (torch.arange(30)[:, None] / 12 + torch.rand(batch, 1, 1))).sin()
        return values[:, :24], values[:, 24:]

    def loss(network, batch):
        return (network(batch[0]) - batch[1]).square().mean()

    torch.manual_seed(0)
    network = find(name)(Shape(24, 6, 1))
    fit(network, loss, map(sines, itertools.repeat(16)), [], Recipe(150, getattr(network, "learning_rate", 1e-3)))
    assert loss(network, sines(64)) < 0.025  # a twentieth of the sine's variance


@pytest.mark.parametrize("name", ["twins", "twinformer", "timesnet"])
def test_a_papers_network_follows_the_level_and_scale_of_each_channel(name):
    network, (context, features) = build(name), inputs()
    scale, level = torch.tensor([1.0, 10.0, 300.0]), torch.tensor([-20.0, 0.0, 1000.0])
    restored = (network(context * scale + level, features) - level) / scale
    torch.testing.assert_close(restored, network(context, features), atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["twins", "twinformer", "timesnet"])
@pytest.mark.parametrize("wrong", [-1, "other", 1.5])
def test_a_papers_network_refuses_a_wrong_setting_with_the_remedy(name, wrong):
    for setting in list(inspect.signature(find(name)).parameters)[1:]:
        with pytest.raises(ValueError, match=f"{setting} is .*; use "):
            find(name)(SHAPE, **{setting: wrong})
