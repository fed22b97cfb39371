"""Real pretrained models that are small enough to test with. `python -m tests.pretrained` downloads the one needed."""

import pytest

TINY = "amazon/chronos-bolt-tiny"
SMALL = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}


def downloaded():
    """The folder of TINY. Tests never ask the hub themselves."""
    hub = pytest.importorskip("huggingface_hub", reason="the extra is not installed: pip install '.[pretrained]'")
    config = hub.try_to_load_from_cache(TINY, "config.json")
    if not isinstance(config, str):
        pytest.skip(f"{TINY} has not been downloaded: make model")
    return config.removesuffix("/config.json")


def save_random_chronos_2(folder):
    """It has learnt nothing, but reads covariates and several targets as the real one does."""
    import torch

    chronos = pytest.importorskip("chronos.chronos2")
    sizes = {"input_patch_size": 8, "input_patch_stride": 8, "output_patch_size": 8, "max_output_patches": 2}
    sizes |= {"use_reg_token": True}
    config = chronos.Chronos2CoreConfig(
        **SMALL,
        initializer_factor=1.0,
        architectures=["Chronos2Model"],
        chronos_pipeline_class="Chronos2Pipeline",
        chronos_config={"context_length": 128, "quantiles": [level / 10 for level in range(1, 10)], **sizes},
    )
    torch.manual_seed(0)
    chronos.Chronos2Model(config).save_pretrained(folder)
    return str(folder)


def save_random_chronos_3(folder):
    import torch

    chronos = pytest.importorskip("chronos")
    sizes = {"input_patch_size": 8, "input_patch_stride": 8, "output_patch_size": 8, "max_output_patches": 4}
    config = chronos.Chronos3Config(
        **SMALL,
        chronos_config={"context_length": 8192, "quantiles": [level / 10 for level in range(1, 10)], **sizes},
    )
    torch.manual_seed(0)
    model = chronos.Chronos3Model(config)
    for weights in model.parameters():  # the library's own are so small that a forecast hardly depends on its input
        torch.nn.init.normal_(weights, std=0.3)
    model.save_pretrained(folder)
    return str(folder)


if __name__ == "__main__":
    from nightcast.pipelines.tracking.pins import pin_model

    print(pin_model(TINY, None))
