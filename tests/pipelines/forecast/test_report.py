import os
import re
import shutil
import subprocess
from html import escape
from pathlib import Path

import pandas as pd
import pytest

from nightcast.pipelines.lifecycle.session import folder_of
from tests.panels import END, night_of, stores

MARKUP = "</svg><script>document.title='owned'</script><img src=x>"


@pytest.fixture(scope="module")
def report(ray_cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    frame = stores(3, days=122, end=END + pd.Timedelta(days=2)).replace({"store": {"s0": MARKUP}})
    frame.loc[121, "y"] += 100
    frame = pd.concat([frame, stores(1, days=2).assign(store=MARKUP + " new")])
    night_of(folder, frame[frame["day"] <= END], models=["theta"])
    return Path(folder_of(night_of(folder, frame, models=["theta"]).run, "report.html"))


def test_the_top_answers_the_three_questions_and_the_page_fetches_nothing(report):
    page = report.read_text()
    top = page[page.index("<body>") : page.index("<h2>Champion")]
    for said in ("It worked", "seasonal naive", "on earlier nights", "made from similar series", "far outside"):
        assert said in top
    assert "Worst, backtest MASE" in page
    assert not re.search(r"<(script|link|img|iframe)|url\(|@import", page)
    assert not re.search(r' d="[^"]*(nan|inf)', page)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_markup_in_a_series_id_stays_text_in_a_browser(report, tmp_path):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    command = ["chromium", *flags.split(), "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command += [f"--user-data-dir={tmp_path}", *["--no-sandbox"] * (os.geteuid() == 0), "--dump-dom", report.as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    assert f"<b>{escape(MARKUP, quote=False)} · y</b>" in page
    assert "<title>nightcast · 2024-03-12" in page
