import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.forecast.inputs.config import Adjustments
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.pipelines.ingest.inputs import configure, counting, daily, load, values


def periods(frequency, label="start_time", later=0):
    """Up to today's period, or so many `later`."""
    spans = pd.period_range(end=pd.Period.now(frequency) + later, periods=30)
    return counting(getattr(spans, label).normalize(), level=100)


@pytest.mark.parametrize("frequency", ["W", "M", "Q", "Y"])
@pytest.mark.parametrize("label", ["start_time", "end_time"])
def test_only_the_period_that_today_lies_in_is_masked(frequency, label):
    frame = periods(frequency, label)
    frame.loc[29, "y"] = 40
    panel, survey = load(frame)
    assert values(panel)["a"][-2:] == [128, None]
    assert survey.repairs["incomplete"] == 1
    assert "has not ended" in survey.warnings[0]
    for later in (-1, 3):
        assert load(periods(frequency, label, later))[1].repairs["incomplete"] == 0


def test_no_row_yet_in_the_month_under_way_is_no_zero():
    panel, _ = load(periods("M"), periods("M")[:-5:3].assign(id="slow"), absent="zero")
    assert values(panel)["slow"][-2:] == [0, None]


def test_a_level_or_a_final_value_is_kept():
    assert load(periods("M"), frequency="MS", aggregate="last")[1].repairs["incomplete"] == 0
    config = configure().model_copy(update={"adjustments": Adjustments(last_step=False)})
    assert ingest_frame(periods("M"), config.scope)[1].repairs["incomplete"] == 0


@pytest.mark.parametrize(("as_of", "masked"), [("2024-02-01", 0), ("2024-02-12", 1), ("2024-02-29", 0)])
def test_a_backfill_does_not_see_the_month_that_was_under_way(as_of, masked):
    _, survey = load(daily(freq="MS"), as_of=as_of)
    assert (survey.origin_label, survey.repairs["incomplete"]) == ("2024-02-01", masked)


@pytest.mark.parametrize(("last", "masked"), [(97, 0), (45, 1)])
def test_its_amount_tells_whether_a_sunday_begins_or_ends_the_last_week(last, masked):
    frame = daily(freq="W-SUN").assign(y=np.r_[np.full(39, 100), last])
    assert load(frame, as_of="2024-03-12")[1].repairs["incomplete"] == masked
