import re
from pathlib import Path

import pandas as pd
import pytest

from nightcast.pipelines.lifecycle.session import folder_of
from tests.browser import browser_page, hover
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
    assert "Worst by MASE: off by" in page
    assert not re.search(r"<(script [^>]*src|link|img|iframe)|url\(|@import", page)


def test_a_quiet_night_has_no_card_for_attention_and_its_error_in_percent(ray_cluster, tmp_path):
    page = Path(folder_of(night_of(tmp_path, stores()).run, "report.html")).read_text()
    assert "Nothing needs your attention" in page
    assert "What needs attention" not in page
    assert re.search(r"<td>\d\.\d%</td>\s*<td>\d\.\d{3}</td>", page)


def test_charts_are_drawn_in_a_browser_and_markup_in_an_id_stays_text(report):
    with browser_page() as page:
        page.goto(report.as_uri())
        assert page.locator("canvas").count() == page.locator("figure").count() >= 6
        assert f"{MARKUP} · y" in page.locator("figcaption b").all_text_contents()
        assert page.title().startswith("nightcast · 2024-03-12")
        assert "80% interval" in hover(page, 0.95)
