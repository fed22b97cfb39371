import numpy as np
import pandas as pd

from nightcast.pipelines.core.panel import Panel
from nightcast.pipelines.forecast.adjustments.normal import normalise
from nightcast.pipelines.forecast.inputs.schema import Schema
from nightcast.pipelines.forecast.members.windows import Cutter, random_windows
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training.feeding import Feeder
from tests.panels import config_for, stores


def cutter_of(frame, length=8):
    panel, survey = ingest_frame(frame, config_for().scope)
    schema = Schema.learn(panel, config_for(), survey)
    return Cutter(normalise(panel, schema, []).panel, schema, length, length)


def test_a_window_is_standardised_in_float64_with_gaps_masked_and_filled():
    frame = stores(1, days=6).assign(y=1e12 + np.array([1, 2, np.nan, 4, 5, 8]))
    cutter = cutter_of(frame)
    windows, mean, deviation = cutter.cut(np.array([0]), cutter.panel.origin)
    assert windows.past_mask[0, :, 0].tolist() == [False, False, True, True, False, True, True, True]
    assert mean.item() == 1e12 + 4
    np.testing.assert_allclose(windows.past_target[0, :, 0] * deviation.item(), [0, 0, -3, -2, -2, 0, 1, 4], atol=1e-5)


def test_series_shorter_than_context_and_horizon_still_teach():
    batch = next(random_windows(cutter_of(stores(days=9), length=32), 64, 1, np.random.default_rng(0), Feeder()))
    assert (batch.future_weight.sum(axis=(1, 2)) > 0).float().mean() > 0.9
    assert (batch.future_weight[:, -1] == 0).all()


def test_a_panel_survives_arrow_and_its_tail_remembers_negative_values():
    frame = pd.concat([stores(2, days=40), stores(1, days=3).assign(store="new")], ignore_index=True)
    frame.loc[0, "y"] = -1
    panel = Panel.from_arrow(ingest_frame(frame, config_for().scope)[0].tail(5).to_arrow())
    ids = panel.ids["store"].to_pylist()
    assert dict(zip(ids, panel.lengths, strict=True)) == {"s0": 5, "s1": 5, "new": 3}
    assert dict(zip(ids, panel.negative_until(panel.origin)[:, 0], strict=True)) == {
        "s0": True,
        "s1": False,
        "new": False,
    }
    assert panel.take(np.array([ids.index("s1")])).targets[:, 0].tolist() == frame["y"][75:80].tolist()
