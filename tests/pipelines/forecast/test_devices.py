"""Networks on the workers' devices. Torch's `meta` device stands in for a GPU: it too refuses CPU tensors."""

from contextlib import nullcontext
from copy import deepcopy
from itertools import cycle

import pandas as pd
import pytest
import torch

from nightcast.models.registry import BASE, NETWORKS
from nightcast.pipelines.cluster import devices
from nightcast.pipelines.cluster.workers import WorkerPlan
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.learning.setup import set_up_training
from nightcast.pipelines.forecast.members.kinds import kind_of
from nightcast.pipelines.forecast.members.member import Circumstances
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.panels import config_for, stores


@pytest.fixture(scope="module")
def setup():
    config = config_for(models=["twins"], time_budget=300)
    panel, survey = ingest_frame(stores(), config.scope)
    return set_up_training(config, survey, panel)


@pytest.mark.parametrize("name", [name for name in NETWORKS if name != "linear"])
def test_a_gpu_and_a_large_panel_get_a_network_that_is_larger_and_can_be_built(setup, name):
    plans = WorkerPlan(1, 2, False), WorkerPlan(1, 8, True, 24)
    facts = [Circumstances(setup.config, setup.survey.calendar, 10_000, 1000, plan) for plan in plans]
    small, large = (kind_of(name).propose(name, {}, each) for each in facts)
    sizes = [sum(map(torch.numel, each.build(setup.schema).network.parameters())) for each in (small, large)]
    assert sizes[1] > 2 * sizes[0]
    assert large.batch_size == 1024


@pytest.mark.parametrize("name", [BASE, *NETWORKS])
def test_a_network_is_loaded_once_onto_the_workers_device_and_forecasts_there(name, monkeypatch):
    forecaster = fit_frame(stores(), config_for(models=[name], steps=1)).forecaster
    unloaded = deepcopy(forecaster)
    calls = []
    fetched = []
    module = type(forecaster.members[name].build(forecaster.schema))
    forward = module.forward

    def watched(model, windows):
        output = forward(model, windows)
        tensors = [*model.parameters(), *model.buffers(), *windows, output]
        calls.append((model, {tensor.device.type for tensor in tensors if tensor.numel()}, output.dtype))
        return output

    def recorded(tensor):
        fetched.append(tensor.clone())
        return tensor

    def replayed(tensor):
        """From `meta` comes what the CPU computed in the same place."""
        values = next(replay)
        assert tensor.is_meta
        assert tensor.shape == values.shape
        return values.clone()

    monkeypatch.setattr(torch.Tensor, "cpu", recorded)
    on_the_cpu = predict_frame(forecaster, stores())

    replay = cycle(fetched)
    monkeypatch.setattr(torch.Tensor, "cpu", replayed)
    monkeypatch.setattr(module, "forward", watched)
    monkeypatch.setattr(devices, "_device", "meta")
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())  # which `meta` does not have
    for _ in range(2):
        pd.testing.assert_frame_equal(predict_frame(unloaded, stores()), on_the_cpu)
    first_model = calls[0][0]
    assert calls == [(first_model, {"meta"}, torch.float32)] * 2


@pytest.mark.parametrize(("name", "growth"), [("twinformer", 2), ("twins", 2), ("mlp", 1)])
def test_a_long_budget_on_a_laptop_widens_only_the_networks_that_start_small(setup, name, growth):
    configs = (setup.config.model_copy(update={"time_budget": budget}) for budget in (300, 2400))
    facts = (Circumstances(config, setup.survey.calendar, 400, 1000) for config in configs)
    usual, long = (kind_of(name).propose(name, {}, each).all_settings()["width"] for each in facts)
    assert long == growth * usual
