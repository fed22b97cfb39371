"""A step that the plan lacks is forecast as a usual one, and costs the other steps nothing."""

import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.inputs.plans import completed
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.panels import config_for
from tests.pipelines.forecast.test_situations import DAYS, long, noisy, usual

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FUTURE = ["promo", "price"]


@pytest.fixture(scope="module")
def planned():
    promo = np.random.default_rng(0).random((8, len(DAYS))) < 0.15
    promo[:, -42:] = np.arange(42) == 38
    frame = long(noisy(usual(DAYS) * (1 + promo), 0.2), DAYS, promo=promo * 1, price=2.0)
    frame["y"] = frame["y"].where(frame["day"] < DAYS[-7])
    return frame, fit_frame(frame, config_for(models=["trees", "smoothing"], data={"future": FUTURE})).forecaster


@pytest.mark.parametrize("gaps", [[-1], [-6], [-3, -2, -1]], ids=str)
@pytest.mark.parametrize("has_rows", [False, True], ids=["no rows", "no price"])
def test_a_plan_with_a_gap_gives_the_forecast_of_one_with_usual_days_there_and_is_named(planned, gaps, has_rows):
    frame, forecaster = planned
    is_gap = frame["day"].isin(DAYS[gaps])
    short = frame.assign(price=frame["price"].mask(is_gap)) if has_rows else frame[~is_gap]
    pd.testing.assert_frame_equal(predict_frame(forecaster, short), predict_frame(forecaster, frame))
    with pytest.warns(UserWarning, match="Known-future values are missing over the horizon for store="):
        series = predict_frame(forecaster, short, "series")
    assert set(series["reason"]) == {"known-future values are missing for some steps"}


def test_a_new_series_whose_plan_is_a_day_short_is_still_forecast(planned):
    frame, forecaster = planned
    new = frame[(frame["store"] == 0) & frame["y"].isna()].assign(store=99).iloc[:-1]
    assert len(predict_frame(forecaster, pd.concat([frame, new])).query("store == 99")) == 7


def test_what_stands_in_is_usual_for_that_time_of_the_week_by_the_local_clock():
    times = pd.date_range("2024-02-01", "2024-03-30 23:00", freq="h", tz="Europe/Berlin")
    is_open = (times.hour >= 9) & (times.day_of_week < 6)
    markdown = np.where(times.day == 25, 5, np.nan)
    frame = long(np.ones((2, len(times))), times, is_open=is_open * 1, markdown=markdown)
    panel, survey = ingest_frame(frame, config_for(horizon=47, data={"future": ["is_open", "markdown"]}).scope)
    whole = completed(panel, 0, 47, survey.calendar)
    plan = whole.gather(whole.covariates, np.arange(2), whole.origin + 1, 47)
    assert (plan[..., 0] == (np.arange(47) >= 23 + 9)).all()  # Sunday has 23 hours
    assert np.isnan(plan[..., 1]).all()
