"""The manual's examples run, its links lead somewhere, and it lists the keys that the schema has."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from typer.main import get_command

import nightcast
from nightcast._cli import app
from nightcast.pipelines.core.config_file import keys_of, parse_config
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from tests.panels import stores, write_project

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def test_the_documented_keys_are_those_of_the_schema():
    table = (ROOT / "docs/configuration.md").read_text().partition("## Keys")[2]
    assert set(re.findall(r"^\| `([\w.]+)` \|", table, re.MULTILINE)) <= set(keys_of(ForecastConfig))
    rows = set(re.findall(r"^\| `([\w.]+)` \|", "\n".join(page.read_text() for page in PAGES), re.MULTILINE))
    assert {key for key in keys_of(ForecastConfig) if not key.startswith("data.")} - rows == {"tune", "schedule"}
    data = (ROOT / "docs/data.md").read_text()
    assert [
        key
        for key in keys_of(ForecastConfig)
        if key.startswith("data.") and not re.search(rf"`(data\.)?{key[5:]}`", data)
    ] == []


def test_every_public_name_is_documented():
    page = (ROOT / "docs/python.md").read_text()
    assert [name for name in nightcast.__all__ if f"`{name}" not in page] == ["__version__"]


@every_page
def test_configs_are_valid_and_commands_parse(page):
    least = {"path": "in", "time": "day", "targets": ["y"]}
    for keys in map(yaml.safe_load, blocks(page, "yaml")):
        assert parse_config(ForecastConfig, {"horizon": 1} | keys | {"data": least | keys.get("data", {})}, ROOT)
    for line in re.findall(r"^(?:\S*/)?nightcast (.*)", "\n".join(blocks(page, "sh")), re.MULTILINE):
        name, *arguments = shlex.split(line, comments=True)
        assert get_command(app).commands[name].make_context(name, arguments)


@every_page
def test_links_lead_to_files_and_headings(page):
    for path, _, anchor in re.findall(r"\]\((?!http)([^)#]*)(#([^)]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.cluster
def test_the_python_examples_run(tmp_path):
    history = stores().rename(columns={"y": "sales"})
    history.to_parquet(tmp_path / "history.parquet")
    write_project(tmp_path, history, data={"targets": ["sales"]})
    pages = [page for page in PAGES if page.name not in ("tutorial.md", "planning.md")]  # with tests of their own
    pages.sort(key=lambda page: page.name != "python.md")  # it makes the run that the others read
    (tmp_path / "examples.py").write_text("\n".join(block for page in pages for block in blocks(page, "python")))
    done = subprocess.run([sys.executable, "examples.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(nightcast.read_latest(tmp_path / "forecasts")) == 42
