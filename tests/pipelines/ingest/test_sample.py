import numpy as np

from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.ingest.sample import Sampler, join_samples
from tests.panels import config_for, stores


def test_the_sample_is_bounded_seeded_and_the_same_however_the_panel_is_split():
    panel, _ = ingest_frame(stores(400, days=20), config_for().scope)
    sampler = Sampler.of(50, 400, history=9, seed=0)
    whole = sampler.draw(panel)
    assert 30 < len(whole) < 70
    assert set(whole.lengths) == {9}
    parts = [sampler.draw(panel.take(np.arange(shard, 400, 3))) for shard in range(3)]
    assert join_samples(parts).key.tolist() == whole.key.tolist()
    assert set(Sampler.of(50, 400, history=9, seed=1).draw(panel).key) != set(whole.key)
