"""Live scores, outliers and drift, from published forecasts whose errors are chosen by the test."""

import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.forecast.outputs.monitor import monitor
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.panels import END, config_for

STORES = 8
HORIZON = 7
WEEKLY_CHANGE = 7  # of every store, which is the scale of its errors


def sales(days):
    """Each store sells one more every day."""
    rows = pd.MultiIndex.from_product([range(STORES), days], names=["store", "day"]).to_frame(index=False)
    return rows.assign(y=1000.0 * (rows["store"] + 1) + (rows["day"] - END).dt.days)


class Nights:
    """Tonight's input, which ends at END, and the runs published before it."""

    def __init__(self, folder):
        self.folder = folder
        self.history = sales(pd.date_range(end=END, periods=60))
        self.config = config_for(output=str(folder))
        self.origin = ingest_frame(self.history, self.config.scope)[1].origin
        self.manifests = []

    def publish(self, days_ago, error, version=1):
        """A forecast that is too high by `error` (one number, or one for each store), with an interval of ±10."""
        days = pd.date_range(END + pd.Timedelta(days=1 - days_ago), periods=HORIZON)
        table = sales(days).assign(target="y", step=np.tile(np.arange(1, HORIZON + 1), STORES))
        forecast = table.pop("y") + np.broadcast_to(error, STORES).repeat(HORIZON)
        table = table.assign(forecast=forecast, q10=forecast - 10, q50=forecast, q90=forecast + 10, mean=forecast + 1)
        run_id = f"run-{len(self.manifests)}"
        folder = self.folder / "runs" / run_id / "forecast"
        folder.mkdir(parents=True)
        table.sample(frac=1, random_state=0).to_parquet(folder / "part-0.parquet", index=False)
        self.manifests.append(
            {
                "run_id": run_id,
                "origin_step": self.origin - days_ago,
                "model_version": version,
                "rows": {"forecast": len(table)},
                "config": {"horizon": HORIZON, "quantiles": [0.1, 0.5, 0.9]},
            }
        )

    def live(self):
        panel, survey = ingest_frame(self.history, self.config.scope)
        return monitor(self.config, survey, panel, self.manifests)


@pytest.fixture
def nights(tmp_path):
    return Nights(tmp_path)


def test_scores_are_those_of_the_forecast_against_what_has_arrived(nights):
    nights.publish(days_ago=3, error=[14, 14, -7, -7, 0, 0, 0, 0])
    scores = nights.live().scores()
    arrived = nights.history.groupby("store").tail(3)["y"]
    assert scores["points"] == 3 * STORES
    assert scores["mae"] == pytest.approx(42 / 8)
    assert scores["mase"] == pytest.approx(42 / 8 / WEEKLY_CHANGE)
    assert scores["bias"] == pytest.approx(14 / 8)
    assert scores["coverage"] == pytest.approx(6 / 8)
    assert scores["total_bias"] == pytest.approx((14 / 8 + 1) / arrived.mean())


def test_a_day_is_scored_on_one_night_only_against_every_forecast_of_it(nights):
    nights.publish(days_ago=20, error=500)
    nights.publish(days_ago=5, error=4)
    nights.publish(days_ago=2, error=2)
    points = nights.live().points
    assert points.groupby("step")["error"].agg(list).to_dict() == {
        1: [2] * STORES,
        2: [2] * STORES,
        4: [4] * STORES,
        5: [4] * STORES,
    }


def test_missing_values_and_stores_that_have_gone_are_not_scored(nights):
    nights.publish(days_ago=2, error=[100, 1, 1, 1, 1, 1, 1, 1])
    nights.history = nights.history.query("store != 0 and not (store == 1 and day == @END)")
    scores = nights.live().scores()
    assert (scores["points"], scores["mae"]) == (13, 1)


def test_there_is_nothing_to_score_without_an_earlier_run(nights):
    assert nights.live() is None


def test_outliers_lie_beyond_one_and_a_half_widths_by_the_newest_forecast_and_come_worst_first(nights):
    nights.publish(days_ago=2, error=[0, 0, 0, 0, 0, 0, 0, 900])
    nights.publish(days_ago=1, error=[39, 41, -70, 0, 0, 0, 0, 0])
    outliers = nights.live().outliers.to_pandas()
    assert outliers["store"].tolist() == [2, 1]
    assert outliers["distance"].tolist() == pytest.approx([60 / 20, 31 / 20])
    assert (outliers["day"] == END).all()


@pytest.mark.parametrize(("backtest_error", "drift"), [(1, 2), (1.3, 2 / 1.3), (1.4, None)])
def test_drift_is_an_error_half_as_large_again_as_the_backtests_at_the_same_steps(nights, backtest_error, drift):
    nights.publish(days_ago=3, error=2 * WEEKLY_CHANGE)
    by_step = [backtest_error] * 3 + [50] * 4
    assert nights.live().drift(1, by_step) == pytest.approx(drift)


def test_drift_needs_twenty_values_from_the_champion_itself(nights):
    nights.publish(days_ago=4, error=100, version=1)
    nights.publish(days_ago=3, error=0, version=2)
    assert nights.live().drift(1, [1] * HORIZON) == pytest.approx(100 / WEEKLY_CHANGE)
    assert nights.live().drift(2, [1] * HORIZON) is None
    nights.history = nights.history.query("store < 6")
    assert nights.live().drift(1, [1] * HORIZON) is None
