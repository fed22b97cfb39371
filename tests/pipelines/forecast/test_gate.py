from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.forecast.in_process import fit_frame
from nightcast.pipelines.forecast.learning.gate import judge
from tests.panels import END, config_for, stores

CONFIG = config_for(models=["linear"], steps=150)
NEXT_NIGHT = stores(days=121, end=END + pd.Timedelta(days=1), noise=1)


@pytest.fixture(scope="module")
def champion():
    return fit_frame(stores(noise=1), CONFIG).forecaster


def decide(champion, challenger):
    return judge(champion=champion, challenger=challenger)


def ruined(weights):
    return weights | {"network.map.bias": weights["network.map.bias"] + 5}


def test_a_challenger_starts_from_the_weights_that_have_not_seen_its_backtest(champion):
    (candidate,) = fit_frame(NEXT_NIGHT, CONFIG, champion).setup.learners.values()
    np.testing.assert_equal(candidate.parameters, champion.held_out_parameters["linear"])
    assert candidate.steps < 150 / 2


def test_a_changed_network_starts_afresh(champion):
    config = config_for(models=["linear"], settings={"linear": {"context_length": 16}})
    assert fit_frame(NEXT_NIGHT, config, champion).setup.warm == []


def test_a_worse_challenger_is_turned_down_with_the_figures(champion):
    decision = decide(champion, fit_frame(NEXT_NIGHT, config_for(models=["linear"], steps=1)))
    assert not decision.promoted
    assert "is worse than the champion, which stays" in decision.reason


def test_one_series_on_a_tiny_scale_does_not_carry_a_challenger_that_is_worse_on_all_others():
    config = config_for(models=["smoothing"])
    challenger = fit_frame(stores(20), config)
    backtest = challenger.backtest
    is_tiny = backtest.series == 0
    lucky = np.where(is_tiny[:, None], backtest.actual[:, None], challenger.blended + 0.5)
    backtest = replace(backtest, scale=np.where(is_tiny, 1e-6, backtest.scale))
    assert not decide(challenger.forecaster, replace(challenger, backtest=backtest, blended=lucky)).promoted


def test_the_champion_is_not_judged_by_weights_that_learnt_from_the_validation_rows(champion):
    weak = fit_frame(NEXT_NIGHT, config_for(models=["linear"], steps=1))
    linear = champion.members["linear"]
    only_final_ruined = replace(
        champion, members=champion.members | {"linear": replace(linear, parameters=ruined(linear.parameters))}
    )
    assert decide(only_final_ruined, weak) == decide(champion, weak)
    assert decide(replace(champion, held_out_parameters={"linear": ruined(linear.parameters)}), weak).promoted


def test_a_champion_that_has_seen_every_origin_or_has_another_horizon_gives_way(champion):
    weak = fit_frame(stores(end=END - pd.Timedelta(days=30)), config_for(models=["linear"], steps=1))
    assert "cannot be compared fairly" in decide(champion, weak).reason
    shorter = fit_frame(NEXT_NIGHT, config_for(models=["linear"], steps=1, horizon=3), champion)
    assert "horizon 7" in decide(champion, shorter).reason
