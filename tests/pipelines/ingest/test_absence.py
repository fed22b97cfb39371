import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.core.data_config import Scope
from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.pipelines.ingest.inputs import configure, counts, daily, init_and_load, load, values


def steady(series="a", days=200, **keys):
    return daily(series, days, level=100, **keys)


def sold(share=0.45, least=1, series=10, **keys):
    """As a GROUP BY gives it, without the steps that had no sale."""
    frame = pd.concat([daily(f"s{number}", 400, **keys) for number in range(series)], ignore_index=True)
    random = np.random.default_rng(0)
    return frame.assign(y=random.integers(least, least + 5, len(frame)))[random.random(len(frame)) < share]


@pytest.mark.parametrize(
    "frame",
    [
        sold(),
        sold(0.85),
        sold(0.1),
        sold(least=40),
        sold(freq="h", tz="Europe/Berlin"),
        sold(freq="MS", series=1),
        sold().assign(y=lambda rows: (4.99 * rows["y"]).round(2)),
        sold().assign(y=lambda rows: np.random.default_rng(0).gamma(2, 15, len(rows)).round(2)),
        pd.concat([sold(series=1), *(steady(str(number)) for number in range(30))]),
    ],
    ids=["units", "few gaps", "rare", "large", "hours", "months", "takings", "mixed baskets", "one slow mover"],
)
def test_counts_that_are_never_zero_and_often_absent_need_the_key(frame):
    with pytest.raises(InputError, match=r"`y` is hardly ever 0.*absent: zero.*absent: missing"):
        load(frame)
    assert load(frame, absent="missing")[1].repairs["zero_filled"] == 0
    assert load(frame, absent="zero")[1].repairs["zero_filled"] > 0


@pytest.mark.parametrize(
    "frame",
    [
        sold(least=0),
        sold(0.97),
        sold(0.85, least=40),
        sold().assign(y=lambda rows: 20 + np.sin(rows.index)),
        sold().assign(y=lambda rows: np.random.default_rng(0).normal(0.1, 1, len(rows))),
        sold(1).query("time.dt.day_of_week < 6"),
        sold(1, freq="h", end="2024-04-07", tz="Europe/Berlin").query("9 <= time.dt.hour < 13"),
        sold(1).query("time.dt.month not in (6, 7, 8, 9)"),
        pd.concat([sold(least=40, series=1), *(steady(str(number)) for number in range(40))]),
    ],
    ids=[
        "zeros",
        "a few gaps",
        "large",
        "measures",
        "net",
        "sundays",
        "opening hours",
        "one closure",
        "one large store",
    ],
)
def test_other_absent_rows_are_missing(frame):
    repairs = load(frame)[1].repairs
    assert repairs["missing"] > repairs["zero_filled"] == 0


def test_the_other_tasks_take_absent_rows_as_missing():
    assert ingest_frame(sold(), Scope(configure().data))[1].repairs["missing"] > 0


@pytest.mark.parametrize(
    ("target", "least", "absent"), [("y", 1, "zero"), ("sales", 40, "zero"), ("pulse", 60, "missing")]
)
def test_init_says_what_an_absent_row_means(tmp_path, target, least, absent):
    sold(least=least).rename(columns={"y": target}).to_csv(tmp_path / "in.csv", index=False)
    data, said, _, _ = init_and_load(tmp_path / "in.csv")
    assert (data.absent, data.frequency) == (absent, "D")
    assert f"absent: {absent}" in said


@pytest.mark.parametrize(("frequency", "late"), [("D", 1), ("D", 20), ("h", 30), ("W-MON", 2), ("MS", 1)])
def test_the_late_rows_of_a_steady_series_are_missing_and_no_zeros(frequency, late):
    panel, _ = load(steady(freq=frequency), steady("late", freq=frequency)[:-late], absent="zero")
    assert values(panel)["late"][-late:] == [None] * late
    assert counts(panel, "missing") == {"a": 0, "late": late}


def test_a_store_is_late_only_on_days_that_it_opens():
    shop = steady("shop").query("time.dt.day_of_week < 5")
    assert values(load(steady(), shop, absent="zero")[0])["shop"][-2:] == [0, 0]
    assert values(load(steady(), shop[:-1], absent="zero")[0])["shop"][-3:] == [None] * 3


def test_a_plan_does_not_hide_that_a_store_is_late():
    plan = daily("late", 4, "2024-03-14").assign(y=np.nan)
    frames = [frame.assign(promo=0) for frame in (steady(), steady("late")[:-3], plan)]
    assert counts(load(*frames, absent="zero", future="promo")[0], "missing")["late"] == 3


def test_slow_movers_and_an_item_that_stopped_long_ago_have_zeros():
    _, survey = load(steady(), steady("stopped", end="2024-02-01"), sold(0.3, series=200), absent="zero")
    assert survey.repairs["missing"] == 0


def test_a_week_that_a_late_store_has_half_reported_is_missing():
    panel, _ = load(steady(), steady("late")[:-3], frequency="W", aggregate="sum", absent="zero")
    assert values(panel)["late"][-1] is None
    assert values(panel)["a"][-1] > 0
