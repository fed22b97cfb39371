from tests.panels import begin, stores


def test_nothing_that_a_run_writes_lies_in_a_jobs_working_dir(tmp_path):
    (job := tmp_path / "runtime_resources" / "working_dir_files" / "job").mkdir(parents=True)
    config = begin(job, stores(), registry_uri="sqlite:///registry.db")[0].config
    places = (config.output, config.tracking_uri, config.registry_uri)
    assert [place for place in places if "working_dir_files" in place] == []
    assert config.registry_uri.endswith("/registry.db")
