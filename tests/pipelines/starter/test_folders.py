"""`init` on a folder of several tables, and on a folder of parts of one."""

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.pipelines.ingest.inputs import daily, init_and_load, names

DAYS = pd.date_range(end="2024-03-20", periods=110)
SALES = pd.concat([daily(store, 100, level=10 * n) for n, store in enumerate("abcd")]).rename(
    columns={"id": "store", "time": "date", "y": "sales"}
)
CALENDAR = pd.DataFrame({"date": DAYS, "weekday": DAYS.day_name(), "open": DAYS.day != 12})
STORES = pd.DataFrame({"store": list("abcd"), "name": list("WXYZ"), "region": list("NNSS"), "area": [9.5, 7, 8, 3]})


def init(folder, tables):
    for name, frame in tables.items():
        path = folder / "in" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        (frame.to_csv if name.endswith("csv") else frame.to_parquet)(path, index=False)
    _, said, panel, survey = init_and_load(folder / "in")
    return yaml.safe_load((folder / "nightcast.yaml").read_text()), said, panel, survey


@pytest.mark.parametrize(
    ("parts", "path"),
    [
        (["sales.csv"], "in/sales.csv"),
        (["sales/1.parquet", "sales/2.parquet"], "in/sales"),
        (["sales_2023.csv", "sales_2024.csv"], "in"),
    ],
)
def test_a_calendar_and_a_list_of_stores_are_joined_in_their_roles(tmp_path, parts, path):
    sales = {name: SALES[number :: len(parts)] for number, name in enumerate(parts)}
    config, said, panel, survey = init(tmp_path, sales | {"calendar.csv": CALENDAR, "stores.parquet": STORES})
    data = config["data"]
    assert (data["path"], data["join"]) == (path, ["in/calendar.csv", "in/stores.parquet"])
    assert (data["id"], data["time"], data["targets"]) == ("store", "date", ["sales"])
    assert (data["future"], data["static"]) == (["open"], ["region", "area"])
    assert config["horizon"] == 10  # as far as the calendar goes
    assert dict(zip(names(panel), panel.static[:, 1], strict=True)) == {"a": 9.5, "b": 7, "c": 8, "d": 3}
    assert panel.covariates[:110, 0].tolist() == CALENDAR["open"].tolist()
    assert (survey.repairs["observed"], survey.repairs["unmatched"]) == (400, 0)
    assert "calendar.csv is joined on date" in said


def test_a_larger_price_plan_is_known_ahead_and_regional_weather_is_past(tmp_path):
    prices = STORES[["store"]].merge(CALENDAR[["date"]], how="cross").assign(price=np.arange(440) % 7 + 0.5)
    weather = pd.DataFrame({"region": ["N", "S"]}).merge(CALENDAR[["date"]][:100], how="cross")
    weather["temperature"] = np.arange(200) / 10
    tables = {"sales.csv": SALES, "prices.csv": prices, "stores.csv": STORES, "weather.csv": weather}
    config, said, _, survey = init(tmp_path, tables)
    data = config["data"]
    assert (data["targets"], data["past"], data["future"]) == (["sales"], ["temperature"], ["price"])
    assert "weather.csv is joined on date, region" in said
    assert survey.repairs["unmatched"] == 0


def test_tables_that_cannot_be_matched_are_named_and_left_out(tmp_path):
    tables = {
        "sales_1.csv": SALES[:200],
        "sales_2.csv": SALES[200:],
        "stores.csv": STORES,
        "calendar.csv": CALENDAR.rename(columns={"date": "day"}),
        "staff.csv": pd.DataFrame({"store": list("aabb"), "age": [30, 40, 50, 60]}),
    }
    config, said, _, survey = init(tmp_path, tables)
    assert (config["data"]["path"], config["data"]["join"]) == ("in/sales_*.csv", ["in/stores.csv"])
    assert "calendar.csv is not joined: it has none of the columns store, date" in said
    assert "staff.csv is not joined: it has several rows for the same store" in said
    assert survey.repairs["observed"] == 400


@pytest.mark.parametrize(
    ("other", "observed"),
    [
        (SALES.assign(store=SALES["store"] + "2", promo=1), 800),
        (SALES.rename(columns={"sales": "returns"}), 800),
        (pd.DataFrame({"store": list("abcd"), "date": pd.Timestamp("2024-03-11")}), 400),
    ],
    ids=["a column was added", "a file for each target", "rows of the horizon"],
)
def test_parts_of_one_table_are_not_joined(tmp_path, other, observed):
    config, _, _, survey = init(tmp_path, {"first.csv": SALES, "second.csv": other})
    assert config["data"]["path"] == "in"
    assert "join" not in config["data"]
    assert survey.repairs["observed"] == observed
