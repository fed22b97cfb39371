import numpy as np
import pandas as pd
import pytest

from tests.pipelines.ingest.inputs import counting, counts, load, values


def ones(times, series="a"):
    return counting(times, series).assign(y=1.0)


@pytest.mark.parametrize("frequency", ["MS", "ME"])
@pytest.mark.parametrize(
    ("start", "end", "spacing", "masked"),
    [
        ("2023-01-01", "2024-06-04", "D", [False, True]),
        ("2023-01-02", "2024-06-29", "D", [True, True]),
        ("2023-01-01", "2024-06-30", "D", [False, False]),
        ("2023-01-02", "2024-06-28", "B", [False, False]),
        ("2023-01-02", "2024-05-30", "B", [False, True]),
        ("2023-01-01", "2024-06-24", "W-MON", [False, False]),
        ("2023-01-09", "2024-06-17", "W-MON", [True, True]),
        ("2024-02-01", "2024-06-04", "3min", [False, True]),
    ],
)
def test_a_month_that_is_covered_in_part_is_masked(start, end, spacing, masked, frequency):
    panel, survey = load(ones(pd.date_range(start, end, freq=spacing)), frequency=frequency, aggregate="sum")
    assert np.isnan(panel.targets[[0, -1], 0]).tolist() == masked
    assert survey.repairs["incomplete"] == survey.repairs["missing"] == len(survey.warnings) == sum(masked)
    assert survey.origin_time[:7] == end[:7]


def test_a_busy_shops_day_is_whole_at_closing_time():
    times = pd.date_range("2024-03-01", "2024-03-06", freq="2s")
    times = times[(times.hour >= 9) & (times.hour < 18)]
    assert values(load(ones(times), frequency="D", aggregate="sum")[0])["a"] == [16200] * 5
    assert values(load(ones(times[:-3600]), frequency="D", aggregate="sum")[0])["a"] == [16200] * 4 + [None]


def test_a_series_that_starts_or_ends_within_a_month_is_judged_on_its_own():
    whole, part = pd.date_range("2024-01-01", "2024-06-30"), pd.date_range("2024-02-20", "2024-06-10")
    panel, _ = load(ones(whole), ones(part, "part"), ones(part[::9], "rare"), frequency="MS", aggregate="sum")
    assert values(panel)["part"] == [None, 31, 30, 31, None]
    assert counts(panel, "incomplete") == {"a": 0, "part": 2, "rare": 0}


def test_no_row_in_an_incomplete_bin_is_not_zero():
    days = pd.date_range("2024-01-01", "2024-04-04")
    panel, _ = load(ones(days), ones(days[:1], "rare"), frequency="MS", aggregate="sum", absent="zero")
    assert values(panel)["rare"] == [1, 0, 0, None]
