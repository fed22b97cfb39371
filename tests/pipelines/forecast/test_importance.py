"""Series that matter more count for more: in training, the blend, the gate and the scores."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nightcast import InputError
from nightcast.pipelines.forecast.forecaster.trained import FORECASTER
from nightcast.pipelines.forecast.in_process import fit_frame
from nightcast.pipelines.forecast.learning.gate import judge
from nightcast.pipelines.forecast.members.learner import OriginDraw
from tests.panels import END, config_for, stores

KEYS = {"data": {"static": ["value"]}, "models": ["theta", "seasonal_naive"]}


def unequal():
    """Sixty small series of noise, which are best averaged, and three large ones in which each weekday wanders."""
    random = np.random.default_rng(0)
    noise = random.normal(100, 10, (60, 210))
    wandering = 1e3 * (500 + random.normal(0, 10, (3, 30, 7)).cumsum(axis=1).reshape(3, 210))
    index = pd.MultiIndex.from_product([range(63), pd.date_range(end=END, periods=210)], names=["store", "day"])
    frame = pd.DataFrame({"y": np.concatenate([noise, wandering]).ravel()}, index).reset_index()
    return frame.assign(value=np.where(frame["store"] < 60, 1.0, 1e4))


@pytest.fixture(scope="module")
def alike():
    return fit_frame(unequal(), config_for(**KEYS))


@pytest.fixture(scope="module", params=["volume", "value"])
def weighed(request):
    return fit_frame(unequal(), config_for(importance=request.param, **KEYS))


def test_the_blend_suits_the_series_that_matter(alike, weighed):
    shares = [each.forecaster.weights.get("seasonal_naive", 0) for each in (alike, weighed)]
    assert shares[1] > shares[0] + 0.3


def test_the_scores_are_those_of_the_series_that_matter(weighed):
    backtest = weighed.backtest
    errors = np.abs(backtest.forecasts[FORECASTER][:, backtest.schema.place(0.5)] - backtest.actual) / backtest.scale
    is_large = backtest.actual > 1e4
    assert weighed.scores(FORECASTER)["mase"] == pytest.approx(errors[is_large].mean(), rel=0.02)


def test_training_draws_them_most_but_leaves_none_out(weighed):
    sample = weighed.setup.sample
    series, _ = OriginDraw.of(sample, weighed.setup.schema, 28).take(20_000, 1, np.random.default_rng(0))
    assert (sample.static[series, 0] > 1).mean() == pytest.approx(0.9, abs=0.02)
    assert len(set(series)) == 63


def test_the_gate_goes_by_them_too(weighed):
    champion = weighed.forecaster
    backtest = weighed.backtest
    suits_the_many = replace(backtest, forecasts=backtest.forecasts | {FORECASTER: backtest.forecasts["theta"]})
    assert not judge(
        champion=champion, challenger=replace(weighed, blended=suits_the_many.forecasts[FORECASTER])
    ).promoted


def test_a_champion_that_was_chosen_with_another_importance_is_replaced(alike, weighed):
    assert "another `importance`" in judge(champion=alike.forecaster, challenger=weighed).reason


@pytest.mark.parametrize(("value", "said"), [("big", "holds categories"), (-1.0, "0 or more"), (0.0, "every series")])
def test_a_column_that_cannot_weigh_is_refused(value, said):
    with pytest.raises(InputError, match=said):
        fit_frame(stores().assign(value=value), config_for(importance="value", **KEYS))


def test_a_column_that_is_not_static_is_refused():
    with pytest.raises(InputError, match=r"list it under `data\.static`"):
        config_for(importance="value")
