"""The base, and the networks that start from it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from nightcast.models.registry import BASE
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.inputs.metrics import pinball
from nightcast.pipelines.forecast.learning.setup import set_up_training
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training.results import Result
from nightcast.pipelines.training.worker import Worker
from tests.panels import END, config_for, stores

PUBLISHED = ["twins", "twinformer", "timesnet"]


def set_up(frame, **keys):
    config = config_for(**keys)
    panel, survey = ingest_frame(frame, config.scope)
    return set_up_training(config, survey, panel), Worker([lambda: panel])


def counted(**columns):
    """Series × step arrays as a table whose times are a count, and so have no season."""
    series, steps = np.indices(columns["y"].shape)
    return pd.DataFrame({name: each.ravel() for name, each in {"store": series, "day": steps, **columns}.items()})


def of_the_base(weights):
    return {name.removeprefix("base."): array for name, array in weights.items() if name.startswith("base.")}


@pytest.fixture(scope="module")
def all_three():
    return fit_frame(stores(), config_for(models=PUBLISHED, steps=8))


def test_the_networks_hold_one_base_that_gets_no_weight_unless_it_is_named(all_three):
    results = all_three.results
    assert results[BASE].steps == 8
    for name in PUBLISHED:
        np.testing.assert_equal(of_the_base(results[name].held_out), results[BASE].held_out)
        np.testing.assert_equal(of_the_base(results[name].final), results[BASE].final)
    assert BASE in all_three.forecaster.scorecard.models
    assert set(all_three.forecaster.weights) <= set(PUBLISHED)


def test_a_network_that_has_found_nothing_leaves_its_weight_to_the_base():
    settings = {"twins": {"learning_rate": 1e-9}}
    forecaster = fit_frame(stores(), config_for(models=["twins", BASE], steps=4, settings=settings)).forecaster
    assert forecaster.weights == {BASE: 1}


def test_they_give_the_same_forecast_once_stored(all_three, tmp_path):
    all_three.forecaster.save(tmp_path)
    loaded = TrainedForecaster.load(tmp_path)
    assert loaded.members["twins"].settings == all_three.forecaster.members["twins"].settings
    pd.testing.assert_frame_equal(predict_frame(loaded, stores()), predict_frame(all_three.forecaster, stores()))


@pytest.mark.parametrize("name", PUBLISHED)
def test_an_untrained_network_gives_the_forecast_of_its_base(all_three, name):
    setup = all_three.setup
    base = all_three.forecaster.members[BASE]
    data = replace(setup.data_for(Worker([]), whole=True), base=base.parameters)
    parameters, _ = setup.learners[name].learn(data, seconds=0)
    windows = (data.sample(), setup.schema, np.arange(6), data.sample().origin)
    untrained = replace(setup.learners[name], parameters=parameters)
    np.testing.assert_allclose(untrained.forecast(*windows), base.forecast(*windows), rtol=1e-5)


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_network_itself_sees_old_covariates_and_those_of_the_horizon(name):
    frame = stores(days=300, end=END + pd.Timedelta(days=7))
    frame[["heat", "price"]] = np.random.default_rng(0).random((len(frame), 2))
    frame["y"] = frame["y"].where(frame["day"] <= END)
    setup, worker = set_up(frame, models=[name], data={"past": ["heat"], "future": ["price"]})
    member = setup.learners[name]
    model = member.build(setup.schema).eval()
    for weights in model.network.head.parameters():
        torch.nn.init.normal_(weights)
    panel = setup.data_for(worker, whole=True).sample()
    returned = []
    model.network.register_forward_hook(lambda _, inputs, output: returned.append(output))
    for day, column in [(0, 0), (-120, 0), (-120, 1), (-2, 1)]:
        covariates = panel.covariates.copy()
        covariates[panel.offsets[1] + day, column] += 1  # day 0 is the next series' first
        model(
            member.cutter(replace(panel, covariates=covariates), setup.schema).cut(np.array([0]), panel.origin[:1])[0]
        )
    assert not any(each.equal(returned[0]) for each in returned[1:])


def test_timesnet_finds_each_series_own_cycle_where_the_base_cannot():
    random = np.random.default_rng(0)
    cycles = np.array([np.resize(random.normal(size=period), 500) for period in range(33, 57, 2)])
    frame = counted(y=10 + cycles + 0.1 * random.normal(size=cycles.shape))
    scores = fit_frame(frame, config_for(models=["timesnet"], steps=120)).forecaster.scorecard.models
    assert scores["timesnet"]["sql"] < 0.5 * scores[BASE]["sql"]


def test_twins_finds_that_one_target_follows_another():
    flow = np.random.default_rng(0).normal(size=(12, 520))
    frame = counted(y=10 + flow[:, :500], upstream=10 + flow[:, 20:])
    settings = {"twins": {"steps": 300, "context_length": 64}, BASE: {"steps": 10}}
    config = config_for(models=["twins"], data={"targets": ["y", "upstream"]}, settings=settings)
    scores = fit_frame(frame, config).forecaster.scorecard.models
    assert scores["twins"]["sql"] < 0.85 * scores[BASE]["sql"]  # one of the two targets is pure noise


@pytest.mark.parametrize(("every", "is_shown"), [(40, True), (10_000, False)])
def test_a_network_is_shown_spikes_only_if_they_are_common_enough_to_learn_from(every, is_shown):
    frame = stores(days=400)
    is_spike = (np.random.default_rng(0).random(len(frame)) < 1 / every) | (frame["day"] == END - pd.Timedelta(days=9))
    setup, worker = set_up(frame.assign(y=frame["y"] + 200 * is_spike), models=["twins"])
    panel = setup.data_for(worker, whole=True).sample()
    windows, _, _ = setup.learners["twins"].cutter(panel, setup.schema).cut(np.arange(6), panel.origin)
    assert windows.past_target[:, -10].median() < 3
    assert (windows.raw_target[:, -10].median() > 6) == is_shown


def test_a_network_with_a_memory_of_its_own_needs_no_base():
    setup, _ = set_up(stores(), models=["twins"], settings={"twins": {"memory": 56}})
    assert set(setup.learners) == {"twins"}
    assert setup.learners["twins"].all_settings()["analogues"] == 28


def test_every_learner_validates_by_the_same_loss_whatever_it_reads():
    frame = stores(8, end=END + pd.Timedelta(days=20))
    frame["price"] = np.random.default_rng(0).uniform(1, 3, len(frame))
    frame["y"] = (frame["y"] / frame["price"] ** 2).where(frame["day"] <= END)
    setup, worker = set_up(frame, models=[BASE, "mlp", "trees"], steps=5, horizon=20, data={"future": ["price"]})
    assert setup.effects.has_curves
    chosen = setup.data_for(worker).validation()
    for learner in [*setup.learners.values(), replace(setup.learners["mlp"], learns_curves=True)]:
        data = setup.data_for(worker, reading=learner.reading)
        parameters, curve = learner.learn(data, seconds=600)
        forecast = replace(learner, parameters=parameters).forecast(
            data.sample(), data.schema, chosen.series, chosen.origins
        )
        quantiles = np.take_along_axis(forecast[..., :-1], chosen.steps[..., None, None], 1)
        actual, factor = data.sample().ahead(chosen.series, chosen.origins, chosen.steps)
        losses = pinball(actual=actual, forecast=quantiles, levels=np.array(data.schema.levels))
        expected = np.nan_to_num(losses * factor / chosen.scale[chosen.series, None]).mean()
        assert min(loss for _, _, loss in curve) == pytest.approx(expected, rel=1e-3), learner.name


@pytest.mark.parametrize(
    ("losses", "is_only_fold", "steps"), [((2, 1), True, 100), ((2, 1), False, 25), ((1, 2), True, 20)]
)
def test_time_that_no_network_needs_goes_to_a_base_that_was_still_improving(losses, is_only_fold, steps):
    setup, worker = set_up(stores(), models=[BASE], steps=1000)
    data = replace(setup.data_for(worker, whole=True), is_only_fold=is_only_fold)
    learnt = Result(curve=[(25, 0, losses[0]), (50, 0, losses[1])])
    taken = []
    setup.learners[BASE].refresh(data, learnt, 600, lambda curve, _: taken.append(curve[-1][0]))
    assert taken[-1] == steps


def test_only_the_base_leaves_known_covariates_to_its_memory(tmp_path):
    frame = stores(end=END + pd.Timedelta(days=7))
    frame["price"] = np.random.default_rng(0).random(len(frame))
    frame["y"] = frame["y"].where(frame["day"] <= END)
    keys = {"models": [BASE, "linear"], "data": {"future": ["price"]}}
    forecaster = fit_frame(frame, config_for(steps=2, **keys)).forecaster
    forecaster.save(tmp_path)
    members = TrainedForecaster.load(tmp_path).members
    forgetful = set_up(frame, settings={BASE: {"memory": 0}}, **keys)[0].learners[BASE]
    assert members[BASE].build(forecaster.schema).effect is None
    assert members["linear"].build(forecaster.schema).effect
    assert forgetful.build(forecaster.schema).effect
