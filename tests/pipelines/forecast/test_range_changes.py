"""Two targets and compound ids. An item sells its level times the store's number, plus the weekday."""

import warnings

import numpy as np
import pandas as pd
import pytest
import ray

import nightcast
from nightcast import InputError
from nightcast.pipelines.core.config_file import parse_config
from nightcast.pipelines.core.panel import Panel
from nightcast.pipelines.forecast.in_process import backtest_frame, fit_frame, predict_frame
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.forecast.inputs.lifecycle_table import LifecycleTable
from nightcast.pipelines.forecast.inputs.range_changes import change_panel
from nightcast.pipelines.forecast.inputs.range_stage import change_blocks
from nightcast.pipelines.forecast.inputs.succession import Succession
from nightcast.pipelines.forecast.learning.rolling import Origins
from nightcast.pipelines.ingest.frame import ingest_files
from nightcast.pipelines.ingest.stage import map_panels
from nightcast.pipelines.starter.check import check_input
from tests.panels import END, begin, keys_for, night_of

DATA = {"id": ["item", "store"], "targets": ["y", "money"], "static": ["aisle"], "lifecycle": "range.csv"}
SUMS = {"totals": [[], ["aisle"]], "cumulative": [7], "periods": ["M"], "paths": 5, "horizon": 21}
WEEKDAYS = np.arange(21) % 7


def sold(item, level, first="2023-11-01", last=END, stores=(1, 2)):
    days = pd.date_range(first, last)
    frames = [pd.DataFrame({"store": n, "day": days, "y": level * n + days.day_of_week * 1.0}) for n in stores]
    frame = pd.concat(frames, ignore_index=True)
    return frame.assign(item=item, money=3 * frame["y"], aisle="dry" if level < 300 else "cold")


def shop(*others, last=END):
    return pd.concat([sold("007", 100, last=last), sold("a", 200, last=last), sold("b", 400, last=last), *others])


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """A forecaster that was trained on an empty table, and is given another for each call."""
    folder = tmp_path_factory.mktemp("range")
    (folder / "range.csv").write_text("item,end\n")
    config = parse_config(ForecastConfig, keys_for(DATA, bounds={"money": [1, None]}, **SUMS), folder)
    with warnings.catch_warnings(action="ignore"):
        forecaster = fit_frame(shop(), config).forecaster

    def predict(text, frame=None, table="forecast", said=None):
        (folder / "range.csv").write_text(text)
        with warnings.catch_warnings(record=True, action="always") as caught:
            made = predict_frame(forecaster, shop() if frame is None else frame, table)
        about_it = [str(each.message) for each in caught if "range.csv" in str(each.message)]
        assert any(said in each for each in about_it) if said else not about_it, about_it
        return made

    return predict


def means(table, item, store=1, target="y"):
    return table.query("item == @item and store == @store and target == @target")["mean"].to_numpy()


def usual(level, first=0, stop=21):
    """The forecast of a series that sells over this part of the horizon."""
    return (level + WEEKDAYS) * np.isin(np.arange(21), range(first, stop))


def near(values):
    return pytest.approx(values, abs=0.01)


def test_a_replacement_holds_in_every_store_and_no_bound_or_total_brings_an_ended_series_back(tables):
    text = "item,follows,start,end\nnew,007,2024-03-13,\nb,,,2024-03-11\n"
    made = tables(text)
    assert means(made, "007") == near(usual(100, stop=2))
    assert means(made, "new", 2) == near(usual(200, first=2))
    assert means(made, "b", target="money") == near(3 * usual(400, stop=1))
    assert not made.query("item == 'b' and step > 1")[["q10", "q90", "forecast", "mean"]].any(axis=None)
    assert means(tables(text, table="cumulative"), "new") == near([usual(100, 2, 7).sum()])
    paths = tables(text, table="paths").query("item == 'b'")
    assert ((paths["value"] > 0) == (paths["step"] == 1)).all()
    dry = tables(text, table="totals").query("aisle == 'dry' and target == 'y'")
    assert dry["mean"].to_numpy() == near(900 + 4 * WEEKDAYS)
    series = tables(text, table="series").query("store == 1 and target == 'y'").set_index("item")
    assert series.loc["new", ["follows", "start", "observed"]].tolist() == ["007", pd.Timestamp("2024-03-13"), 0]
    assert series.loc["007", "end"] == pd.Timestamp("2024-03-12")
    assert series.loc["a", ["follows", "like", "start", "end"]].isna().all()


@pytest.mark.parametrize("start", ["2024-03-08", ""])
def test_own_values_take_over_and_the_month_counts_each_sale_once(tables, start):
    before = sold("new", 0, last="2024-03-07").assign(y=0.0, money=0.0)
    frame = shop(sold("old", 50, last="2024-03-07"), before, sold("new", 25, first="2024-03-08"))
    text = f"item,follows,start\nnew,old,{start}\n"
    made = tables(text, frame)
    assert means(made, "new") == pytest.approx(usual(25), rel=0.1)
    assert not means(made, "old").any()
    months = tables(text, frame, "periods").query("store == 1 and target == 'y'").set_index("item")
    really = frame.query("store == 1 and day >= '2024-03-01'").groupby("item")["y"].sum()
    assert months.loc[["old", "new"], "actual"].tolist() == really[["old", "new"]].tolist()
    assert months.loc["old", "mean"] == really["old"]
    assert months.loc["new", "mean"] == near(really["new"] + means(made, "new").sum())


def test_a_few_own_values_that_noise_explains_leave_the_inherited_level(tables):
    old = sold("old", 50, last="2024-03-07")
    old["y"] += np.random.default_rng(0).normal(0, 10, len(old))
    made = tables("item,follows\nnew,old\n", shop(old, sold("new", 47, first="2024-03-08")))
    assert means(made, "new")[:4] == near(old.query("store == 1")["y"].to_numpy()[-4:])


def test_splits_merges_and_chains(tables):
    made = tables(
        "item,follows,share,start\nlarge,007,60%,\nsmall,007,0.4,\nboth,a,,2024-03-12\nboth,b,0.5,2024-03-12\n"
        "next,both,2,2024-03-20\n"
    )
    assert means(made, "large") == near(0.6 * usual(100))
    assert means(made, "small") == near(0.4 * usual(100))
    assert not means(made, "007").any()
    assert means(made, "both") == near(usual(200, 1, 9) + usual(400, 1, 9) / 2)
    assert means(made, "next") == near(2 * usual(200, 9) + usual(400, 9))


def test_a_merged_series_answers_a_promotion_as_its_predecessors_did_on_their_different_days(tmp_path):
    ahead = END + pd.Timedelta(days=7)
    frame = shop(last=ahead)
    random = np.random.default_rng(0)
    is_offer_ahead = frame["day"] == END + pd.Timedelta(days=3)
    frame["offer"] = is_offer_ahead | ((random.random(len(frame)) < 0.12) & (frame["day"] <= END))
    frame["y"] = (frame["y"] * (1 + 0.5 * frame["offer"]) * random.normal(1, 0.02, len(frame))).where(
        frame["day"] <= END
    )
    (tmp_path / "range.csv").write_text("item,follows,start\nboth,a,2024-03-11\nboth,b,2024-03-11\n")
    keys = keys_for(DATA | {"targets": ["y"], "future": ["offer"]}, horizon=7, models=["smoothing", "theta"])
    with warnings.catch_warnings(action="ignore"):
        made = predict_frame(fit_frame(frame, parse_config(ForecastConfig, keys, tmp_path)).forecaster, frame)
    expected = (usual(200) + usual(400))[:7] * np.where(np.arange(7) == 2, 1.5, 1)
    assert means(made, "both") == pytest.approx(expected, rel=0.06)


def test_the_steps_after_an_end_are_not_counted_as_missing(tables):
    frame = shop().query("item != 'a' or day < '2024-03-01' or '2024-03-01' < day <= '2024-03-05'")
    series = tables("item,end\na,2024-03-05\n", frame, table="series")
    assert set(series.query("item == 'a'")["missing"]) == {1}


def test_a_series_that_takes_over_another_keeps_its_own_part_until_then(tables):
    made = tables("item,follows,end\nb,a,\na,,2024-03-17\n")
    assert means(made, "b")[:7] == pytest.approx(usual(400)[:7], rel=0.01)
    assert means(made, "b")[7:] == near((usual(400) + usual(200))[7:])


def test_a_new_store_is_like_one_that_goes_on_and_has_the_new_item_once(tables):
    made = tables("item,store,like,follows,share,start\n,9,2,,0.5,2024-03-12\nnew,,,a,,2024-03-15\n")
    assert means(made, "b", 2) == near(usual(800))
    assert means(made, "b", 9) == near(usual(800, 1) / 2)
    assert means(made, "a", 9) == near(usual(400, 1, 4) / 2)
    assert means(made, "new", 9) == near(usual(400, 4) / 2)
    made = tables("store,follows,start,end\n9,2,2024-03-12,\n2,,,2099-12-31\n")
    assert means(made, "b", 2) == near(usual(800))
    assert means(made, "b", 9) == near(usual(800, 1))


def test_a_row_with_more_ids_overrides_and_of_two_others_the_earlier_end_holds(tables):
    made = tables("item,store,end\na,,2024-03-12\na,1,2024-03-15\n,2,2024-03-13\n")
    assert [np.count_nonzero(means(made, *series)) for series in (("a", 1), ("a", 2), ("b", 2))] == [5, 2, 3]


def test_a_launch_without_a_predecessor_is_forecast_from_its_peers(tables):
    made = tables("item,store,start\nfresh,1,2024-03-14\n", said="no predecessor")
    assert (means(made, "fresh") > 0).tolist() == [False] * 3 + [True] * 18


def test_series_that_ended_long_ago_may_be_most_and_are_not_missed_in_a_total(tables):
    frame = shop(sold("old", 50, last="2023-12-31", stores=range(1, 9)))
    text = "item,end\nold,2023-12-31\n"
    assert set(tables(text, frame, "series").query("item == 'old'")["status"]) == {"skipped"}
    assert not tables(text, frame, "totals")["skipped"].any()


def test_the_origin_does_not_wait_for_series_that_have_ended_even_if_they_are_most(tables):
    frame = shop(sold("old", 50, last="2024-03-07", stores=range(1, 40)))
    assert set(tables("item,end\n", frame)["origin"]) == {pd.Timestamp("2024-03-07")}
    assert set(tables("item,end\nold,2024-03-07\n", frame)["origin"]) == {END}


def test_a_predecessors_empty_shelf_is_inherited_as_such_and_its_lost_sales_are_its_own(tmp_path):
    frame = shop()
    frame["out"] = (frame["item"] == "a") & (frame["day"] > "2024-03-03")
    frame.loc[frame["out"], ["y", "money"]] = 0
    (tmp_path / "range.csv").write_text("item,follows,share\nnew,a,0.5\n")
    config = parse_config(ForecastConfig, keys_for(DATA | {"stockout": "out"}), tmp_path)
    forecaster = fit_frame(frame, config).forecaster
    assert means(predict_frame(forecaster, frame), "new").mean() == pytest.approx(101.5, rel=0.05)
    lost = predict_frame(forecaster, frame, "series").query("store == 1 and target == 'y'").set_index("item")
    assert lost.loc[["a", "new"], "lost_sales"].tolist() == pytest.approx([7 * 203, 0], rel=0.05)


def test_a_backtest_forecasts_a_successor_before_its_launch_and_scores_each_sale_once(tmp_path):
    (tmp_path / "range.csv").write_text("item,follows,start\nnew,old,2024-02-28\n")
    frame = shop(sold("old", 50, last="2024-02-27"), sold("new", 50, first="2024-02-28"))
    config = parse_config(ForecastConfig, keys_for(DATA), tmp_path)
    points = backtest_frame(frame, config, Origins("2024-02-25"))["forecasts"].query("model == 'forecaster'")
    points = points.query("item in ['old', 'new'] and store == 1 and target == 'y'").sort_values("day")
    assert points["item"].tolist() == ["old"] * 2 + ["new"] * 12
    assert points["mean"].to_numpy() == near(points["actual"].to_numpy())


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("item,end\nc,2024-03-12\n", "match no series: (item=c, end=2024-03-12)"),
        ("item,follows\nnew,7\n", "predecessor which is not in the input"),
        ("item,end\na,2024-03-12 09:00\n", "between two steps"),
        ("item,follows\nx,a\ny,a\n", "without a `share`"),
        ("item,follows,start\nx,a,2024-03-01\n", "still sell after their end"),
        ("item,stor,end\na,1,2024-03-12\n", "not read: `stor`"),
        ("item,end\na,\n", "say nothing"),
    ],
)
def test_a_doubtful_row_is_named(tables, text, said):
    assert len(tables(text, said=said))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("item,follows\na,b\nb,007\n007,a\nz,a\n", r"circle: \(item=a, follows=b\); .*follows=a\)\. Remove"),
        ("item,end\na,2024-03-12\na,2024-03-13\n", "different values of `end`"),
        ("item,follows,share\nx,a,0.5\nx,a,0.6\n", "link two series twice"),
        ("item,start,end\na,2024-03-12,2024-03-11\n", "end before they start"),
        ("item,end\n,2024-03-12\n", "name no series"),
        ("item,follows,share\nx,a,0\n", "not above 0"),
        ("store,like\nnine,1\n", "no plain number as `store`"),
        ("sku,end\na,2024-03-12\n", "It has: sku, end"),
    ],
)
def test_a_wrong_table_is_refused(tables, text, said):
    with pytest.raises(InputError, match=said):
        tables(text)


def test_a_date_ends_hourly_steps_at_the_end_of_its_local_day(tmp_path):
    hours = pd.date_range(end="2024-03-30 20:00", periods=24 * 21, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"id": pd.Categorical(["m"] * len(hours)), "time": hours, "y": 1.0 + hours.hour})
    (tmp_path / "range.csv").write_text("id,follows,end\nm,,2024-03-31\nn,m,\n")
    keys = {"id": "id", "time": "time", "targets": "y", "models": ["seasonal_naive"]}
    made = nightcast.forecast(frame, horizon=48, lifecycle=str(tmp_path / "range.csv"), **keys)
    selling = made[made["mean"] > 0].groupby("id", observed=True)["time"]
    assert str(selling.max()["m"]) == "2024-03-31 23:00:00+02:00"
    assert str(selling.min()["n"]) == "2024-04-01 00:00:00+02:00"


def test_a_successor_has_its_own_joined_values_and_families_meet_across_blocks(ray_cluster, tmp_path):
    (tmp_path / "range.csv").write_text("item,follows,start\nnew,007,2024-03-12\nnext,a,2024-03-12\n")
    (tmp_path / "items.csv").write_text("item,aisle\n007,dry\na,dry\nb,cold\nnew,frozen\n")
    days = pd.DataFrame({"day": pd.date_range("2023-11-01", "2024-03-17")})
    prices = days.merge(pd.DataFrame({"item": ["007", "a", "b", "new"], "price": [1, 2, 3, 4]}), how="cross")
    prices.to_parquet(tmp_path / "prices.parquet")
    data = DATA | {"future": ["price"], "join": ["items.csv", "prices.parquet"]}
    run, source = begin(tmp_path, shop().drop(columns="aisle"), data=data)
    assert "Series      10," in check_input(run, source)

    read, survey = ingest_files(source, run.config.scope)
    panel, _ = change_panel(read, survey, run.config, source.column_types, source)
    place = {item: panel.ids["item"].to_pylist().index(item) for item in ("007", "a", "new", "next")}
    heirs = np.array([place["new"], place["next"]])
    assert panel.gather(panel.covariates, heirs, panel.origin[heirs], 3)[..., 0].tolist() == [[1, 4, 4], [2, 2, 2]]
    assert panel.static[place["new"]] != panel.static[place["007"]] == panel.static[place["next"]]

    blocks = ray.data.from_arrow([read.take(np.array([series])).to_arrow() for series in range(len(read))])
    lifecycle = LifecycleTable.read(run.config.data, source.column_types)
    succession = Succession.of(lifecycle, run.config, survey, lambda work: map_panels(blocks, work))
    joined = Panel.from_blocks(map_panels(change_blocks(blocks, succession, source)[0], Panel.to_arrow))
    joined = joined.take(np.argsort(joined.key))
    assert joined.facts == panel.facts
    np.testing.assert_array_equal(joined.carried["inherited"], panel.carried["inherited"])
    np.testing.assert_array_equal(joined.covariates, panel.covariates)


def test_planned_ends_trouble_no_night_and_a_champion_needs_no_training_for_them(ray_cluster, tmp_path):
    def history(last):
        kept = [sold(item, 100 * number, "2021-01-01", last) for number, item in enumerate(["007", "a"], 1)]
        return [*kept, sold("older", 10, "2021-01-01", "2021-03-31"), sold("own", 9, "2021-04-01", last)]

    without = {key: value for key, value in DATA.items() if key != "lifecycle"}
    night_of(tmp_path, pd.concat([*history(END), sold("b", 400), sold("c", 900)]), data=without)
    (tmp_path / "range.csv").write_text(
        "item,follows,start,end\nnew,b,2024-03-11,\nc,,,2024-03-10\nown,older,2021-04-01,\n"
    )
    later = END + pd.Timedelta(days=2)
    frame = pd.concat([*history(later), sold("b", 400)])
    night = night_of(tmp_path, frame, may_train=False, data=DATA)
    assert (night.run.holds, night.run.faults) == ([], [])
    assert night.data.history is not None
    assert not any("predecessor" in warning for warning in night.run.warnings)
    made = nightcast.read_latest(tmp_path / "forecasts")
    assert means(made, "new") == near(usual(400)[2:9])
    assert means(made, "b").tolist() == [0] * 7
    with warnings.catch_warnings(action="ignore"):
        pd.testing.assert_frame_equal(nightcast.load_forecaster(tmp_path / "forecasts").predict(frame), made)
