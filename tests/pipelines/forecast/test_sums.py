"""Totals over series and over steps."""

from dataclasses import replace

import mlflow
import numpy as np
import pandas as pd
import pytest

import nightcast
from nightcast import InputError
from nightcast.pipelines.explore.detail import look_up
from nightcast.pipelines.explore.index import Index
from nightcast.pipelines.explore.published import Published
from nightcast.pipelines.forecast.forecaster.reconciliation import solve_multipliers
from nightcast.pipelines.forecast.forecaster.sums import Groups
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.outputs.totals import Totals
from nightcast.pipelines.inference import kept
from nightcast.pipelines.inference.tables import Unverified
from nightcast.pipelines.ingest import grid_spec
from tests.panels import END, config_for, night_of, stores

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LEVELS = [[], ["region"], ["size"], ["region", "size"]]
KEYS = {
    "data": {"static": ["region", "size"]},
    "totals": LEVELS,
    "cumulative": [3, 7],
    "models": ["theta", "smoothing"],
}


def chain(count=24, common=0.0, days=120, end=END):
    """Stores in regions and of sizes that cross. A share of the noise is `common` to all."""
    frame = stores(count, days, end, noise=np.sqrt(1 - common))
    number, shock = frame["store"].str[1:].astype(int), np.random.default_rng(1).normal(0, np.sqrt(common), 3000)
    frame["y"] += shock[(frame["day"] - pd.Timestamp("2020-01-01")).dt.days]
    return frame.assign(region=np.array(["north", "<south>", "007"])[number % 3], size=10 * (number % 2))


def assert_adds_up(totals, forecast, frame):
    parts = forecast.merge(frame[["store", "region", "size"]].drop_duplicates())
    for level in LEVELS:
        rows = totals[(totals[["region", "size"]].notna() == pd.Index(["region", "size"]).isin(level)).all(axis=1)]
        expected = parts.groupby([*level, "day"])["mean"].sum()
        found = rows.astype(parts[level].dtypes).set_index([*level, "day"])["mean"].sort_index()
        pd.testing.assert_series_equal(found, expected, rtol=1e-12)


def test_reconciliation_equals_the_dense_textbook_formula_on_a_crossed_hierarchy():
    random, series = np.random.default_rng(0), np.arange(12)
    groups = Groups.of(np.stack([0 * series, 1 + series % 3, 4 + series // 3], axis=1))
    parts, totals = random.normal(10, 3, (12, 5)), random.normal(40, 9, (8, 5))
    of_parts, of_totals = random.uniform(0.1, 5, 12), random.uniform(1, 9, 8)
    multipliers = solve_multipliers(groups, of_parts, of_totals, totals - groups.sum(parts))
    ours = parts + of_parts[:, None] * multipliers[groups.of_row].sum(axis=1)

    summing = np.vstack([groups.matrix().toarray(), np.eye(12)])
    precision = np.diag(1 / np.r_[of_totals, of_parts])
    textbook = np.linalg.solve(summing.T @ precision @ summing, summing.T @ precision @ np.vstack([totals, parts]))
    np.testing.assert_allclose(ours, textbook, rtol=1e-8)


@pytest.fixture(scope="module")
def forecaster():
    return fit_frame(chain(), config_for(**KEYS)).forecaster


def test_means_add_up_at_every_level_and_over_steps(forecaster):
    forecast, totals, sums = (predict_frame(forecaster, chain(), each) for each in ("forecast", "totals", "cumulative"))
    assert list(totals) == ["store", "region", "size", *list(forecast)[1:], "grouping", "skipped"]
    assert totals["store"].isna().all()
    assert_adds_up(totals, forecast, chain())
    running = forecast.assign(mean=forecast.groupby("store")["mean"].cumsum()).query("step in (3, 7)")
    pd.testing.assert_frame_equal(
        sums[["store", "day", "mean"]], running[["store", "day", "mean"]].reset_index(drop=True)
    )
    alone = replace(forecaster, config=forecaster.config | {"totals": []})
    assert 0 < (predict_frame(alone, chain())["mean"] - forecast["mean"]).abs().max() < 1  # the totals had a say


def test_a_total_leaves_out_a_skipped_part_and_does_not_dip_with_a_gap(forecaster):
    frame = chain().query("store != 's23' or day < '2024-01-01'")
    whole = predict_frame(forecaster, frame, "totals")
    assert_adds_up(whole, predict_frame(forecaster, frame), frame)
    assert whole.query("step == 1").groupby("grouping")["skipped"].sum().tolist() == [1] * len(LEVELS)
    late = frame[(frame["day"] < END - pd.Timedelta(days=1)) | ~frame["store"].isin(["s20", "s21", "s22"])]
    np.testing.assert_allclose(predict_frame(forecaster, late, "totals")["mean"], whole["mean"], rtol=0.01)


@pytest.mark.parametrize(("column", "ours"), [("region", "skipped"), ("skipped", "skipped_")])
@pytest.mark.parametrize("table", ["totals", "period_totals"])
def test_a_total_with_no_part_left_has_rows_that_say_so_and_no_amounts(table, column, ours):
    frame = stores(5).query("store < 's3' or day < '2024-01-01'")
    frame[column] = np.where(frame["store"] < "s3", "open", "shut")
    keys = {"id": "store", "time": "day", "targets": "y", "horizon": 7, "models": ["theta"], "periods": ["W"]}
    totals = nightcast.forecast(frame, **keys, static=[column], totals=[[column]], table=table)
    assert set(zip(totals[column], totals[ours], strict=True)) == {("open", 0), ("shut", 2)}
    for amount in ("forecast", "q10", "mean"):
        assert totals[amount].isna().tolist() == (totals[column] == "shut").tolist()


def with_subtotals(frame):
    by_region = frame.groupby(["region", "day"], as_index=False)["y"].sum().assign(store=lambda rows: rows["region"])
    return pd.concat([frame, by_region, frame.groupby("day", as_index=False)["y"].sum().assign(store="chain")])


def test_rows_of_subtotals_are_forecast_and_change_no_total(forecaster):
    with pytest.warns(UserWarning, match="The totals leave out 4 series.*store="):
        totals = predict_frame(forecaster, with_subtotals(chain()), "totals")
    plain = predict_frame(forecaster, chain(), "totals")
    pd.testing.assert_frame_equal(totals, plain, check_dtype=False)
    assert predict_frame(forecaster, with_subtotals(chain()))["store"].nunique() == 24 + 4


def test_a_sum_of_others_is_a_part_if_the_config_says_so():
    keys = {"id": "store", "time": "day", "targets": "y", "horizon": 7, "models": ["theta"], "totals": [[]]}
    frame = pd.concat([stores(3), stores(3).groupby("day", as_index=False)["y"].sum().assign(store="depot")])
    once = nightcast.forecast(frame, **keys, table="totals")
    twice = nightcast.forecast(frame, **keys, adjustments={"subtotals": False}, table="totals")
    np.testing.assert_allclose(twice["mean"], 2 * once["mean"], rtol=0.01)


def test_sparse_parts_stay_at_or_above_zero():
    frame = chain().assign(y=lambda f: np.random.default_rng(0).poisson(np.where(f["day"] < "2024-02-25", 0.6, 0.05)))
    forecaster = fit_frame(frame, config_for(**KEYS)).forecaster
    for table in ("forecast", "totals", "cumulative"):
        assert predict_frame(forecaster, frame, table)[["q10", "mean"]].min(axis=None) >= 0


@pytest.mark.parametrize("common", [0.0, 0.8])
def test_a_totals_interval_follows_how_errors_move_together(common):
    frame = chain(common=common, days=300)
    totals = predict_frame(fit_frame(frame, config_for(**KEYS)).forecaster, frame, "totals").query(
        "grouping == 'grand total'"
    )
    deviation = np.sqrt(24 * (1 - common) + 24**2 * common)
    assert 0.7 < (totals["q90"] - totals["q10"]).mean() / (2.563 * deviation) < 1.6


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"totals": [["regoin"]]}, "Did you mean `region`"),
        ({"totals": [["y"]]}, "changes over time"),
        ({"totals": [["size", "region"], ["region", "size"]]}, "twice"),
        ({"origin": "per_series"}, "same times"),
        ({"cumulative": [8]}, "Raise `horizon`"),
        ({"cumulative": "lead"}, "under `data.static`"),
    ],
)
def test_a_sum_that_cannot_be_made_is_refused_with_the_config(keys, said):
    with pytest.raises(InputError, match=said):
        config_for(**KEYS | keys)


def test_a_night_publishes_the_same_sums_however_it_is_sharded_and_scores_them(ray_cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(grid_spec, "BLOCK_SERIES", 5)
    monkeypatch.setattr(kept, "BLOCKS_PER_SHARD", 2)
    monkeypatch.setattr(kept, "BLOCKS_AT_ONCE", 3)
    night, output = night_of(tmp_path, chain(), **KEYS), tmp_path / "forecasts"
    assert len(list(output.glob("latest/totals/*"))) == 3
    assert (night.run.faults, night.manifest()["rows"]["totals"]) == ([], 12 * 7)
    for table in ("forecast", "totals", "cumulative"):
        published, in_one = (
            nightcast.read_latest(output, table),
            nightcast.load_forecaster(output).predict(chain(), table),
        )
        order = [name for name in ("store", "region", "size", "step") if name in published]
        pd.testing.assert_frame_equal(*(each.sort_values(order, ignore_index=True) for each in (published, in_one)))

    later = night_of(tmp_path, chain(days=123, end=END + pd.Timedelta(days=3)), may_train=False, **KEYS)
    for scores in (night.manifest()["backtest_by_level"], later.manifest()["live_by_level"]):
        assert (
            0
            < scores["grand total"]["relative_error"]
            < scores["by region"]["relative_error"]
            < scores["series"]["relative_error"]
        )
    assert "<td>by region and size</td>" in (output / "latest" / "report.html").read_text()
    client = mlflow.MlflowClient(later.run.config.tracking_uri)
    assert "live_relative_error/by_region" in client.get_run(later.mlflow_run_id).data.metrics
    with pytest.raises(InputError, match="has not learnt the sums of the level `by store`"):
        night_of(tmp_path, chain(), may_train=False, **KEYS | {"totals": [["store"]]})


def test_subtotals_are_found_across_blocks_and_count_in_no_total_that_explore_shows(ray_cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(grid_spec, "BLOCK_SERIES", 4)
    monkeypatch.setattr(kept, "BLOCKS_PER_SHARD", 2)
    monkeypatch.setattr(kept, "BLOCKS_AT_ONCE", 3)
    frame = chain(12)
    frame["y"] = frame["y"].mask(frame["day"] == END, 0.1 * frame["y"])
    gone = stores(1, end=END - pd.Timedelta(days=100)).assign(store="gone", region="east")
    keys = {"data": {"static": ["region"]}, "totals": [[], ["region"]], "models": ["theta"]}
    night = night_of(tmp_path, pd.concat([with_subtotals(frame), gone]), **keys)
    series, totals = (nightcast.read_latest(tmp_path / "forecasts", name) for name in ("series", "totals"))
    assert set(series.query("sum_of_others == 1")["store"]) == {"chain", *frame["region"]}
    grand = totals.query("grouping == 'grand total'")
    by_day = frame.groupby("day")["y"].sum()
    assert grand["mean"].mean() == pytest.approx(by_day.iloc[-8:-1].mean(), rel=0.01)
    assert set(grand["skipped"]) == {1}
    assert totals.query("region == 'east'")["mean"].isna().tolist() == [True] * 7

    index = Index.build(Published.open(night.run.config))
    shown = look_up(index, index.entries.find("grand total", []), target=0)
    np.testing.assert_allclose(shown.actual[-17:-7], [*by_day.iloc[-10:-1], np.nan])


def test_two_spellings_of_a_region_make_no_two_totals(forecaster):
    frame = chain()
    with pytest.raises(InputError, match="respellings"):
        predict_frame(forecaster, frame.assign(region=frame["region"].mask(frame["store"] == "s0", "North")), "totals")


def test_totals_that_do_not_add_up_are_caught(forecaster, monkeypatch):
    merge = Totals.merge
    monkeypatch.setattr(Totals, "merge", lambda each: (merged := merge(each)).where(np.arange(1, len(merged.keys))))
    with pytest.raises(Unverified, match="do not add up"):
        predict_frame(forecaster, chain(), "totals")


@pytest.mark.parametrize("days", [3, 10])
def test_a_new_store_is_not_pulled_down_by_a_total_that_never_had_it(days):
    frame = pd.concat([stores(5), stores(4, days=days).query("store == 's3'").assign(store="new")])
    keys = {"id": "store", "time": "day", "targets": "y", "horizon": 7, "models": ["theta"]}
    alone, reconciled = (nightcast.forecast(frame, **keys, totals=totals) for totals in ([], [[]]))
    ratios = reconciled.groupby("store")["mean"].sum() / alone.groupby("store")["mean"].sum()
    np.testing.assert_allclose(ratios, 1, atol=0.01)
    total = nightcast.forecast(frame, **keys, totals=[[]], table="totals")
    assert total["mean"].sum() == pytest.approx(reconciled["mean"].sum())
