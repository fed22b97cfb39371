import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.core.config_file import load_config
from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.starter.init import write_config
from tests.pipelines.ingest.inputs import daily, init_and_load, load_config_files, values


def guess(folder, frame, name="in.csv", **options):
    frame.to_csv(folder / name, index=False, **options) if name.endswith("csv") else frame.to_parquet(folder / name)
    said = write_config(str(folder / name), folder / "nightcast.yaml")
    return load_config(ForecastConfig, folder / "nightcast.yaml"), said


def shops():
    parts = [daily(0, 80).assign(region=region, branch=branch) for region in ("N", "S") for branch in (1, 2, 3)]
    frame = pd.concat(parts, ignore_index=True).drop(columns=["id", "y"])
    random = np.random.default_rng(0)
    return frame.assign(
        sales=random.gamma(2, 100, 480).round(2),
        visits=random.integers(0, 5000, 480),
        promo=random.integers(0, 2, 480),
        month=frame["time"].dt.month,
        area=frame["branch"] * 10.5,
    )


@pytest.mark.parametrize("name", ["in.csv", "in.parquet"])
def test_ids_time_targets_and_frequency_are_guessed_and_run(tmp_path, name):
    config, said = guess(tmp_path, shops(), name)
    data = config.data
    assert (data.id, data.time, data.targets) == (["region", "branch"], ["time"], ["sales", "visits"])
    assert (data.frequency, config.horizon) == ("D", 14)
    assert "not used: promo, month, area" in said
    assert load_config_files(config)[1].series == 6


def test_two_time_columns_and_a_marker_are_found_in_a_european_csv(tmp_path):
    time = pd.date_range("2024-03-10", periods=200, freq="h")
    level = np.where(np.arange(200) % 30 == 0, -200, np.arange(200) / 4)
    frame = pd.DataFrame({"Date": time.strftime("%d/%m/%Y"), "Time": time.strftime("%H.%M.%S"), "CO(GT)": level})
    config, _ = guess(tmp_path, frame, sep=";", decimal=",")
    assert (config.data.id, config.data.time, config.horizon) == ([], ["Date", "Time"], 24)
    assert load_config_files(config)[1].repairs["invalid"] == 7


def test_a_date_in_parts_is_found(tmp_path):
    time = pd.date_range("2024-03-10", periods=200, freq="h")
    parts = {part: getattr(time, part) for part in ("year", "month", "day", "hour")}
    config, _ = guess(tmp_path, pd.DataFrame({"No": range(200), **parts, "pm": np.arange(200) % 17}))
    assert (config.data.time, config.data.targets, config.data.frequency) == (list(parts), ["pm"], "h")


def test_awkward_column_names_stay_text(tmp_path):
    awkward = ["0", "007", "no", "1e3", "2024-01-01", "a: b", "% x", "null", "größe"]
    frame = daily().drop(columns=["id", "y"]).assign(**{name: np.arange(40) * 1.5 for name in awkward})
    assert guess(tmp_path, frame)[0].data.targets == awkward


def test_series_that_end_years_apart_get_their_own_origins(tmp_path):
    config, _ = guess(tmp_path, pd.concat(daily(f"m{year}", end=f"{year}-01-01") for year in (2015, 2018, 2020)))
    assert (config.data.id, config.origin) == (["id"], "per_series")


def test_columns_filled_beyond_the_target_are_known_ahead(tmp_path):
    frame = daily(days=100).assign(price=np.arange(100) / 3).rename(columns={"y": "sales"})
    frame.loc[95:, "sales"] = np.nan
    config, _ = guess(tmp_path, frame)
    assert (config.data.targets, config.data.future, config.horizon) == (["sales"], ["price"], 5)


def test_the_one_edit_that_is_left_is_spelled_out(tmp_path):
    _, said = guess(tmp_path, daily(days=10), date_format="%d/%m/%Y")
    assert "data.date_order" in said
    assert (
        load_config_files(load_config(ForecastConfig, tmp_path / "nightcast.yaml", ["data.date_order=dmy"]))[1].rows
        == 10
    )


def test_an_existing_config_is_never_overwritten(tmp_path):
    (tmp_path / "nightcast.yaml").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        guess(tmp_path, daily())
    assert (tmp_path / "nightcast.yaml").read_text() == "mine"


def test_data_without_times_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"No column looks like dates or times\. Found: id, y"):
        guess(tmp_path, daily().drop(columns="time"))


def test_a_file_without_a_header_is_refused(tmp_path):
    with pytest.raises(InputError, match="Add a header"):
        guess(tmp_path, daily(), header=False)


@pytest.mark.parametrize("name", ["in.csv", "in.parquet"])
@pytest.mark.parametrize("marker", [-999999, -9999.9, -32768])
def test_row_numbers_are_no_target_and_a_marker_is_no_value(tmp_path, name, marker):
    frame = pd.concat([daily(series, 70) for series in "abc"], ignore_index=True).sample(frac=1, random_state=0)
    frame["sales"] = (frame.pop("y") % 7).mask(frame["time"].dt.day == 5, marker)
    (frame.to_csv if name.endswith("csv") else frame.to_parquet)(tmp_path / name)
    data, _, panel, survey = init_and_load(tmp_path / name)
    assert (data.id, data.targets, survey.repairs["invalid"]) == (["id"], ["sales"], 9)
    assert np.nanmin(panel.targets) == 0


@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize("unit", ["s", "D"])
def test_a_log_of_orders_is_summed_by_product_and_day(tmp_path, unit, numbered):
    random = np.random.default_rng(0)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.sort(random.integers(0, 90 * 86400, 3000)), "s")
    log = pd.DataFrame({"OrderID": range(5000, 8000), "OrderDate": times.floor(unit)}).assign(
        CustomerID=random.integers(100, 900, 3000),
        Product=random.choice(list("abcde"), 3000),
        Country=random.choice(["DE", "FR"], 3000),
        Quantity=random.integers(1, 9, 3000),
        UnitPrice=random.uniform(1, 9, 3000).round(2),
    )
    log.drop(columns=[] if numbered else "OrderID").to_csv(tmp_path / "in.csv", index=False)
    data, said, panel, _ = init_and_load(tmp_path / "in.csv")
    assert (data.id, data.targets, data.frequency) == (["Product"], ["Quantity"], "D")
    assert (data.aggregate, data.absent) == ("sum", "zero")
    assert {name: sum(row) for name, row in values(panel).items()} == log.groupby("Product")["Quantity"].sum().to_dict()
    assert "Also considered for `data.id`: Country (2 series)" in said


def test_readings_with_jitter_are_averaged(tmp_path):
    frame = daily(days=200, freq="h")
    frame["time"] += pd.to_timedelta(np.random.default_rng(0).integers(-90, 90, 200), "s")
    frame.to_parquet(tmp_path / "in.parquet")
    data, _, panel, _ = init_and_load(tmp_path / "in.parquet")
    assert (data.frequency, data.aggregate, panel.targets[:, 0].tolist()) == ("h", "mean", list(range(200)))


def test_configs_in_one_folder_have_their_own_name_and_output(tmp_path):
    daily().to_csv(tmp_path / "in.csv", index=False)
    files = [
        "nightcast.yaml",
        "nightcast.yml",
        "north.yaml",
        "north.yml",
        "a b.yaml",
        "a&b.yaml",
        "2024.yaml",
        "$.yaml",
    ]
    for file in files:
        write_config(str(tmp_path / "in.csv"), tmp_path / file)
    configs = [load_config(ForecastConfig, tmp_path / file) for file in files]
    assert len({config.name for config in configs}) == len({config.output for config in configs}) == len(files)
    assert (configs[0].name, configs[0].output) == ("nightcast", str(tmp_path / "forecasts"))
    assert (configs[2].name, configs[2].output) == ("north", str(tmp_path / "forecasts-north"))
