"""What `init` makes of columns that are neither an id nor a target, though they look like one."""

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.pipelines.ingest.inputs import daily, init_and_load, load_files, values

HOURS = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
MONTHS = pd.date_range("2010-01-01", periods=120, freq="MS")


def init(folder, frame):
    frame.to_csv(folder / "in.csv", index=False)
    return init_and_load(folder / "in.csv")


def road(share_twice, seed=0):
    """Each kind of weather lasts some hours. An hour with a second kind has a second row."""
    random = np.random.default_rng(seed)
    sky = np.repeat(random.choice(["Clear", "Clouds", "Rain", "Snow"], len(HOURS) // 6), 6)
    frame = pd.DataFrame({"date_time": HOURS, "weather_main": sky, "temp": random.normal(280, 5, len(HOURS)).round(2)})
    frame["traffic_volume"] = random.integers(200, 7000, len(HOURS))
    twice = frame.sample(frac=share_twice, random_state=seed).assign(weather_main="Mist")
    thrice = twice[::3].assign(weather_main="Fog")
    return frame, pd.concat([frame, twice, thrice]).sort_values("date_time")


@pytest.mark.parametrize("share_twice", [0.03, 0.15, 0.6])
def test_a_label_that_changes_is_no_id_and_its_rows_are_not_summed(tmp_path, share_twice):
    once, frame = road(share_twice)
    data, said, panel, survey = init(tmp_path, frame)
    assert (data.id, data.targets, data.aggregate) == ([], ["traffic_volume"], None)
    assert values(panel) == {None: once["traffic_volume"].tolist()}
    assert survey.repairs["duplicates"] == len(frame) - len(once)
    assert "differ in weather_main" in said


def test_a_label_that_changes_is_dropped_from_beside_a_true_id(tmp_path):
    roads = [road(0.1, seed)[1].assign(road=name) for seed, name in enumerate(["A1", "A2", "A3"])]
    assert init(tmp_path, pd.concat(roads))[0].id == ["road"]


def test_series_with_equal_numbers_or_with_many_gaps_keep_their_id(tmp_path):
    twins = pd.concat([daily("a"), daily("b")]).rename(columns={"id": "kind"})
    assert init(tmp_path, twins)[0].id == ["kind"]
    (tmp_path / "nightcast.yaml").unlink()
    sparse = pd.concat([daily("a", 200), daily("b", 200, level=5)]).sample(frac=0.6, random_state=0)
    assert init(tmp_path, sparse.rename(columns={"id": "kind"}))[0].id == ["kind"]


@pytest.mark.parametrize("time", [{"year": MONTHS.year, "month": MONTHS.month}, {"date": MONTHS}])
def test_a_decimal_year_is_no_target_and_each_small_marker_is_no_value(tmp_path, time):
    early = np.arange(120) < 30
    frame = pd.DataFrame(time).assign(
        decimal=(MONTHS.year + (MONTHS.month - 0.5) / 12).round(4),
        average=1990 + np.arange(120) / 4,  # methane passes through the numbers of the years
        ndays=np.where(early, -1, 20 + np.arange(120) % 11),
        sdev=np.where(early, -9.99, np.arange(120) % 7 / 10),
        unc=np.where(early, -0.99, np.arange(120) % 5 / 10),
    )
    data, _, panel, survey = init(tmp_path, frame)
    assert data.targets == ["average", "ndays", "sdev", "unc"]
    assert data.missing == ["-9.99", "-1", "-0.99"]
    assert (survey.repairs["invalid"], np.nanmin(panel.targets)) == (90, 0)


@pytest.mark.parametrize("cycle", [[0, 0, 1, 2, 0, 1, 5, -1], [-3, -2, -1, 0, 4, 9, -1, -1], [-9.99, -4.5, 3, 8] * 2])
def test_returns_and_frost_are_no_markers(tmp_path, cycle):
    data, _, panel, _ = init(tmp_path, daily().assign(y=cycle * 5))
    assert not data.missing
    assert values(panel)["a"] == pytest.approx(cycle * 5)


def test_a_marker_that_is_a_true_value_in_another_column_is_only_mentioned(tmp_path):
    frame = daily().drop(columns="y").assign(depth=[-1, 20, 30, 40] * 10, balance=np.arange(40) - 20)
    data, said, _, _ = init(tmp_path, frame)
    assert not data.missing
    assert (
        "If -1 in `depth` stands for no value, add it to `data.missing`. That would also mask it in `balance`" in said
    )


def rentals(measure):
    random = np.random.default_rng(0)
    columns = {
        "Date": HOURS.strftime("%d/%m/%Y"),
        measure: random.integers(0, 3000, len(HOURS)),
        "Hour": HOURS.hour,
        "Temperature(°C)": random.normal(5, 8, len(HOURS)).round(1),
        "Wind speed (m/s)": random.gamma(2, 1, len(HOURS)).round(1),
        "Holiday": np.where(HOURS.day == 6, "Holiday", "No Holiday"),
        "Functioning Day": np.where(HOURS.day == 20, "No", "Yes"),
    }
    return pd.DataFrame(columns)


def test_weather_and_flags_are_named_as_covariates_in_lines_that_work(tmp_path):
    data, said, _, _ = init(tmp_path, rentals("Rented Bike Count"))
    assert data.targets == ["Rented Bike Count"]
    advice = yaml.safe_load("\n".join(said.partition("under `data`:\n")[2].splitlines()[:2]))
    assert advice == {"past": ["Temperature(°C)", "Wind speed (m/s)"], "future": ["Holiday", "Functioning Day"]}
    panel, _ = load_files(tmp_path / "in.csv", id=[], time=data.time, targets=data.targets, **advice)
    assert panel.covariates.shape == (len(HOURS), 4)


def test_sales_that_are_named_after_the_weather_are_a_target(tmp_path):
    frame = daily().rename(columns={"y": "hat_sales"}).assign(rain_coat_sales=np.arange(40) % 9)
    assert init(tmp_path, frame)[0].targets == ["hat_sales", "rain_coat_sales"]


def test_weather_stays_a_target_beside_a_measure_of_unknown_kind(tmp_path):
    data, said, _, _ = init(tmp_path, rentals("Ozone"))
    assert data.targets == ["Ozone", "Temperature(°C)", "Wind speed (m/s)"]
    assert "move them from `targets`" in said
