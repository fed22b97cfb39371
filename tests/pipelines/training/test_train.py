"""Ray Train with real workers."""

import os
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import ray
import torch

import nightcast
from nightcast.pipelines.cluster.workers import WorkerPlan
from nightcast.pipelines.forecast.learning.setup import set_up_training
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training.ray_train import on_workers
from nightcast.pipelines.training.results import Result
from nightcast.pipelines.training.train import Feed, Lane, plan_lanes, this_worker, train
from tests.clusters import listening_hosts, wait_until
from tests.panels import END, config_for, night_of, stores

pytestmark = pytest.mark.usefixtures("ray_cluster")
SCRIPTED = "tests.networks:Scripted"


def test_two_workers_with_different_shards_meet_on_loopback_and_end_with_equal_weights(tmp_path):
    config = config_for(models=["mlp"])
    panel, survey = ingest_frame(stores(12), config.scope)
    setup = set_up_training(config, survey, panel)
    feed, learner = Feed.of(ray.data.from_arrow(panel.to_arrow())), replace(setup.learners["mlp"], rounds=1)

    def work(plan):
        worker, everyones = this_worker(feed, plan), [None, None]
        weights, _ = learner.learn(setup.data_for(worker), np.inf)
        torch.distributed.all_gather_object(everyones, (worker.shards[0]().key, weights))
        return everyones, listening_hosts()

    everyones, hosts = on_workers([work], WorkerPlan(2, 1, False), 60, str(tmp_path))[0]
    (keys, weights), (other_keys, other_weights) = everyones
    assert hosts == {"127.0.0.1"}
    assert sorted([*keys, *other_keys]) == sorted(panel.key)
    np.testing.assert_equal(weights, other_weights)
    unshared, _ = learner.learn(setup.data_for(feed.worker(rank=0, workers=2)), np.inf)
    assert not np.allclose(weights["network.head.weight"], unshared["network.head.weight"], atol=1e-4)


@pytest.mark.parametrize(
    ("plan", "of_networks", "of_trees"),
    [
        (WorkerPlan(4, 8, True), WorkerPlan(4, 4, True), WorkerPlan(1, 4, False)),
        (WorkerPlan(1, 3, True), WorkerPlan(1, 2, True), WorkerPlan(1, 1, False)),
        (WorkerPlan(3, 8, False), WorkerPlan(2, 8, False), WorkerPlan(1, 8, False)),
    ],
)
def test_the_trees_get_cpus_of_their_own_beside_gpus_or_several_workers(plan, of_networks, of_trees):
    lanes = plan_lanes({"twins": 1, "trees": 1}, ["trees"], plan, 100)
    assert lanes == [Lane(["twins"], of_networks, in_a_task=False), Lane(["trees"], of_trees, in_a_task=True)]


def test_a_gpu_with_one_cpu_trains_the_trees_too():
    plan = WorkerPlan(1, 1, True)
    assert plan_lanes({"twins": 2, "trees": 1}, ["trees"], plan, 100) == [Lane(["twins", "trees"], plan, False)]


def test_the_trees_train_once_on_all_series_while_the_networks_do_and_their_loss_costs_no_network(tmp_path):
    panel, _ = ingest_frame(stores(12), config_for().scope)
    blocks = ray.data.from_arrow(panel.to_arrow())

    def fit(worker, results, seconds, save):
        (name,) = results
        if name == "trees" and (tmp_path / "die").exists():
            os._exit(1)
        (tmp_path / name).touch()
        wait_until(lambda: (tmp_path / "twins").exists() and (tmp_path / "trees").exists(), 60)
        return {name: Result(final={"keys": worker.shards[0]().key})}

    shares = {"twins": 1, "trees": 1}
    run = partial(train, blocks, fit, shares, WorkerPlan(2, 1, False), 30, str(tmp_path / "kept"), print, ["trees"])
    assert sorted(run()["trees"].final["keys"]) == sorted(panel.key)

    (tmp_path / "die").touch()
    results = run()
    assert (results["twins"].error, results["trees"].error) == (None, "Its task ended in WorkerCrashedError.")
    assert not (tmp_path / "kept").exists()


def test_one_series_trains_on_two_workers_whose_loss_reaches_the_driver(tmp_path):
    frame, said = stores(1).drop(columns="store"), []
    settings = {SCRIPTED: {"folder": str(tmp_path), "pause": 0.1}}
    keys = {"data": {"id": None}, "models": [SCRIPTED], "workers": 2, "time_budget": 200}
    night = night_of(tmp_path, frame, say=said.append, settings=settings, **keys)
    standings = [news[SCRIPTED] for news in said if not isinstance(news, str)]
    assert any(each.loss and 0 < each.left < each.allowed for each in standings)
    assert not list(tmp_path.glob("forecasts/runs/*/checkpoints"))
    assert night.run.faults == []
    assert len(list(tmp_path.glob("trained-*"))) == 2
    assert nightcast.read_latest(tmp_path / "forecasts")["model"].tolist() == [SCRIPTED] * 7


def test_a_lost_worker_resumes_from_its_checkpoint_and_a_failed_training_leaves_the_champion(tmp_path):
    settings = {SCRIPTED: {"folder": str(tmp_path), "pause": 0.3, "steps": 30}}
    run = partial(night_of, tmp_path, models=[SCRIPTED], settings=settings, time_budget=70)
    (tmp_path / "die").touch()
    assert run(stores()).run.faults == []
    first_steps = sorted(int(log.read_text().split()[0]) for log in tmp_path.glob("trained-*"))
    assert len(first_steps) == 2
    assert first_steps[0] == 0 < first_steps[1]

    (tmp_path / "fail").touch()
    night = run(stores(days=121, end=END + pd.Timedelta(days=1)))
    assert night.run.faults[0].startswith("Training failed")
    assert night.manifest()["degraded"][1] == "No network could be trained, so the champion made the forecast."
    assert (night.is_latest, night.choice.champion.version) == (True, 1)
    assert nightcast.read_latest(tmp_path / "forecasts")["origin"].max() == END + pd.Timedelta(days=1)
