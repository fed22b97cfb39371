from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nightcast import InputError
from nightcast.models.registry import BASE, DEFAULTS, NETWORKS
from nightcast.pipelines.forecast.forecaster.trained import FORECASTER
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.learning.challenger import select
from nightcast.pipelines.forecast.learning.fitting import fit_learners
from nightcast.pipelines.forecast.learning.setup import set_up_training
from nightcast.pipelines.forecast.members.network import NetworkMember
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training.results import Result
from nightcast.pipelines.training.worker import Worker
from tests.panels import END, config_for, stores

every_network = pytest.mark.parametrize("name", [BASE, *NETWORKS])


@every_network
def test_a_planned_promotion_raises_the_forecast_on_its_own_step(name):
    frame = stores(8, end=END + pd.Timedelta(days=7))
    ahead = frame["day"] > END
    frame["promotion"] = (np.random.default_rng(0).random(len(frame)) < 0.12) & ~ahead
    frame["y"] = (frame["y"] + 10 * frame["promotion"]).where(~ahead)
    forecaster = fit_frame(frame, config_for(models=[name], steps=100, data={"future": ["promotion"]})).forecaster
    planned = frame.assign(promotion=frame["promotion"] | (frame["day"] == END + pd.Timedelta(days=3)))
    without, with_it = (predict_frame(forecaster, each).groupby("step")["forecast"].mean() for each in (frame, planned))
    lift = with_it - without
    assert 6 < lift[3] < 14
    assert lift.drop(3).abs().max() < 2


@pytest.mark.parametrize("name", [name for name in NETWORKS if name != "linear"])  # which reads the values alone
def test_past_static_and_calendar_covariates_reach_each_network_in_layers_of_its_own(name, monkeypatch):
    """The wrapper reads covariates too, so a change in the forecast would not show that the network does."""
    random = np.random.default_rng(0)
    frame = stores().assign(
        heat=lambda f: random.normal(size=len(f)), sky=lambda f: random.choice(["sun", "rain"], len(f))
    )
    frame = frame.assign(
        area=frame["store"].str[1].astype(float), kind=frame["store"].map({"s0": "mall"}).fillna("city")
    )
    data = {"past": ["heat", "sky"], "static": ["area", "kind"]}
    config = config_for(models=[name], data=data, settings={name: {"memory": 56}})
    forecaster = fit_frame(frame, config).forecaster
    changes = [{"heat": -frame["heat"]}, {"sky": "sun"}, {"area": 9.0}, {"kind": "never seen"}]
    returned, build = [], NetworkMember.build

    def watched(*arguments):
        model = build(*arguments)
        model.network.register_forward_hook(lambda _, inputs, output: returned.append(output))
        return model

    monkeypatch.setattr(NetworkMember, "build", watched)
    predict_frame(forecaster, frame)
    for change in [*changes, {"day": frame["day"] + pd.Timedelta(days=2)}]:
        changed = predict_frame(forecaster, frame.assign(**change))
        assert not returned[-1].equal(returned[0]), list(change)
        assert set(changed["model"]) == {name}
    with pytest.raises(InputError, match="between numbers and categories"):
        predict_frame(forecaster, frame.assign(heat="high"))


def test_trees_learn_what_a_price_does_to_each_step():
    frame = stores(8, end=END + pd.Timedelta(days=7)).assign(price=lambda f: np.random.default_rng(1).random(len(f)))
    truth = frame["y"] - 6 * frame["price"]
    frame["y"] = truth.where(frame["day"] <= END)
    config = config_for(models=["trees"], steps=60, data={"future": ["price"]}, adjustments={"effects": False})
    forecaster = fit_frame(frame, config).forecaster
    made = predict_frame(forecaster, frame).merge(frame.assign(truth=truth))
    assert (made["forecast"] - made["truth"]).abs().mean() < 0.6  # 1.5 without the price, and 0.24 at best
    assert 0.6 < made["truth"].between(made["q10"], made["q90"]).mean() < 0.97


def test_a_small_panel_spends_its_spare_time_on_earlier_stretches_and_more_seeds():
    config = config_for(models=["trees"]).model_copy(
        update={"settings": {"trees": {"leaves": 4, "learning_rate": 0.5}}}
    )
    challenger = fit_frame(stores(3), config)
    member, stretch = challenger.forecaster.members["trees"], challenger.forecaster.held_out
    assert len({weights["centre.txt"].tobytes() for weights in [member.parameters, *member.other_seeds]}) == 4
    assert challenger.backtest.offset.max() == 2 * stretch <= 120 / 3
    hurried = fit_frame(stores(3), config.model_copy(update={"time_budget": 0.01}))
    assert (hurried.forecaster.members["trees"].other_seeds, hurried.backtest.offset.max()) == ([], stretch)


def test_one_calm_stretch_does_not_set_the_intervals_if_only_a_slow_learner_missed_the_older_ones(monkeypatch):
    frame = stores(12, days=130, noise=1)
    frame["y"] += 4 * (frame["day"] > END - pd.Timedelta(days=40))
    config = config_for(models=["linear", "smoothing", "theta"], horizon=20, totals=[[]])
    config = config.model_copy(update={"settings": {}, "time_budget": 600})
    whole = fit_frame(frame, config)
    assert set(whole.backtest.offset) == {20, 40}
    first_fold = {"linear": whole.results["linear"]}

    partly = select(whole.setup, first_fold, whole.setup.sample.at_each_block)
    monkeypatch.setattr("nightcast.pipelines.forecast.learning.challenger.LEAST_PART_OF_BLEND", 2)
    alone = select(whole.setup, first_fold, whole.setup.sample.at_each_block)
    of_alone = alone.forecaster.calibration.factors[..., 0]
    assert set(partly.backtest.offset) == {20}
    assert partly.forecaster.weights == alone.forecaster.weights
    assert partly.forecaster.calibration.factors[..., 0].mean() > 1.3 * of_alone.mean()
    assert partly.forecaster.sums.dependence != alone.forecaster.sums.dependence


def test_a_network_that_diverges_drops_out_and_the_others_go_on():
    challenger = fit_frame(stores(), config_for(models=["tests.networks:Exploding", "linear"]))
    assert "Diverged" in challenger.results["tests.networks:Exploding"].error
    assert challenger.forecaster.weights == {"linear": 1}


def test_the_published_weights_have_learnt_from_the_held_out_rows():
    frame = stores(20)
    config = config_for(models=["linear"], steps=60)
    usual = fit_frame(frame, config).results["linear"]
    newest = frame["day"] == END
    changed = fit_frame(frame.assign(y=frame["y"] + 1e-3 * newest), config).results["linear"]
    np.testing.assert_equal(usual.held_out, changed.held_out)
    assert not np.array_equal(usual.final["network.map.weight"], changed.final["network.map.weight"])


def test_training_beats_seasonal_naive_on_noisy_series():
    scores = fit_frame(stores(20, noise=1), config_for(models=["mlp"], steps=150)).forecaster.scorecard.models
    assert scores[FORECASTER]["mase"] < 0.9 * scores["seasonal_naive"]["mase"]


def test_shards_are_loaded_one_at_a_time_and_each_in_turn():
    config = config_for(models=["linear"])
    panel, survey = ingest_frame(stores(), config.scope)
    setup, loaded = set_up_training(config, survey, panel), []
    shards = [lambda n=n: loaded.append(n) or panel.take(np.arange(n, 6, 3)) for n in range(3)]
    batches = setup.learners["linear"].batches(setup.data_for(Worker(shards)), 1)
    next(batches)
    assert len(loaded) == 1
    for _ in range(400):
        next(batches)
    assert sorted(loaded) == [0, 1, 2]


@pytest.mark.parametrize(
    ("budget", "trained"), [(0.01, {BASE, "mlp", "linear", "trees"}), (99, {BASE, *NETWORKS, "trees"})]
)
def test_a_short_budget_goes_first_to_the_members_that_learn_quickly(budget, trained):
    config = config_for(time_budget=budget).model_copy(update={"models": list(DEFAULTS)})
    panel, survey = ingest_frame(stores(), config.scope)
    setup = set_up_training(config, survey, panel)
    brief = {name: replace(learner, steps=1) for name, learner in setup.learners.items()}
    setup = replace(setup, members=setup.members | brief, folds=setup.folds[:1])
    results = fit_learners(setup, Worker([lambda: panel]), dict.fromkeys(brief, Result()), budget, lambda _: None)
    assert select(setup, results, setup.sample.at_each_block).forecaster.members.keys() & brief == trained
    named = set_up_training(config.model_copy(update={"models": ["twins", "mlp"]}), survey, panel)
    assert not named.learners["twins"].optional
