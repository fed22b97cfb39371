"""Ray Train with real workers."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import ray
import torch

import nightcast
from nightcast.pipelines.cluster import WorkerPlan
from nightcast.pipelines.forecast.learning.setup import set_up_training
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training.ray_train import on_workers
from nightcast.pipelines.training.train import Feed, this_worker
from tests.clusters import listening_hosts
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
