"""Live scores, outliers and drift, from published forecasts whose errors are chosen by the test."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.forecast.outputs.actuals import revision_since, save_actuals
from nightcast.pipelines.forecast.outputs.monitor import monitor, scores_by_night
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.panels import END, config_for

STORES = 8
HORIZON = 7
WEEKLY_CHANGE = 7  # of every store, which is the scale of its errors


def sales(days):
    """Each store sells one more every day."""
    rows = pd.MultiIndex.from_product([range(STORES), days], names=["store", "day"]).to_frame(index=False)
    return rows.assign(y=1000.0 * (rows["store"] + 1) + (rows["day"] - END).dt.days)


def ago(days):
    return END - pd.Timedelta(days=days)


def until(days_ago):
    return sales(pd.date_range(ago(59), ago(days_ago)))


def part_loaded(days_ago, days=1):
    """Half of the stores lack a hundredth of their newest days."""
    frame = until(days_ago)
    return frame.assign(y=frame["y"] * np.where((frame["store"] < 4) & (frame["day"] > ago(days_ago + days)), 0.99, 1))


class Nights:
    """Tonight's input, which ends at END, and the runs published before it."""

    def __init__(self, folder):
        self.folder = folder
        self.history = until(0)
        self.config = config_for(output=str(folder))
        self.manifests = []

    def publish(self, days_ago, error, version=1, read=None):
        """A forecast that is too high by `error` (one number, or one for each store), with an interval of ±10."""
        panel, survey = ingest_frame(until(days_ago) if read is None else read, self.config.scope)
        live = monitor(self.config, survey, panel, self.manifests)
        days = pd.date_range(ago(days_ago - 1), periods=HORIZON)
        table = sales(days).assign(target="y", step=np.tile(np.arange(1, HORIZON + 1), STORES))
        forecast = table.pop("y") + np.broadcast_to(error, STORES).repeat(HORIZON)
        table = table.assign(forecast=forecast, q10=forecast - 10, q50=forecast, q90=forecast + 10, mean=forecast + 1)
        run_id = f"run-{len(self.manifests)}"
        folder = self.folder / "runs" / run_id
        (folder / "forecast").mkdir(parents=True)
        table.sample(frac=1, random_state=0).to_parquet(folder / "forecast" / "part-0.parquet", index=False)
        save_actuals(str(folder), panel, ["y"], 28)
        self.manifests.append(
            {
                "run_id": run_id,
                "origin": survey.origin_label,
                "origin_step": survey.origin,
                "model_version": version,
                "rows": {"forecast": len(table)},
                "config": {"horizon": HORIZON, "quantiles": [0.1, 0.5, 0.9]},
                "live": live.scores if live else {},
                "live_corrected": live.corrected if live else {},
                "settled_through": live.settled_through if live else None,
            }
        )
        return live

    def live(self):
        panel, survey = ingest_frame(self.history, self.config.scope)
        return monitor(self.config, survey, panel, self.manifests)


@pytest.fixture
def nights(tmp_path):
    return Nights(tmp_path)


def test_scores_are_those_of_the_forecast_against_what_has_arrived(nights):
    nights.publish(days_ago=3, error=[14, 14, -7, -7, 0, 0, 0, 0])
    scores = nights.live().scores
    arrived = nights.history.groupby("store").tail(3)["y"]
    assert scores["points"] == 3 * STORES
    assert scores["mae"] == pytest.approx(42 / 8)
    assert scores["mase"] == pytest.approx(42 / 8 / WEEKLY_CHANGE)
    assert scores["bias"] == pytest.approx(14 / 8)
    assert scores["coverage"] == pytest.approx(6 / 8)
    assert scores["total_bias"] == pytest.approx((14 / 8 + 1) / arrived.mean())


def test_a_day_that_stays_as_it_is_is_news_on_one_night_only_against_every_forecast_of_it(nights):
    nights.publish(days_ago=20, error=500)
    nights.publish(days_ago=5, error=4)
    nights.publish(days_ago=2, error=2)
    live = nights.live()
    assert live.news.groupby("step")["error"].agg(list).to_dict() == {
        1: [2] * STORES,
        2: [2] * STORES,
        4: [4] * STORES,
        5: [4] * STORES,
    }
    assert live.corrected == {}


def test_missing_values_and_stores_that_have_gone_are_not_scored(nights):
    nights.publish(days_ago=2, error=[100, 1, 1, 1, 1, 1, 1, 1])
    nights.history = nights.history.query("store != 0 and not (store == 1 and day == @END)")
    scores = nights.live().scores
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
    nights.publish(days_ago=4, error=2 * WEEKLY_CHANGE)
    nights.publish(days_ago=1, error=0)
    by_step = [backtest_error] * 3 + [50] * 4
    assert nights.live().drift(1, by_step) == pytest.approx(drift)


def test_drift_needs_twenty_values_from_the_champion_itself(nights):
    nights.publish(days_ago=5, error=100, version=1)
    nights.publish(days_ago=4, error=0, version=2)
    nights.publish(days_ago=1, error=0, version=2)
    assert nights.live().drift(1, [1] * HORIZON) == pytest.approx(100 / WEEKLY_CHANGE)
    assert nights.live().drift(2, [1] * HORIZON) is None
    nights.history = nights.history.query("store < 6")
    assert nights.live().drift(1, [1] * HORIZON) is None


def test_a_part_loaded_night_is_corrected_later_and_is_never_drift(nights):
    nights.publish(days_ago=8, error=1)
    wrong = nights.publish(days_ago=4, error=1, read=part_loaded(4, days=2))
    assert wrong.scores["mae"] > 7
    later = [nights.publish(days_ago=3, error=1), nights.publish(days_ago=2, error=1)]
    assert [live.drift(1, [0.2] * HORIZON) for live in (wrong, *later)] == [None] * 3
    assert [list(live.corrected) for live in later] == [["2024-03-06"], []]
    scores = scores_by_night(nights.manifests)["2024-03-06"]
    assert (scores["mae"], scores["points"]) == (1, 4 * STORES)


@pytest.mark.parametrize(("error", "has_drifted"), [(9, False), (90, True)])
def test_an_error_that_part_loaded_input_explains_is_no_drift(nights, error, has_drifted):
    nights.publish(days_ago=5, error=[error] * 4 + [0] * 4, read=part_loaded(5))
    nights.publish(days_ago=1, error=0)
    assert bool(nights.live().drift(1, [0.3] * HORIZON)) == has_drifted


def test_a_late_store_is_scored_when_it_arrives_and_in_the_nights_that_it_missed(nights):
    errors = [90, *[2] * 7]
    nights.publish(days_ago=5, error=errors)
    for days in (4, 3, 2):
        live = nights.publish(days, errors, read=until(days).query("store != 0 or day <= '2024-03-05'"))
        assert live.scores["mae"] == 2
    live = nights.live()
    assert {night: scores["mae"] for night, scores in live.corrected.items()} == {
        f"2024-03-0{day}": 13 for day in (6, 7, 8)
    }
    assert live.outliers["store"].to_pylist() == [0] * 5


@pytest.mark.parametrize("days", [0, 1, 3])
def test_values_settle_once_and_only_at_an_age_at_which_they_have_stopped_changing(nights, days):
    by_night = [nights.publish(days_ago, error=1, read=part_loaded(days_ago, days)) for days_ago in range(12, -1, -1)]
    assert by_night[-1].survey.origin - by_night[-1].settled_through == days + 1
    settled = pd.concat(live.settled for live in by_night[4:])
    assert settled["error"].unique().tolist() == [1]
    assert not settled.duplicated(["series", "origin", "step"]).any()
    assert settled["at"].nunique() == np.ptp(settled["at"]) + 1 >= 7


def test_one_old_correction_is_scored_and_unsettles_nothing(nights):
    nights.publish(days_ago=10, error=0)
    nights.publish(days_ago=8, error=0)
    nights.publish(days_ago=1, error=0)
    nights.history.loc[nights.history["day"] == ago(9), "y"] += 20
    live = nights.live()
    assert (live.corrected["2024-03-02"]["mae"], live.settled_through) == (10, live.survey.origin - 1)


def test_forecasts_from_a_history_that_has_been_restated_are_not_scored(nights):
    nights.publish(days_ago=5, error=1)
    nights.publish(days_ago=1, error=1)
    nights.history.loc[nights.history["store"] >= 6, "y"] *= 12
    live = nights.live()
    assert (live.scores["mae"], live.scores["outliers"], live.corrected) == (1, 0, {})
    assert (len(live.settled), live.drift(1, [0.2] * HORIZON), max(live.restated.values())) == (24, None, 0.25)


def test_the_runs_of_a_release_that_kept_no_values_are_scored_once(nights):
    nights.publish(days_ago=4, error=1)
    nights.publish(days_ago=2, error=3)
    for manifest in nights.manifests:
        del manifest["settled_through"], manifest["live_corrected"]
        (nights.folder / "runs" / manifest["run_id"] / "actuals.npz").unlink()
    live = nights.live()
    assert (live.scores["mae"], len(live.settled), live.corrected) == (2, 0, {})
    stored = [json.loads(path.read_text()) for path in Path(__file__).parents[2].glob("formats/1/**/manifest.json")]
    assert list(scores_by_night(stored).values()) == [{}]


def test_stored_values_still_open():
    panel, _ = ingest_frame(until(0), config_for().scope)
    revision = revision_since(str(Path(__file__).parent / "formats" / "1"), 2, panel, ["y"], np.ones((STORES, 1)))
    assert revision.is_changed.sum(axis=0).ravel().tolist() == [4, 0, 0]
