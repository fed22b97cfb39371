import shutil
from pathlib import Path

import pytest

from nightcast import InputError
from nightcast.pipelines.tracking import pins
from nightcast.pipelines.tracking.pins import keep_in, local_folder, pin_model


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """A folder for each commit. Its main branch is the last one."""
    commits = tmp_path / "hub"

    def download(source, revision):
        return commits / (revision or source.partition("@")[2] or max(path.name for path in commits.iterdir()))

    monkeypatch.setattr(pins, "_download", download)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    write_model(commits / "commit1", b"first")
    return commits


def write_model(folder, weights):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.json").write_text("{}")
    (folder / "model.safetensors").write_bytes(weights)
    (folder / "modeling.py").write_text("raise SystemExit")
    (folder / "pytorch_model.bin").write_text("a pickle")


def weights_of(pin, output):
    return (local_folder(pin, output) / "model.safetensors").read_bytes()


def test_a_name_keeps_its_first_revision_until_another_is_asked_for(hub, tmp_path):
    output = str(tmp_path / "out")
    first = pin_model("maker/model", output)
    write_model(hub / "commit2", b"second")
    assert (pin_model("maker/model", output), first.revision) == (first, "commit1")
    assert weights_of(pin_model("maker/model@commit2", output), output) == b"second"
    assert weights_of(first, output) == b"first"


def test_neither_code_nor_pickles_are_kept_and_weights_must_be_safetensors(hub, tmp_path):
    place = Path(pin_model("maker/model", str(tmp_path / "out")).place)
    assert sorted(path.name for path in place.iterdir()) == ["config.json", "model.safetensors"]
    (hub / "commit1/model.safetensors").unlink()
    with pytest.raises(InputError, match="safetensors"):
        pin_model("maker/other", None)


def test_a_damaged_or_lost_copy_is_made_again_from_the_pinned_revision(hub, tmp_path):
    output = str(tmp_path / "out")
    pin = pin_model("maker/model", output)
    write_model(hub / "commit2", b"second")
    Path(pin.place, "model.safetensors").write_bytes(b"fir")
    assert weights_of(pin_model("maker/model", output), output) == b"first"
    shutil.rmtree(pin.place)
    keep_in(output, pin)
    assert Path(pin.place, "model.safetensors").read_bytes() == b"first"


def test_a_folder_that_has_changed_does_not_stand_in_for_a_lost_copy(tmp_path):
    write_model(tmp_path / "mine", b"first")
    pin = pin_model(str(tmp_path / "mine"), None)
    write_model(tmp_path / "mine", b"second")
    with pytest.raises(InputError, match="no longer holds"):
        local_folder(pin, None)


def test_a_copy_in_an_object_store_serves_without_the_hub_and_keeps_no_password(hub, s3):
    pin = pin_model("maker/model", s3)
    shutil.rmtree(hub)
    assert pin_model("maker/model", s3) == pin
    assert weights_of(pin, s3) == b"first"
    assert "hunter2secret" not in repr(pin)


def test_a_pin_of_version_1_still_gives_its_weights_without_the_hub(hub, tmp_path):
    output = str(shutil.copytree(Path(__file__).with_name("formats") / "1", tmp_path / "out"))
    shutil.rmtree(hub)
    pin = pin_model("maker/model", output)
    assert (pin.revision, weights_of(pin, output)) == ("commit1", b"first")
