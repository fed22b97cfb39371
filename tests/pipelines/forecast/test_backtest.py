"""Nothing after an origin may reach a forecast from it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nightcast.models.registry import DEFAULTS, STATISTICAL
from nightcast.pipelines.forecast.adjustments.effects import Effects
from nightcast.pipelines.forecast.forecaster.trained import FORECASTER
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.learning.backtest import Replay, run_backtest
from nightcast.pipelines.forecast.learning.challenger import Predictors, select
from nightcast.pipelines.forecast.learning.setup import set_up_training
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training.results import Result
from nightcast.pipelines.training.worker import Worker
from tests.panels import END, config_for, stores

DATA = {"targets": ["y", "z"], "past": ["weather", "sky"], "future": ["offer", "open"]}
CONFIG = config_for(models=list(DEFAULTS), steps=4, data=DATA, holidays="GB")


def setup_of(spoilt_days=0):
    """A panel with promotions, closures and a spike just before each origin that is tried."""
    random = np.random.default_rng(0)
    frame = stores().assign(weather=lambda f: random.normal(size=len(f)))
    frame["sky"] = random.choice(["sun", "rain"], len(frame))
    frame["offer"], frame["open"] = random.random(len(frame)) < 0.2, random.random(len(frame)) > 0.05
    frame["y"] *= (1 + frame["offer"]) * frame["open"]
    frame.loc[[105, 110], "y"] = 5000
    frame["z"] = frame["y"] ** 2
    later = frame["day"] > END - np.timedelta64(spoilt_days, "D")
    frame.loc[later, ["y", "z", "weather"]] = random.normal(-5000, 100, (later.sum(), 3))
    frame.loc[later, "sky"] = "snow"
    panel, survey = ingest_frame(frame, CONFIG.scope)
    return set_up_training(CONFIG, survey, panel)


def members_of(setup):
    """Trained in one round, since choosing among rounds is what the held-out rows are for."""
    data = setup.data_for(Worker([lambda: setup.sample]))
    return setup.members | {
        name: replace(learner, parameters=replace(learner, rounds=1).learn(data, 1e6)[0])
        for name, learner in setup.learners.items()
    }


@pytest.fixture(scope="module", autouse=True)
def trees_keep_every_round():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lightgbm.early_stopping", lambda *_, **__: lambda _: None)
        yield


@pytest.fixture(scope="module")
def honest():
    setup = setup_of()
    effects = setup.folds[0].effects
    assert {each.cause.group for each in effects.all} >= {"offer", "open"}
    return setup, members_of(setup)


def test_training_learns_nothing_from_the_held_out_stretch(honest):
    setup, members = honest
    spoilt = setup_of(spoilt_days=setup.offsets[0])
    assert spoilt.schema == setup.schema
    assert [fold.effects for fold in spoilt.folds] == [fold.effects for fold in setup.folds]
    for name, member in members_of(spoilt).items():
        assert bool(member.parameters) == (name not in STATISTICAL)
        np.testing.assert_equal(member.parameters, members[name].parameters, name)


@pytest.mark.parametrize("offset", [14, 9])
def test_overwriting_everything_after_an_origin_changes_no_forecast_from_it(honest, offset, monkeypatch):
    monkeypatch.setattr("nightcast.pipelines.forecast.members.member.BATCH_CELLS", 1)  # batch mates change rounding
    setup, members = honest
    before, after = (
        run_backtest(replace(setup, sample=sample).replay(members, setup.folds[0].effects, [offset, offset - 2]))
        for sample in (setup.sample, setup_of(spoilt_days=offset).sample)
    )
    first = before.origin == before.origin.min()
    assert (before.actual != after.actual).all()
    np.testing.assert_equal((before.scale, before.root_scale), (after.scale, after.root_scale))
    for name in DEFAULTS:
        old, new = before.bounded(before.forecasts[name]), after.bounded(after.forecasts[name])
        assert np.array_equal(old[first], new[first]), name
        assert not np.array_equal(old[~first], new[~first]), name


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("totals", [[], [[]]], ids=["alone", "reconciled"])
def test_the_backtest_scores_what_a_night_would_have_published(totals):
    """The shops have no rows on Sundays, and one opened just before the first origin."""
    frame = pd.concat([stores(), stores(4, days=16).query("store == 's3'").assign(store="new")])
    frame = frame[frame["day"].dt.day_of_week < 6]
    challenger = fit_frame(frame, config_for(models=["theta"], totals=totals, data={"frequency": "D"}))
    backtest = challenger.backtest
    offset = challenger.setup.offsets[0]
    members = challenger.forecaster.members
    then = replace(challenger.forecaster, peers=challenger.setup.replay(members, Effects(), [offset]).peers)
    published = predict_frame(then, frame[frame["day"] <= frame["day"].max() - pd.Timedelta(days=offset)])
    assert set(published["model"]) == {"theta", "peers"}

    points = backtest.offset == offset
    scored = pd.DataFrame({"step": backtest.step, "scored": backtest.bounded(backtest.forecasts[FORECASTER])[:, -1]})
    scored["store"] = backtest.sample.ids["store"].take(backtest.series).to_pylist()
    both = scored[points].merge(published)
    assert set(both["store"]) == set(frame["store"])
    np.testing.assert_allclose(both["scored"], both["mean"], rtol=1e-9)


def test_a_backtest_that_is_short_of_time_keeps_the_origins_it_can_afford(honest, monkeypatch):
    setup, members = honest
    replay = setup.replay(members, setup.folds[0].effects, [14, 13, 12, 11, 10, 9, 8])
    assert replay.within(1e6) is replay

    monkeypatch.setattr(Replay, "_seconds_per_window", lambda replay: 1 / len(replay.sample))
    assert replay.within(7.5).offsets == replay.offsets
    assert replay.within(3.5).offsets == [14, 11, 8]
    assert replay.within(0).offsets == [14]

    results = {name: Result(held_out=each.parameters, final=each.parameters) for name, each in members.items()}
    hurried = select(setup, results, setup.sample.at_each_block, predictors=Predictors(backtest_seconds=1))
    assert len(setup.offsets) > 1
    assert set(hurried.backtest.offset) == {setup.offsets[0]}
