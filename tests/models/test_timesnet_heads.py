import numpy as np
import pytest
import torch

from nightcast.models.networks.timesnet_heads import Classifier, Rebuilder, rebuilding_loss, straight_lines
from nightcast.models.tasks.series import bridged


@pytest.fixture
def windows():
    torch.manual_seed(0)
    values = torch.randn(4, 30, 3).cumsum(1)
    values[0, :, 1] = torch.nan
    return values.masked_fill(torch.rand(4, 30, 3) < 0.3, torch.nan)


def jittered(head, *sizes, **settings):
    network = head(*sizes, **head.defaults | {"width": 4, "hidden": 4} | settings).eval()
    for weights in network.parameters():
        weights.data += 0.1 * torch.randn_like(weights)
    return network


def test_gaps_are_bridged_as_numpy_interpolates_them(windows):
    expected = np.stack([bridged(each) for each in windows.numpy()])
    np.testing.assert_allclose(straight_lines(windows).nan_to_num(), expected, atol=1e-5)


@pytest.mark.parametrize("periods_from", ["input", "hidden"])
@pytest.mark.parametrize(("head", "sizes"), [(Rebuilder, (30, 3)), (Classifier, (30, 3, 5))])
def test_a_windows_result_is_finite_and_does_not_depend_on_its_batch(windows, head, sizes, periods_from):
    network = jittered(head, *sizes, periods_from=periods_from)
    alone = torch.cat([network(window[None]) for window in windows])
    torch.testing.assert_close(network(windows), alone, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("interpolate", [True, False])
def test_rebuilding_follows_the_scale_of_the_observed_values(windows, interpolate):
    network, windows = jittered(Rebuilder, 30, 3, interpolate=interpolate), windows[1:]
    torch.testing.assert_close(network(10 * windows + 50), 10 * network(windows) + 50, atol=0.01, rtol=0)


def test_the_loss_counts_only_hidden_values_which_the_network_never_sees(windows):
    mask = torch.rand(windows.shape) < 0.2
    loss = rebuilding_loss(lambda given: given.nan_to_num(), (windows / 20, mask))
    assert loss == pytest.approx((windows[mask] / 20).square().nanmean() / 2)
