import ray

from nightcast.pipelines.core.run import Run
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training.searches import Search
from nightcast.pipelines.training.tune import Tunable, tune
from tests.panels import config_for, stores


def test_a_search_under_way_has_put_no_password_in_the_output(tmp_path, ray_cluster):
    config = config_for(tracking_uri="postgresql://me:hunter2@db/runs", tune={"trials": 1})
    blocks = ray.data.from_arrow(ingest_frame(stores(), config.scope)[0].to_arrow())
    leaks = []

    def look(*_):
        leaks.append([file.name for file in tmp_path.rglob("*") if file.is_file() and b"hunter2" in file.read_bytes()])

    model = Tunable("mlp", {"width": [8, 16]}, {"width": 8}, share=1, rounds=4)
    search = tune(Run(config), blocks, [model], lambda *_: [(1, 0.5, 0.25)], Search({}, 0), look, str(tmp_path))
    assert search.winners()["mlp"]["loss"] == 0.25
    assert leaks == [[]]
