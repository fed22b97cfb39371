import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.forecast.inputs.metrics import error_scale, scores, terms
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.panels import config_for, stores

LEVELS = [0.1, 0.5, 0.9]


def points(count=50):
    random = np.random.default_rng(0)
    scale = np.where(np.arange(count) % 10 == 0, np.nan, random.uniform(1, 2, count))
    forecast = np.column_stack([np.sort(random.normal(size=(count, 3))), random.normal(size=count)])
    return {"actual": random.normal(size=count), "forecast": forecast, "scale": scale, "root_scale": 2 * scale}


def test_scores_equal_a_slow_obvious_version():
    rows = list(zip(*list(points().values())[:3], strict=True))
    scaled = [row for row in rows if not np.isnan(row[2])]
    expected = {
        "wape": sum(abs(y - q[1]) for y, q, _ in rows) / sum(abs(y) for y, _, _ in rows),
        "mase": np.mean([abs(y - q[1]) / scale for y, q, scale in scaled]),
        "sql": np.mean(
            [2 * max(p * (y - q[i]), (p - 1) * (y - q[i])) / s for y, q, s in scaled for i, p in enumerate(LEVELS)]
        ),
        "mae": np.mean([abs(y - q[1]) for y, q, _ in rows]),
        "rmse": np.mean([(y - q[1]) ** 2 for y, q, _ in rows]) ** 0.5,
        "smape": np.mean([200 * abs(y - q[1]) / (abs(y) + abs(q[1])) for y, q, _ in rows]),
        "bias": np.mean([q[1] - y for y, q, _ in rows]),
        "coverage": np.mean([q[0] <= y <= q[2] for y, q, _ in rows]),
        "rmsse": np.mean([((y - q[3]) / (2 * scale)) ** 2 for y, q, scale in scaled]) ** 0.5,
        "total_bias": sum(q[3] - y for y, q, _ in rows) / sum(abs(y) for y, _, _ in rows),
        "points": 50,
        "unscaled_points": 5,
    }
    assert scores(terms(**points(), levels=LEVELS, scored=LEVELS)).iloc[0].to_dict() == pytest.approx(expected)


def test_the_error_in_percent_weighs_targets_alike_and_leaves_out_one_that_is_all_zero():
    actual, median = np.array([[1000.0, 3000, 1, 3, 0, 0], [1100, 2700, 2, 3, 5, 5]])
    ones, target = np.ones(6), np.arange(6) // 2
    forecast = np.tile(median[:, None], 4)
    each = terms(
        actual=actual, forecast=forecast, scale=ones, root_scale=ones, levels=LEVELS, scored=LEVELS, target=target
    )
    assert scores(each)["wape"].item() == pytest.approx((0.1 + 0.25) / 2)
    assert scores(each, target)["wape"].tolist() == pytest.approx([0.1, 0.25, np.nan], nan_ok=True)


def test_sums_of_uneven_shards_give_the_same_scores():
    whole = terms(**points(), levels=LEVELS, scored=LEVELS)
    shards = pd.DataFrame([whole[:7].sum(), whole[7:].sum()])
    pd.testing.assert_frame_equal(scores(shards), scores(whole))


def test_the_scale_is_each_series_own_seasonal_change_and_undefined_for_a_constant():
    frame = stores(3).query("store != 's1' or day > '2024-03-06'").copy()
    frame.loc[frame["store"] == "s2", "y"] = 4.0
    panel, _ = ingest_frame(frame, config_for().scope)
    found = dict(zip(panel.ids["store"].to_pylist(), error_scale(panel, 7)[:, 0], strict=True))
    values = frame.set_index("store")["y"]
    expected = {"s0": values["s0"].diff(7).abs().mean(), "s1": values["s1"].diff().abs().mean(), "s2": np.nan}
    assert found == pytest.approx(expected, nan_ok=True)
