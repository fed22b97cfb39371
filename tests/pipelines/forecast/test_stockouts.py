"""Where stock ran out, sales are a lower bound. Demand is drawn here and then cut off, so the truth is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy

import nightcast
from nightcast.pipelines.core.panel import LOST
from nightcast.pipelines.forecast.adjustments.censored import Counts
from nightcast.pipelines.forecast.adjustments.normal import normalise
from nightcast.pipelines.forecast.adjustments.stockouts import with_demand
from nightcast.pipelines.forecast.forecaster.trained import FORECASTER, TrainedForecaster
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.inputs.metrics import terms
from nightcast.pipelines.forecast.inputs.schema import Schema
from nightcast.pipelines.forecast.learning.backtest import run_backtest
from nightcast.pipelines.forecast.learning.gate import unfit
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.panels import END, config_for, night_of, stores
from tests.pipelines.forecast.test_monitor import Nights

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SHAPE = 12, 280
STEP = np.arange(SHAPE[1])
DAYS = pd.date_range(end=END, periods=SHAPE[1])
WEEKEND = np.asarray(DAYS.day_of_week >= 5)
OFFER = np.random.default_rng(1).random(SHAPE) < 0.1
PLENTY = 1e9
CONFIG = config_for(data={"stockout": "out", "future": ["offer"]})


def frame_of(demand, stock, days=DAYS):
    count, steps = demand.shape
    return pd.DataFrame(
        {
            "store": np.arange(count).repeat(steps),
            "day": np.tile(days, count),
            "y": np.minimum(demand, stock).ravel(),
            "out": (demand >= stock).ravel(),
            "offer": np.resize(OFFER, demand.shape).ravel(),
        }
    )


def estimated(demand, stock):
    """The demand that is drawn, and the sales that are expected to have been lost, each shaped like `demand`."""
    panel, survey = ingest_frame(frame_of(demand, stock), CONFIG.scope)
    found = with_demand(panel, Schema.learn(panel, CONFIG, survey)).take(np.argsort(panel.ids["store"]))
    return found.targets.reshape(demand.shape), found.carried[LOST].reshape(demand.shape)


def empty_for(steps):
    return np.where(SHAPE[1] - steps <= STEP, 0, PLENTY)


WORLDS = {  # from a random generator to demand and stock
    "ten days": lambda r: (r.poisson(20, SHAPE), empty_for(10)),
    "ten weeks": lambda r: (r.poisson(20 + 20 * WEEKEND, SHAPE), empty_for(70)),
    "after a rise": lambda r: (r.poisson(np.where(STEP > 240, 60, 20), SHAPE), empty_for(10)),
    "every other day": lambda r: (r.poisson(20, SHAPE), r.integers(10, 31, SHAPE)),
    "weekends": lambda r: (r.poisson(20 + 20 * WEEKEND, SHAPE), 35),
    "offers": lambda r: (r.poisson(20 + 20 * OFFER), r.integers(28, 45, SHAPE)),
    "slow": lambda r: (r.poisson(0.6, SHAPE), r.integers(0, 4, SHAPE)),
    "overdispersed": lambda r: (r.negative_binomial(2, 1 / 6, SHAPE), r.integers(5, 25, SHAPE)),
    "amounts": lambda r: (r.gamma(16, 0.01, SHAPE), r.uniform(0.1, 0.25, SHAPE)),
    "steady counts": lambda r: (r.normal(100, 3, SHAPE).round(), 101),
    "crates": lambda r: (12 * r.poisson(3, SHAPE), 12 * r.integers(2, 7, SHAPE)),
}


@pytest.mark.parametrize("world", WORLDS)
def test_demand_has_its_mean_and_its_noise(world):
    demand, stock = WORLDS[world](np.random.default_rng(0))
    drawn, lost = estimated(demand, stock)
    is_out = demand >= stock
    sold = np.minimum(demand, stock)
    judged = is_out & ~np.isnan(drawn)
    np.testing.assert_array_equal(drawn[~is_out], demand[~is_out])
    assert (drawn[judged] >= sold[judged]).all()
    assert drawn[judged].mean() == pytest.approx(demand[judged].mean(), rel=0.08)
    assert (sold + lost)[judged].mean() == pytest.approx(demand[judged].mean(), rel=0.08)
    assert drawn[judged].std() == pytest.approx(demand[judged].std(), rel=0.3)
    assert (drawn[judged] % 1 == 0).all() == (world != "amounts")


def test_what_a_bound_says_is_as_by_summing_the_distribution():
    counts = Counts(np.array([7.0]), np.array([0.25]))
    values = np.arange(9, 400)
    chances = scipy.stats.nbinom.pmf(values, 4, 4 / 11)
    mean = np.average(values, weights=chances)
    score, _, variance = counts.given(np.array([9.0]))
    assert counts.chance_of(np.array([9.0])) == pytest.approx(chances.sum())
    assert counts.mean + score * counts.spread == pytest.approx(mean)
    assert variance == pytest.approx(np.average((values - mean) ** 2, weights=chances))


def test_nothing_is_lost_on_a_closed_day_or_before_a_launch():
    demand = np.random.default_rng(0).poisson(500 * ~WEEKEND, SHAPE)
    drawn, lost = estimated(demand, np.where(STEP < 50, 0, empty_for(30)))
    assert np.isnan(drawn[:, :50]).all()
    assert not lost[:, :50].any()
    assert not drawn[:, 50:][:, WEEKEND[50:]].any()


def test_a_flag_that_is_always_set_raises_demand_only_a_little():
    demand = np.random.default_rng(0).poisson(20, SHAPE)
    demand[0] = 0
    drawn, _ = estimated(demand, demand)
    assert not drawn[0].any()
    assert 21 < drawn[1:].mean() < 26


def test_a_series_demand_does_not_depend_on_the_others():
    demand, stock = WORLDS["every other day"](np.random.default_rng(0))
    np.testing.assert_array_equal(estimated(demand[:1], stock[:1])[0], estimated(demand, stock)[0][:1])


def test_a_forecast_above_a_bound_is_no_error_and_one_below_it_is():
    forecast = np.array([[12.0, 15, 18, 15], [2, 4, 6, 4]])
    ones = np.ones(2)
    levels = [0.1, 0.5, 0.9]
    found = terms(
        actual=14 * ones, bound=10 * ones, forecast=forecast, scale=ones, root_scale=ones, levels=levels, scored=levels
    )
    assert found["mae"].tolist() == [0, 6]
    assert found["sql"].tolist() == pytest.approx([0, 2 * (0.8 + 3 + 3.6) / 3])
    assert found["bias"].tolist() == [1, -10]


def test_live_scores_pass_over_an_empty_shelf_and_count_only_forecasts_below_what_sold_out(tmp_path):
    nights = Nights(tmp_path)
    nights.publish(days_ago=1, error=[0, 0, -900, 0, 0, 0, 0, 0])
    frame = nights.history
    is_out = (frame["day"] == END) & (frame["store"] < 3)
    nights.history = frame.assign(out=is_out)
    nights.history.loc[is_out, "y"] = [0, 1500, 2900]  # of 1000, 2000 and 3000
    nights.config = config_for(output=str(tmp_path), data={"stockout": "out"})
    live = nights.live()
    assert sorted(live.news["error"]) == [-800, 0, 0, 0, 0, 0, 0]
    assert live.scores["bias"] == pytest.approx(-900 / 7, rel=0.1)
    assert live.outliers.select(["store", "actual"]).to_pylist() == [{"store": 2, "actual": 2900}]


@pytest.fixture(scope="module")
def shops():
    """Two targets and compound ids. Offers double demand and mostly sell out, and one shelf is empty for weeks."""
    random = np.random.default_rng(0)
    demand = random.poisson(20 + 20 * OFFER)
    stock = random.integers(18, 42, SHAPE)
    stock[0, -30:] = 0
    frame = frame_of(demand, stock)
    frame = frame.assign(item=(frame["store"] % 3).map("{:03}".format), store=frame["store"] // 3)
    frame.loc[frame["day"] > DAYS[-8], "y"] = np.nan
    frame.loc[frame["day"] > DAYS[-8], "offer"] = frame["day"] == DAYS[-3]
    frame["takings"] = 2.5 * frame["y"]
    data = {"id": ["store", "item"], "targets": ["y", "takings"], "future": ["offer"], "stockout": "out"}
    config = config_for(data=data, models=["smoothing"], totals=[["store"]], quantiles=[0.1, 0.9])
    return frame, fit_frame(frame, config), (demand - np.minimum(demand, stock))[:, :-7]


def test_the_forecast_is_of_demand_on_ordinary_days_and_on_offer(shops, tmp_path):
    frame, challenger, _ = shops
    challenger.forecaster.save(tmp_path)
    stored = TrainedForecaster.load(tmp_path)
    made = predict_frame(stored, frame)
    means = made.groupby(["target", made["day"] == DAYS[-3]])["mean"].mean()
    assert means.tolist() == pytest.approx([50, 100, 20, 40], rel=0.07)
    ordinary = made[(made["target"] == "y") & (made["day"] != DAYS[-3])]
    assert (ordinary["q90"] - ordinary["q10"]).mean() == pytest.approx(2.56 * 20**0.5, rel=0.15)
    assert ordinary.query("store == 0 and item == '000'")["mean"].mean() == pytest.approx(20, rel=0.15)
    assert stored.schema.stockout == "out"


def test_the_series_table_has_the_steps_out_of_stock_and_the_sales_lost(shops):
    frame, challenger, lost = shops
    table = predict_frame(challenger.forecaster, frame, "series").set_index(["target", "store", "item"]).sort_index()
    steps = frame.dropna().groupby(["store", "item"])["out"].sum()
    assert table.loc["y", "out_of_stock"].tolist() == steps.tolist()
    assert table.loc[("y", 0, "000"), "lost_sales"] == pytest.approx(lost[0].sum(), rel=0.15)
    assert table.groupby("target")["lost_sales"].sum().tolist() == pytest.approx(
        [2.5 * lost.sum(), lost.sum()], rel=0.15
    )


def test_a_series_that_is_never_in_stock_is_named(shops):
    frame, challenger, _ = shops
    with pytest.warns(match="out of stock at every step, such as store=1, item=002"):
        predict_frame(challenger.forecaster, frame.assign(out=(frame["store"] == 1) & (frame["item"] == "002")))


def test_the_backtest_scores_days_that_sold_out_and_not_empty_shelves(shops):
    _, challenger, _ = shops
    bound = challenger.backtest.bound
    assert np.mean(bound > 0) > 0.1
    assert not (bound == 0).any()
    scores = challenger.scores(FORECASTER)
    assert abs(scores["total_bias"]) < 0.04
    assert scores["coverage"] == pytest.approx(0.8, abs=0.07)


def test_nothing_after_an_origin_reaches_the_demand_before_it(shops):
    frame, challenger, _ = shops
    setup = challenger.setup
    later = frame["day"] > DAYS[-18]
    spoilt = frame.assign(y=frame["y"].mask(later, 3 * frame["y"] + 1), out=frame["out"] & ~later)
    forecasts = []
    for rows in (frame, spoilt):
        sample = with_demand(ingest_frame(rows, setup.config.scope)[0].take(np.arange(4)), setup.schema)
        backtest = run_backtest(replace(setup, sample=sample).replay(setup.members, setup.effects, [10]))
        forecasts.append(dict(zip(backtest.point_keys, backtest.forecasts["smoothing"].tolist(), strict=True)))
    assert forecasts[0]
    assert forecasts[0].items() <= forecasts[1].items()


def test_a_night_that_reads_only_what_it_needs_finds_the_same_demand(shops):
    forecaster = shops[1].forecaster
    days = pd.date_range(end=END, periods=forecaster.history + 200)
    random = np.random.default_rng(0)
    frame = frame_of(random.poisson(20, (1, len(days))), random.integers(10, 31, len(days)), days)
    panel, _ = ingest_frame(frame.assign(item="000", takings=frame["y"]), shops[1].setup.config.scope)
    whole, recent = (
        normalise(each, forecaster.schema, forecaster.effects).given.tail(forecaster.history).targets
        for each in (panel, panel.tail(forecaster.history + 7))
    )
    np.testing.assert_array_equal(whole, recent)


def test_a_champion_from_before_the_flag_still_predicts_and_is_then_replaced(shops):
    _, challenger, _ = shops
    setup = challenger.setup
    older = replace(challenger.forecaster, schema=replace(setup.schema, stockout=None))
    assert older.mismatch(setup.config, setup.survey) is None
    assert "data.stockout" in unfit(older, setup.config, setup.survey)


def test_a_lone_series_without_a_value_for_all_of_the_backtest_is_forecast():
    frame = frame_of(np.random.default_rng(0).poisson(20, (1, SHAPE[1])), empty_for(70))
    frame["y"] = frame["y"].mask(frame["out"])
    config = config_for(data={"stockout": "out"}, models=["smoothing", "theta"], cumulative=[3])
    made = predict_frame(fit_frame(frame, config).forecaster, frame)
    assert made["mean"].mean() == pytest.approx(20, rel=0.12)
    assert (made["q90"] - made["q10"]).mean() == pytest.approx(2.56 * 20**0.5, rel=0.3)


@pytest.mark.usefixtures("ray_cluster")
def test_nights_report_a_week_of_empty_shelves_and_go_on_forecasting_demand(tmp_path):
    frame = stores()
    frame["out"] = frame["store"].isin(["s0", "s1", "s2"]) & (frame["day"] > DAYS[-9])
    lost = frame.loc[frame["out"], "y"].sum()
    frame.loc[frame["out"], "y"] = 0
    night_of(tmp_path, frame[frame["day"] <= DAYS[-10]])
    night_of(tmp_path, frame[frame["day"] <= DAYS[-9]], may_train=False, data={"stockout": "out"})
    outcome = night_of(tmp_path, frame, may_train=False, data={"stockout": "out"})
    assert outcome.run.exit_status == 0
    manifest = outcome.manifest()
    assert manifest["stockouts"]["series"] == 3
    assert manifest["stockouts"]["steps"] == 24
    assert manifest["stockouts"]["lost"]["y"] == pytest.approx(lost, rel=0.03)
    assert manifest["live"]["wape"] < 0.03
    output = tmp_path / "forecasts"
    made = nightcast.read_latest(output).sort_values(["store", "day"])
    assert made.query("store == 's0'")["mean"].mean() == pytest.approx(13.4, rel=0.05)
    again = nightcast.load_forecaster(output).predict(frame).sort_values(["store", "day"])
    np.testing.assert_allclose(again["mean"], made["mean"])
    page = (output / "latest" / "report.html").read_text()
    assert "3 series ran out of stock for 24 steps" in page
    assert "<td>store=s2</td><td>8</td>" in page
