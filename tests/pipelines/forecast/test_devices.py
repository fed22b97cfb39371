"""Networks on the workers' devices. Torch's `meta` device stands in for a GPU: it too refuses CPU tensors."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch

from nightcast.models.registry import NETWORKS
from nightcast.pipelines.cluster import WorkerPlan, devices
from nightcast.pipelines.forecast.learning.setup import set_up_training
from nightcast.pipelines.forecast.members.kinds import kind_of
from nightcast.pipelines.forecast.members.member import Circumstances
from nightcast.pipelines.forecast.members.network import NetworkMember
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training.fitting import weights_of
from nightcast.pipelines.training.worker import Worker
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
    sizes = [sum(map(torch.numel, each.build(setup.schema).parameters())) for each in (small, large)]
    assert sizes[1] > 2 * sizes[0]
    assert large.batch_size == 1024


def test_a_member_is_loaded_once_onto_the_workers_device(setup, monkeypatch):
    member, built, build = setup.learners["twins"], [], NetworkMember.build
    member.parameters.update(weights_of(build(member, setup.schema)))
    panel = setup.data_for(Worker([lambda: setup.sample])).sample()
    monkeypatch.setattr(devices, "_device", "meta")
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())
    monkeypatch.setattr(torch.Tensor, "cpu", lambda tensor: torch.zeros(tensor.shape))  # `meta` holds no values
    monkeypatch.setattr(NetworkMember, "build", lambda *given: built.append(build(*given)) or built[-1])
    for _ in range(2):
        assert np.isfinite(member.forecast(panel, setup.schema, np.arange(6), panel.origin)).all()
    assert [next(model.parameters()).device.type for model in built] == ["meta"]


@pytest.mark.parametrize(("name", "growth"), [("twinformer", 2), ("twins", 1), ("mlp", 1)])
def test_a_long_budget_on_a_laptop_widens_only_the_networks_that_start_small(setup, name, growth):
    configs = (setup.config.model_copy(update={"time_budget": budget}) for budget in (300, 2400))
    facts = (Circumstances(config, setup.survey.calendar, 400, 1000) for config in configs)
    usual, long = (kind_of(name).propose(name, {}, each).settings["width"] for each in facts)
    assert long == growth * usual
