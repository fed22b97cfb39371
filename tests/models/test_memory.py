import numpy as np
import pytest
import torch

from nightcast.models.networks.base.memory import Memory, moving_mean
from nightcast.models.networks.base.settings import Settings
from nightcast.models.networks.shape import Shape

DAY = np.array([0.0, 3, 1, -4])


def recall(values, horizon, seasons):
    memory = Memory.of(Shape(6, horizon, 1), Settings(memory=len(values)), seasons)
    guides, levels = memory.recall(torch.tensor(values, dtype=torch.float32)[None, None])
    return guides[0, 0].numpy(), levels[0, 0].numpy()


def test_a_profile_keeps_its_phase_through_a_trend_and_gaps():
    steps = np.arange(103 + 9)
    values = (DAY[steps % 4] + 0.1 * steps)[:103]
    values[40:44] = np.nan
    guides, _ = recall(values, 9, [4])
    recent = guides[1]
    assert recent - recent[:4].mean() == pytest.approx(DAY[steps[-15:] % 4], abs=1e-4)


@pytest.mark.parametrize("horizon", [10, 45])
def test_an_echo_brings_back_what_came_a_long_season_before(horizon):
    steps = np.arange(100 + horizon)
    rush = 5.0 * (steps % 28 == 20)
    guides, _ = recall((DAY[steps % 4] + rush)[:100], horizon, [4, 28])
    echo = guides[4]
    assert (echo > 2).tolist() == (rush[-6 - horizon :] > 0).tolist()


def test_without_a_season_it_holds_only_levels():
    guides, levels = recall(np.arange(80.0), 3, [1])
    assert guides.shape == (0, 9)
    assert levels.tolist() == [77.5, 71.5, 47.5, 39.5]


def test_a_moving_mean_shortens_at_the_ends():
    assert moving_mean(torch.arange(5.0), 2, 1).tolist() == [0.5, 1, 1.5, 2.5, 3]
