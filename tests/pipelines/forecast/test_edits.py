"""A planner's edits: spread to the parts of a total, in every table, and beside the system's forecast."""

import sqlite3
import warnings
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable

import nightcast
from nightcast import InputError
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.scenario import read_scenario, run_scenario
from nightcast.pipelines.ingest import grid_spec
from nightcast.pipelines.starter.check import check_input
from tests.panels import begin, config_for, night_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ID = ["shop", "item"]
KEYS = {
    "data": {"id": ID, "targets": ["units", "balance"], "static": ["region"], "future": ["promo"]},
    "models": ["smoothing"],
    "totals": [[], ["region"], ["item"]],
    "cumulative": [3],
    "periods": ["W"],
    "paths": 100,
}
HEADER = "shop,item,region,day,units,balance,reason\n"
FIRST, SECOND, THIRD, SUNDAY = "2024-03-28", "2024-03-29", "2024-03-30", "2024-03-31"  # the clocks change on the last


def shops():
    """Four shops with three items, of which the first hardly sells. All are shut on Sundays."""
    random = np.random.default_rng(0)
    days = pd.date_range(end="2024-04-03", periods=120, tz="Europe/Berlin", name="day")
    frame = pd.MultiIndex.from_product([["007", "7", "a", "b"], [1, 2, 3], days], names=[*ID, "day"]).to_frame(False)
    frame = frame[frame["day"].dt.day_of_week < 6]
    rate = frame["item"].map({1: 0.1, 2: 20, 3: 60})
    frame = frame.assign(units=random.poisson(rate), balance=random.normal(10 * (frame["item"] - 2), 8))
    frame.loc[frame["day"] >= FIRST, ["units", "balance"]] = np.nan
    return frame.assign(region=np.where(frame["shop"] < "a", "north", "south"), promo=frame["day"].dt.day % 5 == 0)


@pytest.fixture(scope="module")
def forecaster():
    return fit_frame(shops(), config_for(**KEYS)).forecaster


@pytest.fixture
def edited(forecaster, tmp_path):
    def table_with(rows, table="forecast", header=HEADER, **keys):
        (tmp_path / "edits.csv").write_text(header + rows)
        asked = replace(forecaster, config=forecaster.config | keys)
        return predict_frame(asked, shops(), table, edits=str(tmp_path / "edits.csv"))

    return table_with


def means(table, step, target="units", column="mean"):
    return table.query("step == @step and target == @target").set_index(ID)[column].sort_index()


def test_an_edit_sets_one_mean_and_leaves_the_rest_to_the_system(forecaster, edited):
    rows = f"007,2,,{SECOND},40,,fair\n7,1,,{FIRST},,-30,\n7,3,,2024-03-01,1,1,old\ngone,9,,2024-03-27,1,1,old\n"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        forecast = edited(rows)
    system = predict_frame(forecaster, shops())
    is_edited = forecast["mean"] != forecast["system"]
    assert not any("edits.csv" in str(each.message) for each in caught)
    assert forecast["system"].equals(system["mean"])
    assert forecast[~is_edited].drop(columns="system").equals(system[~is_edited])
    changed, before = (each[is_edited].set_index("target") for each in (forecast, system))
    assert changed[[*ID, "step", "mean"]].T.to_dict("list") == {"units": ["007", 2, 2, 40], "balance": ["7", 1, 1, -30]}
    assert changed.loc["units", "q90"] == pytest.approx(before.loc["units", "q90"] * 40 / before.loc["units", "mean"])
    assert changed.loc["balance", "q10"] + 30 == pytest.approx(before.loc["balance", ["q10", "mean"]] @ [1, -1])

    applied = edited(rows, "edits")
    pd.testing.assert_frame_equal(applied[list(system)], system[is_edited].reset_index(drop=True))
    told = applied.set_index("edit")[["edited", "reason", "grouping"]].T.to_dict("list")
    assert told == {1: [40, "fair", "series"], 2: [-30, "", "series"]}


def test_a_total_is_spread_in_proportion_over_the_parts_that_no_narrower_edit_has_set(edited):
    rows = f",,,{FIRST},1000,,all\n,,north,{FIRST},300,,north\n,3,,{FIRST},400,,item\n007,2,,{FIRST},0,,own\n"
    found = means(edited(rows), 1)
    system = means(edited(rows), 1, column="system")
    assert [found.sum(), found[["007", "7"]].sum(), found[:, 3].sum()] == pytest.approx([1000, 300, 400])
    assert found["007", 2] == 0
    assert np.ptp((found / system)[:, 3]) < 1e-9
    assert np.ptp((found / system).loc[["a", "b"], [1, 2]]) < 1e-9
    assert edited(rows, "edits")["grouping"].value_counts().to_dict() == {
        "by item": 4,
        "grand total": 4,
        "by region": 3,
        "series": 1,
    }
    backwards = "".join(reversed(rows.splitlines(keepends=True)))
    np.testing.assert_allclose(means(edited(backwards), 1), found)


def test_every_table_has_the_edits_in_it_and_the_systems_mean_beside_them(forecaster, edited):
    rows = f",,north,{SECOND},600,50,fair\n"
    forecast = edited(rows)
    assert means(forecast, 2, "balance")[["007", "7"]].sum() == pytest.approx(50)
    for name in ("totals", "cumulative", "periods", "period_totals"):
        table = edited(rows, name)
        np.testing.assert_allclose(table["system"], predict_frame(forecaster, shops(), name)["mean"])
        raised = table.query("target == 'units'").eval("mean - system").sum() / (3 if "totals" in name else 1)
        assert raised == pytest.approx(forecast.query("target == 'units'").eval("mean - system").sum())
    total = edited(rows, "totals").query("region == 'north' and step == 2 and target == 'units'").iloc[0]
    paths = edited(rows, "paths").query("shop < 'a' and step == 2 and target == 'units'").groupby("path")["value"].sum()
    assert total["q10"] < total["mean"] == pytest.approx(600) and total["q90"] > 600
    assert paths.quantile([0.1, 0.5, 0.9]).tolist() == pytest.approx(total[["q10", "q50", "q90"]].tolist(), rel=0.05)


def test_a_day_that_was_forecast_at_nothing_is_shared_as_the_other_days_are(edited):
    forecast = edited(f",,south,{SUNDAY},160,,open\n").query("shop == 'a' and target == 'units' and step == 4")
    assert forecast["system"].max() == 0
    assert forecast["mean"].tolist() == pytest.approx([0.1, 20, 60], rel=0.1, abs=0.2)
    assert (forecast["q10"] < forecast["mean"]).all() and (forecast["q90"] > forecast["mean"])[1:].all()


def test_an_edit_to_zero_leaves_nothing_and_a_slow_mover_that_is_raised_centres_on_its_new_mean(edited):
    rows = f",,north,{FIRST},0,,shut\na,1,,{FIRST},50,,advert\n"
    first = edited(rows).query("target == 'units' and step == 1").set_index(ID).sort_index()
    assert not first.loc[["007", "7"], ["q10", "q90", "mean"]].any(axis=None)
    assert (
        10 < first.loc[("a", 1), "q10"] < 40 < first.loc[("a", 1), "forecast"] < 60 < first.loc[("a", 1), "q90"] < 100
    )
    assert not edited(rows, "paths").query("shop < 'a' and target == 'units' and step == 1")["value"].any()


def test_a_series_that_has_ended_gets_no_part_of_a_totals_edit(forecaster, edited, tmp_path):
    (tmp_path / "range.csv").write_text(f"shop,end\na,{FIRST}\n")
    data = forecaster.config["data"] | {"lifecycle": str(tmp_path / "range.csv")}
    rows = f",,south,{SECOND},100,,fair\n,,south,{SUNDAY},100,,open\n"
    forecast = edited(rows, data=data)
    for step in (2, 4):
        assert means(forecast, step).groupby("shop").sum()[["a", "b"]].tolist() == pytest.approx([0, 100])
    assert not edited(rows, "paths", data=data).query("shop == 'a' and step > 1")["value"].any()


def test_what_a_bound_keeps_from_one_part_goes_to_the_others(edited):
    bounds = {"units": [0, 80]}
    forecast = edited(f",,north,{FIRST},280,,fair\n", bounds=bounds)
    found = means(forecast, 1)[["007", "7"]]
    assert found.sum() == pytest.approx(280) and found[:, 3].tolist() == [80, 80]
    assert forecast["q90"].max() == 80
    with pytest.warns(UserWarning, match="cannot be met.*units=99"):
        assert means(edited(f"a,2,,{FIRST},99,,fair\n", bounds=bounds), 1)["a", 2] == 80


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (f"c,2,,{FIRST},5,,\n", "match no series.*shop=c"),
        (f"a,2,,{FIRST},,,\n", "have no new mean"),
        ("a,2,,2024-04-04,5,,\n", "beyond the horizon"),
        (f"a,2,,{FIRST},500,,\n,,south,{FIRST},100,,\n", "cannot be met.*region=south"),
    ],
)
def test_a_row_that_has_no_effect_or_not_its_full_one_is_named(edited, rows, said):
    with pytest.warns(UserWarning, match=said):
        edited(rows)


@pytest.mark.parametrize(
    ("header", "rows", "said"),
    [
        (HEADER, "a,2,,,5,,\n", "have no time"),
        (HEADER, "a,2,,2024-03-29 12:00,5,,\n", "between two steps"),
        (HEADER, f"a,2,,{FIRST},5,,\na,2,,{FIRST},6,,\n", "different means"),
        (HEADER, f"a,2,,{FIRST},-20,,\n", "not the change"),
        (HEADER, f"a,,,{FIRST},5,,\n", "neither one series nor a total"),
        ("shop,artikel,day,units\n", f"a,2,{FIRST},5\n", "not read: `artikel`"),
        ("shop,item,day,mean\n", f"a,2,{FIRST},5\n", "named as a target"),
    ],
)
def test_a_file_that_could_mean_something_else_is_refused(edited, header, rows, said):
    with pytest.raises(InputError, match=said):
        edited(rows, header=header)


def test_a_file_with_no_rows_changes_nothing(edited):
    assert edited("").eval("mean == system").all()
    assert edited("", "edits").empty


def test_python_takes_the_key_and_check_reads_the_file(tmp_path):
    edits = pd.DataFrame({"shop": "a", "day": pd.to_datetime([FIRST, "2024-03-01", "2024-05-01"]), "units": 99})
    edits.to_parquet(tmp_path / "edits.parquet")
    keys = {"id": ID, "time": "day", "targets": "units", "horizon": 2, "models": ["theta"]}
    forecast = nightcast.forecast(shops(), **keys, edits=str(tmp_path / "edits.parquet"))
    assert means(forecast, 1)["a"].sum() == pytest.approx(99)
    said = check_input(*begin(tmp_path, shops(), **KEYS, edits="edits.parquet"))
    assert "1 row within the horizon, and 1 whose time has passed" in said and "beyond the horizon" in said


def test_a_night_spreads_edits_across_blocks_delivers_them_and_keeps_them_from_its_model(
    ray_cluster, tmp_path, monkeypatch
):
    monkeypatch.setattr(grid_spec, "BLOCK_SERIES", 4)
    output = tmp_path / "forecasts"
    deliver = [{"to": "sqlite:///plan.db"}, {"to": "lake", "format": "delta"}]
    night_of(tmp_path, shops(), **KEYS, deliver=deliver)
    (tmp_path / "edits.csv").write_text(f"{HEADER},,north,{SECOND},9000,,fair\n007,2,,{SECOND},0,,recall\n")
    keys = KEYS | {"edits": "edits.csv"}
    night = night_of(tmp_path, shops(), may_train=False, **keys, deliver=deliver)
    assert (night.run.faults, night.run.holds, night.rows["edits"]) == ([], [], 6)

    forecast = nightcast.read_latest(output)
    total = nightcast.read_latest(output, "totals").query("region == 'north' and step == 2 and target == 'units'")
    assert total["mean"].item() == pytest.approx(9000) and total["system"].item() < 200
    stored = nightcast.load_forecaster(output).predict(shops())
    np.testing.assert_allclose(means(stored, 2), means(forecast, 2, column="system"))
    with closing(sqlite3.connect(tmp_path / "plan.db")) as database:
        delivered = [pd.read_sql("select * from forecast", database), DeltaTable(tmp_path / "lake").to_pandas()]
    for table in delivered:
        for column in ("mean", "system"):
            np.testing.assert_allclose(means(table, 2, column=column), means(forecast, 2, column=column))

    (tmp_path / "plan.csv").write_text(f"day,promo\n{SECOND},1\n")
    run, source = begin(tmp_path, shops(), **keys | {"totals": []})
    run_scenario(run, source, "promo", read_scenario("promo", str(tmp_path / "plan.csv"), run.config, source))
    imagined = nightcast.read_latest(output / "scenarios" / "promo")
    for column in ("mean", "plan_mean"):
        assert means(imagined, 2, column=column)[["007", "7"]].sum() == pytest.approx(9000)
    assert len(nightcast.read_latest(output / "scenarios" / "promo", "paths")) == 100 * len(imagined)
