"""Nothing after an origin may reach a forecast from it."""

from dataclasses import replace

import numpy as np
import pytest

from nightcast.models.registry import MODELS, NETWORKS
from nightcast.pipelines.forecast.selection.backtest import run_backtest
from nightcast.pipelines.forecast.training_setup import set_up_training
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training.worker import Worker
from tests.panels import END, config_for, stores

CONFIG = config_for(models=list(MODELS), steps=4, data={"targets": ["y", "z"], "past": ["weather", "sky"]})


def setup_of(spoilt_days=0):
    random = np.random.default_rng(0)
    frame = stores().assign(z=lambda f: f["y"] ** 2, weather=lambda f: random.normal(size=len(f)))
    frame["sky"] = random.choice(["sun", "rain"], len(frame))
    later = frame["day"] > END - np.timedelta64(spoilt_days, "D")
    frame.loc[later, ["y", "z", "weather"]] = random.normal(-500, 100, (later.sum(), 3))
    frame.loc[later, "sky"] = "snow"
    panel, survey = ingest_frame(frame, CONFIG.scope)
    return set_up_training(CONFIG, survey, panel)


def members_of(setup):
    """Trained in one round, since choosing among rounds is what the held-out rows are for."""
    data = setup.data_for(Worker([lambda: setup.sample]))
    return {name: candidate.member for name, candidate in setup.candidates.items()} | {
        name: replace(learner.member, weights=replace(learner, rounds=1).learn(data, np.inf)[0])
        for name, learner in setup.learners.items()
    }


@pytest.fixture(scope="module")
def honest():
    setup = setup_of()
    return setup, members_of(setup)


def test_training_learns_nothing_from_the_held_out_stretch(honest):
    setup, members = honest
    spoilt = setup_of(spoilt_days=setup.offsets[0])
    assert spoilt.schema == setup.schema
    for name, member in members_of(spoilt).items():
        assert bool(member.weights) == (name in NETWORKS)
        np.testing.assert_equal(member.weights, members[name].weights, name)


@pytest.mark.parametrize("offset", [14, 9])
def test_overwriting_everything_after_an_origin_changes_no_forecast_from_it(honest, offset):
    setup, members = honest
    before, after = (
        run_backtest(members, sample, setup.schema, [offset, offset - 1])
        for sample in (setup.sample, setup_of(spoilt_days=offset).sample)
    )
    first = before.origin == before.origin.min()
    assert (before.actual != after.actual).all()
    np.testing.assert_equal(before.scale, after.scale)
    for name in MODELS:
        old, new = before.floored(before.forecasts[name]), after.floored(after.forecasts[name])
        assert np.array_equal(old[first], new[first]), name
        assert not np.array_equal(old[~first], new[~first]), name
