from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from nightcast.models.gpus import Slowed
from nightcast.models.networks.base.memory import Memory
from nightcast.models.networks.base.settings import Settings
from nightcast.models.networks.shape import Shape
from nightcast.models.networks.wrapper import Wrapper
from nightcast.pipelines.cluster import devices
from nightcast.pipelines.core.panel import Panel
from nightcast.pipelines.forecast.adjustments.normal import normalise
from nightcast.pipelines.forecast.inputs.schema import Schema
from nightcast.pipelines.forecast.members.network import NetworkMember
from nightcast.pipelines.forecast.members.windows import Cutter, random_windows
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training.fitting import weights_of
from tests.panels import config_for, stores


def cutter_of(frame, length=8, memory=None):
    panel, survey = ingest_frame(frame, config_for().scope)
    schema = Schema.learn(panel, config_for(), survey)
    return Cutter(normalise(panel, schema, []).panel, schema, length, length, memory=memory)


def test_a_window_is_standardised_in_float64_with_gaps_masked_and_filled():
    frame = stores(1, days=6).assign(y=1e12 + np.array([1, 2, np.nan, 4, 5, 8]))
    cutter = cutter_of(frame)
    windows, mean, deviation = cutter.cut(np.array([0]), cutter.panel.origin)
    assert windows.past_mask[0, :, 0].tolist() == [False, False, True, True, False, True, True, True]
    assert mean.item() == 1e12 + 4
    np.testing.assert_allclose(windows.past_target[0, :, 0] * deviation.item(), [0, 0, -3, -2, -2, 0, 1, 4], atol=1e-5)


@pytest.mark.parametrize("analogues", [0, 8])
def test_with_analogues_a_lull_does_not_hide_how_much_a_series_varies(analogues):
    frame = stores(1, days=60)
    frame.loc[52:, "y"] = 10
    cutter = cutter_of(frame, memory=Memory.of(Shape(8, 7, 1), Settings(memory=56, analogues=analogues), [7]))
    _, _, deviation = cutter.cut(np.array([0]), cutter.panel.origin)
    assert (deviation.item() > 1) == bool(analogues)


def test_windows_too_many_for_a_devices_memory_get_the_same_forecasts():
    plain = cutter_of(stores(5))
    member = NetworkMember("analogues", 8, {"network": {}, "layers": {"memory": 56, "analogues": 8}})
    module = member.build(plain.schema).eval()
    cutter = member.cutter(plain.panel, plain.schema)
    at_once = cutter.forecast(module, np.arange(5), plain.panel.origin)

    def cramped(windows):
        if len(windows.zero) > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return module(windows)

    with pytest.warns(Slowed, match="ran out of memory"):
        np.testing.assert_allclose(cutter.forecast(cramped, np.arange(5), plain.panel.origin), at_once, rtol=1e-5)


def test_a_gpu_forecasts_many_of_a_cpus_batches_in_one_pass(monkeypatch):
    plain = cutter_of(stores(5))
    member = NetworkMember("linear", 8, {"network": {}, "layers": {}})
    member = replace(member, parameters=weights_of(member.build(plain.schema)))
    batches = [(series, plain.panel.origin[series]) for series in np.array_split(np.arange(5), 3)]
    expected = list(member.forecast_batches(plain.panel, plain.schema, batches))
    passes = []
    forward = Wrapper.forward
    monkeypatch.setattr(Wrapper, "forward", lambda *given: passes.append(len(given[1].zero)) or forward(*given))
    monkeypatch.setattr(devices, "_device", "cpu:0")  # any name but "cpu" is a GPU's
    for found, wanted in zip(member.forecast_batches(plain.panel, plain.schema, batches), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5)
    assert passes == [5]


def test_series_shorter_than_context_and_horizon_still_teach():
    batch = next(random_windows(cutter_of(stores(days=9), length=32), 64, 1, np.random.default_rng(0)))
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
