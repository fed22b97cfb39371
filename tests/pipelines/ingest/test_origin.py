import numpy as np
import pandas as pd
import pytest

from tests.pipelines.ingest.inputs import counting, counts, daily, load, statuses, values

SUMS = {"frequency": "D", "aggregate": "sum", "absent": "zero"}


def stores(count, prefix="s", **keys):
    return pd.concat(daily(f"{prefix}{number}", **keys) for number in range(count))


def orders(a_day, end="2024-03-10", seed=0, unit="D"):
    random = np.random.default_rng(seed)
    lines = 100 * a_day
    times = pd.Timestamp(end) + pd.to_timedelta(random.integers(-99 * 86400, 86400, lines), "s")
    return pd.DataFrame({"id": random.integers(0, 500, lines).astype(str), "time": times.floor(unit), "y": 1.0})


def origin_of(*frames, **keys):
    return load(*frames, **keys)[1].origin_label


@pytest.mark.parametrize("frequency", ["15min", "h", "D", "B", "W-FRI", "MS"])
@pytest.mark.parametrize(("count", "ahead"), [(4, 1), (30, 3)])
def test_a_series_that_runs_ahead_does_not_move_the_origin(frequency, count, ahead):
    times = pd.date_range("2020-01-01", periods=40 + ahead, freq=frequency)
    panel, survey = load(*(counting(times[:40], str(number)) for number in range(1, count)), counting(times, "0"))
    assert survey.calendar.timestamp(survey.origin) == times[39]
    assert values(panel)["0"] == list(range(40))
    assert (counts(panel, "set_aside")["0"], survey.early_series) == (ahead, 1)
    assert "--as-of" in survey.warnings[0]


def test_an_early_row_keeps_its_known_future_values():
    frame = stores(6, end="2024-03-14").assign(promo=1.0)
    is_early = (frame["id"] == "s0") & (frame["time"] == "2024-03-11")
    frame["y"] = frame["y"].where((frame["time"] <= "2024-03-10") | is_early)
    panel, survey = load(frame, future="promo")
    assert survey.origin_label == "2024-03-10"
    assert set(statuses(panel, survey, future="promo").values()) == {"ok"}


def test_a_third_of_the_series_or_as_of_moves_the_origin():
    assert origin_of(stores(8), stores(4, "prompt", days=43, end="2024-03-13")) == "2024-03-13"
    assert origin_of(stores(8), daily(end="2024-03-13"), as_of="2024-03-13") == "2024-03-13"


def test_a_sunday_on_which_few_stores_open_is_whole():
    frame = stores(20, days=60)
    frame = frame[(frame["time"].dt.day_of_week < 6) | (frame["id"] == "s0")]
    assert origin_of(frame) == "2024-03-10"
    assert origin_of(frame, daily("s1", 1, "2024-03-11")) == "2024-03-10"


@pytest.mark.parametrize("ended", ["2024-02-05", "2023-06-01"])
def test_series_that_ended_long_ago_have_no_say(ended):
    frames = stores(40, "old", days=100, end=ended), stores(5, days=400)
    assert origin_of(*frames) == "2024-03-10"
    assert origin_of(*frames, daily("s0", 1, "2024-03-11")) == "2024-03-10"


@pytest.mark.parametrize("a_day", [1, 4, 8, 30])
def test_a_sparse_log_ends_with_its_last_order(a_day):
    for seed in range(10):
        log = orders(a_day, seed=seed)
        assert origin_of(log, **SUMS) == str(log["time"].max().date())


@pytest.mark.parametrize(("a_day", "unit", "early"), [(8, "D", "13"), (30, "D", "11"), (3000, "s", "11 00:05")])
def test_an_order_dated_ahead_does_not_move_the_origin_of_a_log(a_day, unit, early):
    ahead = counting([pd.Timestamp(f"2024-03-{early}")], "7", 1)
    _, survey = load(orders(a_day, unit=unit), ahead, **SUMS)
    assert (survey.origin_label, survey.repairs["incomplete"]) == ("2024-03-10", 0)
