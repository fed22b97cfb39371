import torch

from nightcast.models.networks.base.quantiles import quantile_loss
from nightcast.models.networks.linear import Linear
from nightcast.models.networks.shape import Shape
from nightcast.models.networks.wrapper import Widths, Windows, Wrapper

LEVELS = [0.05, 0.1, 0.5, 0.9, 0.95]


def wrapped():
    torch.manual_seed(0)
    model = Wrapper(Linear, Shape(12, 5, 2), Widths(calendar=2, past=1, known=3, static=4), LEVELS, season=3)
    for weights in model.parameters():
        weights.data.normal_(0, 0.2)
    sizes = [(12, 2), (12, 2), (2,), (12, 3), (17, 3), (5, 2), (4,)]
    windows = Windows(*(torch.randn(6, *size) for size in sizes))
    return model, windows._replace(
        past_mask=windows.past_mask > -1,
        future_steps=torch.arange(5).expand(6, -1),
        future_target=torch.randn(6, 5, 2),
        future_weight=torch.randn(6, 5, 2).relu(),
    )


def test_quantiles_never_cross_whatever_the_weights():
    model, windows = wrapped()
    assert (model(windows).diff(dim=2) >= 0).all()


def test_the_loss_is_twice_the_weighted_pinball_loss():
    model, windows = wrapped()
    forecast, expected = model(windows), 0
    for place, level in enumerate(LEVELS):
        miss = windows.future_target - forecast[:, :, place].mT
        expected += 2 * (torch.maximum(level * miss, (level - 1) * miss) * windows.future_weight).mean() / len(LEVELS)
    torch.testing.assert_close(quantile_loss(model, windows, torch.tensor(LEVELS)), expected)


def test_a_missing_future_value_does_not_count():
    model, windows = wrapped()
    spoilt = windows._replace(future_target=windows.future_target.where(windows.future_weight > 0, 1e3))
    assert quantile_loss(model, spoilt, torch.tensor(LEVELS)) == quantile_loss(model, windows, torch.tensor(LEVELS))
