import json
import re

import pytest

import nightcast
from tests.browser import browser_page
from tests.panels import stores


def lines_of(plot):
    chart = json.loads(re.search(r"data-chart='([^']*)'", plot.page)[1])
    return {line["name"]: [value for value in line["values"] if value is not None] for line in chart["lines"]}, chart


def test_a_published_series_is_drawn_in_a_notebooks_output_and_in_a_file(shop, tmp_path):
    plot = nightcast.plot(shop.path, shop.markup)
    plot.save(tmp_path / "plot.html")
    with browser_page() as page:
        page.set_content(plot._repr_html_())
        assert page.frame_locator("iframe").locator("h1").text_content() == f"store {shop.markup} y"
        page.frame_locator("iframe").locator("#why canvas").wait_for()
        page.goto((tmp_path / "plot.html").as_uri())
        assert (page.locator("canvas").count(), page.locator("a").count()) == (5, 0)
    assert "<h1>region north" in nightcast.plot(shop.path, {"region": "north"}).page
    with pytest.raises(nightcast.InputError, match="no series or total with store 17"):
        nightcast.plot(shop.path, 17)


def test_a_forecast_table_is_drawn_with_or_without_its_history():
    history = stores(2).replace({"store": {"s0": 7, "s1": 17}}).astype({"store": int})
    keys = {"id": "store", "time": "day", "targets": "y", "models": ["seasonal_naive"]}
    table = nightcast.forecast(history, horizon=3, quantiles=[0.025, 0.1, 0.9, 0.975], **keys)
    lines, chart = lines_of(nightcast.plot(table, 17, history=history))
    assert lines["Actual"] == pytest.approx(history.query("store == 17")["y"].tolist())
    assert lines["Forecast (median)"] == pytest.approx(table.query("store == 17")["forecast"].tolist())
    assert [band["name"] for band in chart["bands"]] == ["95% interval", "80% interval"]
    lines, chart = lines_of(nightcast.plot(table))
    assert (list(lines), chart["labels"][-1]) == (["Mean", "Forecast (median)"], "Wed 2024-03-13")
    for wrong, remedy in [({"id": 8}, "another `id`"), ({"id": (7, 1)}, "id columns"), ({"target": "z"}, "`y`")]:
        with pytest.raises(nightcast.InputError, match=remedy):
            nightcast.plot(table, **wrong)
    with pytest.raises(nightcast.InputError, match="`forecast` table"):
        nightcast.plot(history)
