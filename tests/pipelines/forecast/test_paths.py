"""Sample paths, and sums over each series' own lead time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nightcast
from nightcast import InputError
from nightcast.pipelines.forecast.forecaster.dependence import Lines, Makeup
from nightcast.pipelines.forecast.forecaster.paths import Nodes, quantile_functions
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.ingest import grid_spec
from tests.panels import config_for, night_of, stores

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ID = ["site", "item"]
KEYS = {
    "data": {"id": ID, "time": "week", "targets": ["level", "units"], "static": ["lead"]},
    "horizon": 8,
    "models": ["smoothing"],
    "quantiles": [0.1, 0.5, 0.9, 0.95],
    "totals": [["site"]],
    "cumulative": "lead",
    "paths": 400,
}


def depots(weeks=100):
    """Twelve sites of six items. `units` are counts, from sparse to plenty.

    `level` is noise at the numbered sites and a random walk at the others. Half of its variance is common to a site.
    """
    random = np.random.default_rng(0)
    moves = (random.normal(size=(12, 6, weeks)) + random.normal(size=(12, 1, weeks))) / np.sqrt(2)
    level = 500 + np.concatenate([moves[:6], moves[6:].cumsum(axis=-1)])
    units = random.poisson(np.geomspace(0.1, 30, 6)[:, None], (12, 6, weeks))
    times = pd.date_range(end="2024-03-10", periods=weeks, freq="W")
    index = pd.MultiIndex.from_product([["007", *"12347", *"abcdef"], range(6), times], names=[*ID, "week"])
    frame = pd.DataFrame({"level": level.ravel(), "units": units.ravel()}, index).reset_index()
    return frame.assign(lead=np.where(frame["item"] % 2, 8, 3))


@pytest.fixture(scope="module")
def forecaster():
    return fit_frame(depots(), config_for(**KEYS)).forecaster


@pytest.fixture(scope="module")
def tables(forecaster):
    return {name: predict_frame(forecaster, depots(), name) for name in ("forecast", "cumulative", "totals", "paths")}


def width(table):
    return table["q90"] - table["q10"]


def width_over_paths(sums):
    by_path = sums.unstack("path")
    return by_path.quantile(0.9, axis=1) - by_path.quantile(0.1, axis=1)


def test_the_variance_of_a_sum_is_that_of_the_errors_that_are_drawn():
    makeup = Makeup.of(lasting=np.array([0.6]), wandering=np.array([0.7]), horizon=6)
    deviation = np.array([[1.0, 3, 0, 2, 5, 1]])
    errors = makeup.errors(*np.random.default_rng(0).normal(size=(2, 7, 200_000)))
    errors *= (deviation / np.sqrt(makeup.whole)).T
    for steps in (slice(0, 1), slice(0, 6), slice(3, 5)):
        assert makeup.variances(deviation, steps).sum() == pytest.approx(errors[steps].sum(axis=0).var(), rel=0.02)


def test_the_steps_of_paths_have_the_published_quantiles_and_mean(tables):
    assert list(tables["paths"]) == [*ID, "week", "target", "step", "origin", "path", "value"]
    keys = [*ID, "target", "step"]
    values = tables["paths"].set_index([*keys, "path"])["value"].unstack()
    forecast = tables["forecast"].set_index(keys).loc[values.index]
    is_count = values.index.get_level_values("target") == "units"
    assert list(values) == list(range(1, 401))
    assert (values[is_count] % 1 == 0).all(axis=None) and values.min(axis=None) == 0
    for level in (10, 50, 90, 95):
        miss = (values.quantile(level / 100, axis=1) - forecast[f"q{level}"]).abs()
        holds = miss <= 0.03 * width(forecast) + is_count
        assert holds[forecast["mean"] > 1].all() and holds.mean() > 0.98  # a tiny mean may leave no room for a quantile
    assert (values.mean(axis=1) - forecast["mean"]).abs().max() < 0.15
    assert values[is_count].mean(axis=None) == pytest.approx(forecast["mean"][is_count].mean(), rel=0.002)


def test_sums_of_noise_and_of_random_walks_each_have_their_own_spread(tables):
    sums = tables["cumulative"].query("target == 'level' and step == 8")
    deviation = (width(sums) / 2.563).groupby(sums["site"].str.isalpha()).mean()
    assert deviation.tolist() == pytest.approx([np.sqrt(8), np.sqrt(204)], rel=0.25)


def test_paths_summed_over_lead_times_and_over_sites_agree_with_the_published_sums(tables):
    paths = tables["paths"]
    within_lead = paths[paths["step"] <= np.where(paths["item"] % 2, 8, 3)]
    for name, rows, keys in [
        ("cumulative", within_lead, [*ID, "target"]),
        ("totals", paths, ["site", "target", "step"]),
    ]:
        found = width_over_paths(rows.groupby([*keys, "path"])["value"].sum())
        ratios = found.groupby("target").sum() / width(tables[name].set_index(keys)).groupby("target").sum()
        np.testing.assert_allclose(ratios, 1, atol=0.06)


def test_paths_share_the_shocks_of_a_site_only_within_it_and_only_in_the_target_that_has_them(tables):
    first = tables["paths"].query("step == 1").set_index(["target", "path", *ID])["value"]

    alone = first.groupby(["target", *ID]).var().groupby("target").sum()
    by_site = first.groupby(["target", "site", "path"]).sum().groupby(["target", "site"]).var().groupby("target").sum()
    assert (by_site / alone).tolist() == pytest.approx([3.5, 1], rel=0.3)
    assert first["level"].groupby("path").sum().var() < 2 * by_site["level"]


def test_a_mean_far_below_its_quantiles_leaves_the_high_ones_as_they_are():
    nodes = Nodes.around([0.1, 0.5, 0.9])
    values = np.array([[[2.0, 4, 6, 1]]])
    lines = Lines(values, np.full((1, 1), 3.0), np.zeros(1, bool), persistence=np.zeros(1), system=values[..., -1])
    (curves,) = quantile_functions(lines, nodes, floor=np.zeros((1, 1, 1)), ceiling=np.full((1, 1, 1), np.inf))
    assert nodes.mean(curves).item() == pytest.approx(1)
    assert nodes.read(curves, np.array([[0.5, 0.9]]))[0].tolist() == pytest.approx([0, 6])


def test_paths_keep_to_the_bounds(forecaster):
    bounded = replace(forecaster, config=forecaster.config | {"bounds": {"units": [0.5, 28.5]}, "paths": 50})
    units = predict_frame(bounded, depots(), "paths").query("target == 'units'")["value"]
    assert (units.min(), units.max()) == (1, 28)


def test_a_stored_forecaster_gives_the_same_paths(forecaster, tables, tmp_path):
    forecaster.save(tmp_path)
    pd.testing.assert_frame_equal(predict_frame(TrainedForecaster.load(tmp_path), depots(), "paths"), tables["paths"])


def test_each_series_is_summed_over_its_own_lead_time(forecaster, tables):
    listed = replace(forecaster, config=forecaster.config | {"cumulative": [1, 3, 8]})
    every = predict_frame(listed, depots(), "cumulative")
    own = every[every["step"] == np.where(every["item"] % 2, 8, 3)]
    pd.testing.assert_frame_equal(tables["cumulative"], own.reset_index(drop=True))
    first, published = (each.query("step == 1 and target == 'level'") for each in (every, tables["forecast"]))
    np.testing.assert_allclose(first[["q10", "q95"]], published[["q10", "q95"]])
    assert 0.7 < forecaster.sums.scores["first lead steps"]["coverage"] < 0.9


@pytest.mark.parametrize(("lead", "shown"), [(None, "blank"), (2.5, "2.5"), (9, "9"), (0, "0")])
def test_a_lead_time_that_cannot_be_summed_is_named_and_gets_no_row(forecaster, lead, shown):
    frame = depots()
    frame["lead"] = frame["lead"].mask(frame["item"] == 4, lead)
    with pytest.warns(UserWarning, match=rf"no row for 12 series.*item=4 \({shown}\)"):
        sums = predict_frame(forecaster, frame, "cumulative")
    assert set(sums["item"]) == set(range(6)) - {4}


@pytest.mark.parametrize(("lead", "said"), [("soon", "holds categories"), (30, "raise `horizon`")])
def test_a_column_that_holds_no_lead_time_is_refused(lead, said):
    with pytest.raises(InputError, match=said):
        fit_frame(depots().assign(lead=lead), config_for(**KEYS))


def test_too_many_paths_are_refused_before_they_are_drawn(forecaster):
    with pytest.raises(InputError, match="Lower `paths`"):
        fit_frame(depots(), config_for(**KEYS | {"paths": 10**7}))
    many = replace(forecaster, config=forecaster.config | {"paths": 10**5})
    with pytest.raises(InputError, match="in memory"):
        predict_frame(many, depots(), "paths")
    assert len(predict_frame(many, depots())) == 72 * 2 * 8


def test_a_champion_that_has_learnt_no_sums_gives_no_paths():
    plain = fit_frame(stores(), config_for()).forecaster
    with pytest.raises(InputError, match="has not learnt how errors go together"):
        predict_frame(replace(plain, config=plain.config | {"paths": 5}), stores(), "paths")


def test_a_night_in_many_blocks_publishes_the_paths_of_one_process(ray_cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(grid_spec, "BLOCK_SERIES", 20)
    night_of(tmp_path, depots(), **KEYS | {"paths": 20})
    output = tmp_path / "forecasts"
    assert len(list(output.glob("latest/paths/*"))) > 2
    for table, order in [("paths", [*ID, "target", "path", "step"]), ("cumulative", [*ID, "target"])]:
        both = nightcast.read_latest(output, table), nightcast.load_forecaster(output).predict(depots(), table)
        pd.testing.assert_frame_equal(*(each.sort_values(order, ignore_index=True) for each in both))
