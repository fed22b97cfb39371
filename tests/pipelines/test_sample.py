import numpy as np

from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.sample import sample_of
from tests.panels import config_for, stores


def test_the_sample_is_bounded_seeded_and_the_same_however_the_panel_is_split(monkeypatch):
    monkeypatch.setattr("nightcast.pipelines.sample.MOST_SERIES", 50)
    panel, _ = ingest_frame(stores(400, days=20), config_for())
    whole = set(sample_of(panel, config_for(), 400).key)
    shards = [panel.take(np.arange(shard, 400, 3)) for shard in range(3)]
    assert 30 < len(whole) < 70
    assert {key for shard in shards for key in sample_of(shard, config_for(), 400).key} == whole
    assert set(sample_of(panel, config_for(seed=1), 400).key) != whole
