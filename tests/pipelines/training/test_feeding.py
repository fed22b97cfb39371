"""Windows are cut, and steps taken, on a GPU that the host never waits for.

Torch aborts on fake CUDA tensors unless it is built with CUDA. So `meta` tensors that claim to be on CUDA stand in:
they have no values for the host to read, and do not mix with the CPU's.
"""

from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from nightcast.models.gpus import Room
from nightcast.models.networks.base.quantiles import quantile_loss
from nightcast.models.registry import BASE, NETWORKS
from nightcast.models.training import Gradients
from nightcast.pipelines.forecast.learning.setup import set_up_training
from nightcast.pipelines.forecast.members.network import NetworkMember
from nightcast.pipelines.forecast.members.windows import random_windows
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training.worker import Worker
from tests.panels import END, config_for, stores


@pytest.fixture(scope="module")
def prepared():
    """With two seasons, gaps, a short series, a large level and every kind of covariate."""
    random = np.random.default_rng(0)
    frame = stores(3, days=700, end=END + pd.Timedelta(days=7)).iloc[670:]
    frame = frame.assign(
        y=(1e9 + frame["y"]).where((frame["day"] <= END) & (random.random(len(frame)) > 0.05)),
        heat=random.random(len(frame)),
        price=np.where(random.random(len(frame)) > 0.05, random.random(len(frame)), np.nan),
        offer=random.choice(["none", "half"], len(frame)),
        town=frame["store"],
    )
    data = {"past": ["heat"], "future": ["price", "offer"], "static": ["town"]}
    config = config_for(models=[BASE, *NETWORKS], data=data, adjustments={"effects": False})
    panel, survey = ingest_frame(frame, config.scope)
    setup = set_up_training(config, survey, panel)
    return setup, lambda: setup.data_for(Worker([lambda: panel])).shards[0]()


class NothingFromTheHost(TorchFunctionMode):
    """A copy from the host waits too, and `meta` would let it pass."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name = function.__name__
        given = tree_leaves((arguments, keywords))
        assert name not in ("tensor", "new_tensor"), f"{name} copies from the host"
        assert all(each.is_meta or not each.ndim for each in given if torch.is_tensor(each)), f"{name} is on the host"
        if name in ("__getitem__", "__setitem__"):
            index = arguments[1] if isinstance(arguments[1], tuple) else (arguments[1],)
            assert not any(isinstance(each, list | np.ndarray) for each in index), "an index is copied from the host"
        return function(*arguments, **keywords or {})


@pytest.fixture
def step_on_a_fake_gpu(prepared, monkeypatch):
    setup, shard = prepared
    monkeypatch.setattr(torch.Tensor, "is_cuda", property(lambda tensor: tensor.is_meta))
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())  # which `meta` does not have

    def step(member):
        module = member.build(setup.schema).to("meta").train()
        parameters = [each for each in module.parameters() if each.requires_grad]
        loss = partial(quantile_loss, levels=torch.tensor(setup.schema.levels, device="meta"))
        gradients = Gradients(module, parameters, loss, None, torch.GradScaler(enabled=False), Room())
        cutter = member.cutter(shard(), setup.schema, "meta")
        batch = next(random_windows(cutter, 4, 1, np.random.default_rng(0)))
        with NothingFromTheHost():
            return gradients(batch)

    return step


@pytest.mark.parametrize("name", [BASE, *NETWORKS])
def test_a_members_step_copies_nothing_to_or_from_the_host(prepared, step_on_a_fake_gpu, name):
    setup, _ = prepared
    member = setup.learners[name]
    assert member.recipe(member.build(setup.schema), 1).capturable
    assert {each.device.type for each in step_on_a_fake_gpu(member) if each is not None} == {"meta"}


def test_a_step_that_reads_its_periods_is_noticed_and_is_not_captured(prepared, step_on_a_fake_gpu):
    setup, _ = prepared
    member = NetworkMember.propose("timesnet", {"periods_from": "hidden"}, setup.circumstances)
    assert not member.recipe(member.build(setup.schema), 1).capturable
    with pytest.raises(NotImplementedError, match="Cannot copy out of meta tensor"):
        step_on_a_fake_gpu(member)


def test_a_users_network_is_not_captured_unasked(prepared):
    setup, _ = prepared
    member = NetworkMember.propose("tests.networks:Plain", {}, setup.circumstances)
    assert not member.recipe(member.build(setup.schema), 1).capturable


def test_the_route_of_a_gpu_cuts_the_windows_that_a_cpus_does(prepared, monkeypatch):
    setup, shard = prepared
    panel = shard()
    series = np.arange(60) % 3
    origins = panel.origin[series] - 12 * np.arange(60)
    steps = np.tile(np.arange(7), (60, 1))

    def cut(device):
        cutter = setup.learners["twins"].cutter(panel, setup.schema, device, oldest=origins.min())
        return cutter.labelled(series, origins, steps, np.ones((3, 1)), is_late=series == 1)

    expected = cut("cpu")
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    torch.testing.assert_close(cut("cpu:0"), expected, rtol=0, atol=0, equal_nan=True)  # any other name is a GPU's
