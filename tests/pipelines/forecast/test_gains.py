"""Each network's gain over the base, and how its training ended."""

from dataclasses import replace

import numpy as np
import pytest

from nightcast.models.registry import BASE
from nightcast.pipelines.forecast.in_process import fit_frame
from nightcast.pipelines.forecast.outputs.digest import network_table, undertrained
from nightcast.pipelines.forecast.outputs.gains import NetworkGain, ending, gain_margin, network_gains
from nightcast.pipelines.training.results import Result
from tests.panels import config_for, stores

HORIZON = 7
DRAWS = 300


def share_shown_as_gaining(count, offsets, luck_of, gain=0.0):
    """Of simulated backtests, in which all points of one series, origin or week share some luck."""
    random = np.random.default_rng(0)
    series, offset, step = (each.ravel() for each in np.meshgrid(range(count), offsets, range(1, HORIZON + 1)))
    date = offset - step
    shown = 0
    for _ in range(DRAWS):
        draws = random.normal(size=100)
        weekly = np.convolve(draws, np.ones(HORIZON), "valid") / HORIZON**0.5
        shared = {"series": draws[series], "origin": draws[offset], "week": weekly[date]}[luck_of]
        luck = np.exp(0.05 * (shared + random.normal(0, 0.5, len(series))))
        size = random.lognormal(0, 0.7, count)[series] * random.exponential(size=(count, 100))[series, date]
        base = size * luck
        loss = (1 - gain) * size / luck
        margin = gain_margin(loss, base, series, offset, HORIZON)
        shown += margin is not None and 1 - loss.sum() / base.sum() > margin
    return shown / DRAWS


@pytest.mark.parametrize("offsets", [[7], [7, 14], range(7, 15), range(7, 45)], ids=len)
@pytest.mark.parametrize(("count", "luck_of"), [(1, "week"), (2, "series"), (8, "series"), (8, "origin"), (8, "week")])
def test_a_network_with_no_true_gain_is_seldom_shown_as_gaining(count, offsets, luck_of):
    assert share_shown_as_gaining(count, offsets, luck_of) < 0.06


@pytest.mark.parametrize("count", [1, 8])
def test_a_clear_gain_is_shown(count):
    assert share_shown_as_gaining(count, range(7, 45), "origin", gain=0.2) > 0.9


@pytest.mark.parametrize(
    ("losses", "expected"),
    [
        ({}, "undertrained"),
        ({3: 0.5, 5: 0.4}, "undertrained"),
        ({3: 0.4, 4: 0.5, 5: 0.5}, "undertrained"),
        ({200: 0.5, 400: 0.4, 600: 0.5}, "undertrained"),
        ({200: 0.4, 400: 0.5, 600: 0.5}, "stopped improving"),
        ({200: 0.8, 400: 0.7}, "stopped improving"),  # it never bettered its start
        ({2000: 0.5, 4000: 0.4}, "partial"),
        ({2300: 0.4, 4600: 0.5, 6900: 0.5}, "complete"),
    ],
)
def test_too_little_time_is_told_from_having_stopped_improving(losses, expected):
    result = Result(curve=[(step, 1.0, loss) for step, loss in ({0: 0.6} | losses).items()])
    assert ending(result, planned=6900) == expected


@pytest.mark.parametrize(
    ("gain", "margin", "expected"),
    [
        (0.2, 0.05, "+20.0% +/- 5.0%, better"),
        (-0.2, 0.05, "-20.0% +/- 5.0%, worse"),
        (0.02, 0.05, "+2.0% +/- 5.0%, no clear difference"),
        (1e-7, 1e-8, "+0.0% +/- 0.0%, no clear difference"),
    ],
)
def test_only_a_gain_beyond_its_margin_gets_a_verdict(gain, margin, expected):
    _, row = network_table({"twins": NetworkGain(gain, margin, 300, 300, "complete")})
    assert row[1] == expected


@pytest.fixture(scope="module")
def trained():
    config = config_for(models=[BASE, "linear", "tests.networks:Exploding"], steps=5)
    with pytest.warns(match="dropped out"):
        return fit_frame(stores(), config)


def test_an_undertrained_network_gets_a_remedy_and_one_that_failed_no_gain(trained):
    learners = trained.setup.learners
    learners["linear"] = replace(learners["linear"], steps=6900)
    networks = network_gains(trained.backtest, learners, trained.results)
    rows = {name: cells for name, *cells in network_table(networks)}
    assert rows[BASE] == ["", "5 of 5", "complete"]
    assert rows["linear"][1:] == ["5 of 6,900", "undertrained"]
    assert rows["tests.networks:Exploding"] == ["", "0 of 5", "dropped out"]
    assert "time: linear got 5 of 6,900 steps. To see" in undertrained(networks)
    assert "raise `time_budget`" in undertrained(networks)


def test_with_one_origin_a_gain_has_no_verdict(trained):
    at_once = replace(trained.backtest, origin=np.full_like(trained.backtest.origin, trained.backtest.origin[0]))
    rows = {
        name: cells for name, *cells in network_table(network_gains(at_once, trained.setup.learners, trained.results))
    }
    assert rows["linear"][0].endswith("%, too few origins to tell")


def test_without_the_base_there_are_only_steps_and_without_networks_nothing(trained):
    networks = network_gains(trained.backtest, {"linear": trained.setup.learners["linear"]}, trained.results)
    assert network_table(networks) == [("network", "steps", "training"), ("linear", "5 of 5", "complete")]
    assert (network_table({}), undertrained(networks)) == ([], None)
