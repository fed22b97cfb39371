from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import norm

from nightcast.models.gpus import Slowed
from nightcast.models.pretrained.chronos import Chronos, RawWindows, at_levels

LEVELS = [0.1, 0.5, 0.9]
DECILES = [level / 10 for level in range(1, 10)]


@pytest.fixture(scope="module", params=["tiny_model", "multivariate_model", "chronos_3"])
def model(request):
    return Chronos(Path(request.getfixturevalue(request.param)), "cpu")


def windows(count=20, length=60, horizon=5):
    random = np.random.default_rng(0)
    targets = random.normal(size=(count, length, 2)) + 3 * np.sin(np.arange(length))[:, None]
    for window in range(count):
        targets[window, : 2 * window] = np.nan
    return RawWindows(targets, random.normal(size=(count, length, 1)), random.normal(size=(count, length + horizon, 2)))


def test_levels_between_and_beyond_the_models_own_are_exact_for_a_normal_distribution():
    levels = [0.001, 0.1, 0.25, 0.5, 0.975]
    crossed = (10 + 2 * norm.ppf(DECILES))[::-1]
    assert at_levels(crossed, DECILES, levels) == pytest.approx(10 + 2 * norm.ppf(levels))


def test_a_windows_forecast_does_not_depend_on_its_batch(model):
    every = windows()
    together = model.forecast(every, LEVELS)
    assert together.shape == (20, 5, 2, 3)
    assert (np.diff(together) >= 0).all()
    for window in (0, 7, 19):
        alone = RawWindows(every.targets[[window]], every.past[[window]], every.known[[window]])
        assert model.forecast(alone, LEVELS)[0] == pytest.approx(together[window], abs=1e-3)


def test_a_small_pattern_on_a_large_level_survives(model):
    plain = windows(3)
    raised = RawWindows(plain.targets + 1e9, plain.past, plain.known)
    assert model.forecast(raised, LEVELS) - 1e9 == pytest.approx(model.forecast(plain, LEVELS), abs=1e-3)


def test_a_constant_stays_and_an_empty_target_has_no_forecast(model):
    some = windows(2)
    some.targets[0, :, 0] = 0.1
    some.targets[1, :, 1] = np.nan
    forecast = model.forecast(some, LEVELS)
    assert forecast[0, :, 0] == pytest.approx(0.1, abs=1e-12)
    assert np.isnan(forecast[1, :, 1]).all()
    assert np.isfinite(forecast[1, :, 0]).all()


def test_a_batch_that_does_not_fit_is_halved_until_one_window_is_too_much(multivariate_model):
    model = Chronos(Path(multivariate_model), "cpu")
    expected = model.forecast(windows(4), LEVELS)
    room = 5

    def refuse_too_many(module, arguments, named):
        if len(named["context"]) > room:
            raise torch.OutOfMemoryError

    model.pipeline.model.register_forward_pre_hook(refuse_too_many, with_kwargs=True)
    with pytest.warns(Slowed):
        assert model.forecast(windows(4), LEVELS) == pytest.approx(expected, abs=1e-3)
    room = 4
    with pytest.warns(Slowed), pytest.raises(torch.OutOfMemoryError):
        model.forecast(windows(4), LEVELS)


@pytest.mark.parametrize(("length", "horizon", "steps"), [(1024, 8, 4096), (1032, 8, 1032), (512, 9, 512)])
def test_it_is_known_how_many_steps_chronos_3_computes(chronos_3, length, horizon, steps):
    model = Chronos(Path(chronos_3), "cpu")
    computed = set()
    model.pipeline.model.patch.register_forward_pre_hook(lambda _, given: computed.add(given[0].shape[-1]))
    model.forecast(windows(1, length, horizon), LEVELS)
    assert computed == {steps}
    assert model.upsampling(horizon).steps(np.array(length)) == steps


def test_chronos_3_does_not_round_the_forecast_of_a_series_with_two_values(chronos_3):
    targets = np.tile([0.25, 0.75], 30).reshape(1, 60, 1)
    forecast = Chronos(Path(chronos_3), "cpu").forecast(
        RawWindows(targets, targets[..., :0], np.empty((1, 65, 0))), LEVELS
    )
    assert not np.allclose(4 * forecast, np.round(4 * forecast))


def test_a_model_that_names_code_on_the_hub_is_refused(tiny_model, tmp_path):
    (tmp_path / "config.json").write_text('{"_attn_implementation_internal": "somebody/kernel"}')
    with pytest.raises(ValueError, match="no code of a model's is run"):
        Chronos(tmp_path, "cpu")
