from datetime import timedelta

import pytest

from nightcast import InputError
from nightcast.pipelines.core.config_file import load_config
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.forecast.members.kinds import check_settings

LEAST = "data: {path: in/, time: day, targets: y}\nhorizon: 3\n"


def load(folder, text=LEAST, *overrides):
    (folder / "c.yaml").write_text(text)
    config = load_config(ForecastConfig, folder / "c.yaml", overrides)
    check_settings(config)
    return config


def test_relative_places_start_at_the_configs_folder(tmp_path):
    config = load(tmp_path)
    assert (config.data.path, config.output) == (str(tmp_path / "in"), str(tmp_path / "forecasts"))
    assert (config.tracking_uri, config.registry_uri) == (f"sqlite:///{tmp_path}/mlflow.db", None)
    assert load(tmp_path, LEAST, "registry_uri=sqlite:///models.db").registry_uri == f"sqlite:///{tmp_path}/models.db"


def test_the_environment_names_the_tracking_server_unless_the_config_does(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:1")
    assert load(tmp_path).tracking_uri == "http://127.0.0.1:1"
    assert load(tmp_path, LEAST, "tracking_uri=http://127.0.0.1:2").tracking_uri == "http://127.0.0.1:2"


def test_overrides_reach_nested_keys_and_are_yaml(tmp_path):
    config = load(tmp_path, LEAST, "data.targets=[a, b]", "tune.every=36h", "settings.mlp.learning_rate=1e-3")
    assert (config.data.targets, config.tune.every) == (["a", "b"], timedelta(hours=36))
    assert config.settings == {"mlp": {"learning_rate": 0.001}}


@pytest.mark.parametrize(
    ("override", "said"),
    [
        ("horizn=3", "Did you mean `horizon`"),
        ("data.target=y", "Did you mean `data.targets`"),
        ("targets=y", "Did you mean `data.targets`"),
        ("models=[timenet]", "Did you mean `timesnet`"),
        ("models=[nowhere.to_be:Found]", "Cannot import"),
        ("models=[pathlib:Path]", "not a torch module"),
        ("horizon=0", "`horizon`"),
        ("quantiles=[10, 90]", "`quantiles.0`: .* less than 1"),
        ("retrain_every=7", "such as 90m"),
        ("settings.twins.widht=8", "Did you mean `width`"),
        ("settings.twins.attention=some", "use one of"),
        ("settings.mlp.steps=0.5", "whole number"),
        ("tune.space.mlp.width={low: 9, high: 3}", "key `tune.space.mlp.width`: `low` must be below"),
        ("tune.space.mlp.width={high: 3}", "needs `tune.space.mlp.width.low`"),
        ("cumulative=[9]", "^Config: `cumulative` sums 9 steps"),
        ("tune.space.mpl.width=[8]", "Did you mean `mlp`"),
        ("horizon", "key=value"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(tmp_path, override, said):
    with pytest.raises(InputError, match=said):
        load(tmp_path, LEAST, override)


@pytest.mark.parametrize(
    ("text", "said"), [("a: [", "not valid YAML"), ("", "no keys"), ("horizon: 3", "needs `data`")]
)
def test_a_broken_file_is_explained(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        load(tmp_path, text)
