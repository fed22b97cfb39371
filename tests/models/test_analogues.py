import numpy as np
import pytest
import torch

from nightcast.models.networks.base.analogues import CONTROLS, Analogues, Anchor
from nightcast.models.networks.base.memory import Memory
from nightcast.models.networks.base.settings import Settings
from nightcast.models.networks.linear import Linear
from nightcast.models.networks.shape import Shape
from nightcast.models.networks.wrapper import Widths, Windows, Wrapper

DAY = np.array([0.0, 3, 1, -2])
CONTEXT = 8
STATE = 2


def window_of(values, horizon, known=None):
    history = torch.tensor(values, dtype=torch.float32)[None, None]
    context = history[..., -CONTEXT:].mT
    return Windows(
        past_target=context.nan_to_num(0),
        past_mask=~context.isnan(),
        zero=torch.zeros(1, 1),
        past_features=torch.empty(1, CONTEXT, 0),
        known=torch.empty(1, CONTEXT + horizon, 0),
        future_calendar=torch.empty(1, horizon, 0),
        static=torch.empty(1, 0),
        history=history,
        remembered_known=torch.empty(1, 0, 0) if known is None else torch.tensor(known).float()[None, None],
    )


def memory_of(values, horizon, seasons):
    return Memory.of(Shape(CONTEXT, horizon, 1), Settings(memory=len(values), analogues=28), seasons)


def likeness_of(values, horizon, seasons, known=None):
    analogues = Analogues(memory_of(values, horizon, seasons), STATE, known=int(known is not None))
    steps = torch.arange(horizon)[None]
    with torch.no_grad():
        return analogues(window_of(values, horizon, known), torch.ones(1, 1, 1), torch.zeros(1, 1, STATE), steps)


def mean_of(likeness):
    return likeness.guesses[0, 0, :, -1].numpy()


def wrapped(values, horizon, seasons, *, at_random=False):
    torch.manual_seed(0)
    memory = memory_of(values, horizon, seasons)
    model = Wrapper(Linear, memory.shape, Widths(), [0.1, 0.5, 0.9], seasons[0], memory)
    if at_random:
        for weights in model.parameters():
            weights.data += 0.05 * torch.randn_like(weights)
    return model.eval().requires_grad_(False)


@pytest.mark.parametrize("horizon", [3, 10, 200])
def test_a_season_is_continued_in_phase_even_beyond_the_memorys_length(horizon):
    values = DAY[np.arange(62 + horizon) % 4]
    assert mean_of(likeness_of(values[:62], horizon, [4])) == pytest.approx(values[62:], abs=1e-4)


def test_a_step_attends_to_the_cycles_whose_covariate_was_like_its_own():
    has_offer = np.repeat([0, 0, 1, 0, 0, 1, 0, 0, 0, 1, 0, 0, 1, 0], 4)
    values = DAY[np.arange(56) % 4] + 10 * has_offer
    mean = mean_of(likeness_of(values[:48], 8, [4], known=has_offer))
    assert mean == pytest.approx(values[48:], abs=0.5)


def test_a_step_prefers_the_same_place_in_the_long_season():
    rush = 10.0 * (np.arange(112) // 4 % 7 == 0)
    with_weeks, without = (mean_of(likeness_of(rush, 4, seasons)) for seasons in ([4, 28], [4]))
    assert (with_weeks > 2 * without).all()


def test_the_first_guess_goes_on_from_the_newest_value():
    values = DAY[np.arange(128) % 4]
    values[-1] += 5
    assert likeness_of(values, 3, [4]).guesses[0, 0, :, 0].numpy() == pytest.approx(DAY[:3] + 5, abs=1e-4)


def test_a_wandering_series_is_forecast_from_where_it_stands_and_noise_is_not():
    def first_step_moved(values):
        """By how much the anchor's first step moves when the network's own moves by 1."""
        newest = torch.tensor(values[-1]).float().view(1, 1, 1)
        others = (newest, likeness_of(values, 4, [4]), torch.zeros(1, 1, 4, CONTROLS), torch.arange(4)[None])
        low, high = (
            point + Anchor(Settings())(point, *others)[0] for point in (torch.zeros(1, 1, 4), torch.ones(1, 1, 4))
        )
        return (high - low)[0, 0, 0].item()

    noise = np.random.default_rng(0).normal(0, 1, 128)
    assert first_step_moved(noise.cumsum()) < 0.2
    assert first_step_moved(noise) > 0.4


def test_intervals_are_wider_at_the_place_in_the_season_where_the_analogues_differed():
    place = np.arange(112) % 4
    values = DAY[place] + np.random.default_rng(0).normal(0, np.where(place == 1, 1, 0.02))
    low, _, high = wrapped(values, 4, [4])(window_of(values, 4))[0, 0]
    assert (high - low)[1] > 3 * (high - low)[2]


@pytest.mark.parametrize("missing", [slice(-3, None), slice(None, -2), slice(None, None, 4), slice(None)])
@pytest.mark.parametrize("season", [1, 4])
def test_gaps_leave_the_forecast_and_its_gradients_finite(missing, season):
    values = DAY[np.arange(64) % 4]
    values[missing] = np.nan
    model = wrapped(values, 6, [season], at_random=True).requires_grad_()
    forecast = model(window_of(values, 6))
    forecast.sum().backward()
    assert forecast.isfinite().all()
    assert all(weights.grad.isfinite().all() for weights in model.parameters() if weights.grad is not None)


def test_the_steps_that_training_draws_are_those_of_the_whole_forecast():
    values = DAY[np.arange(112) % 4] + np.random.default_rng(0).normal(0, 0.3, 112).cumsum()
    model = wrapped(values, 40, [4, 28], at_random=True)
    steps = torch.tensor([[2, 17, 39]])
    window = window_of(values, 40)
    torch.testing.assert_close(model(window, steps), model(window)[..., steps[0]])
