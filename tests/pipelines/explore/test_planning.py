"""Stock-outs, range changes, edits and a compared forecast, all in one config, against what the nights published."""

import io
import os
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import nightcast
from nightcast.pipelines.core.config_file import load_config
from nightcast.pipelines.explore import index as index_module
from nightcast.pipelines.explore.index import Index
from nightcast.pipelines.explore.misses import COMPARED, EDITED
from nightcast.pipelines.explore.pages.download import sums_as_csv
from nightcast.pipelines.explore.pages.render import entry_page
from nightcast.pipelines.explore.published import Published
from nightcast.pipelines.explore.search import Query, search
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from tests.browser import browser_page, hover
from tests.panels import night_of
from tests.pipelines.explore.test_server import TOKEN, serving

ORIGIN = pd.Timestamp("2024-03-24")
LEVELS = {"tea": 100, "cola": 200, "oat": 300, "rye": 400, "soda": 500}
RANGE = """item,follows,share,start,end
oat-xl,oat,0.5,2024-03-27,
rye,,,,2024-03-18
soda,,,,2023-12-31
"""
EDITS = """item,store,aisle,day,y,reason
cola,007,,2024-03-22,260,<b>street fair
cola,007,,2024-03-26,500,<b>street fair
,,drinks,2024-03-23,900,radio
,,drinks,2024-03-28,2000,radio
,,grain,2024-03-30,900,radio
"""


def sales():
    """A flyer adds 50%. In its last ten days, store 007 has 60 of tea on two of them and none on the others."""
    days = pd.date_range(end=ORIGIN + pd.Timedelta(days=7), periods=200)
    random = np.random.default_rng(0)
    frames = []
    for store in ("007", "8"):
        for item, level in LEVELS.items():
            flyer = np.where(days > ORIGIN, days == "2024-03-29", random.random(len(days)) < 0.15)
            demand = random.poisson(level * (1 + 0.5 * flyer)).astype(float)
            out = (item == "tea") & (store == "007") & (days > "2024-03-14") & (days <= ORIGIN)
            sold = np.where(out, 60 * days.isin(pd.to_datetime(["2024-03-21", "2024-03-22"])), demand)
            y = np.where(days > ORIGIN, np.nan, sold)
            own = {"aisle": "drinks" if item in ("tea", "cola", "soda") else "grain", "lead": 3 + (store == "8")}
            columns = {"y": y, "z": 2 * y, "flyer": flyer, "out": out, "today": 1.2 * level}
            frames.append(pd.DataFrame({"item": item, "store": store, "day": days, **columns, **own}))
    frame = pd.concat(frames, ignore_index=True)
    return frame.query("(item != 'rye' or day <= '2024-03-18') and (item != 'soda' or day <= '2023-12-31')")


@pytest.fixture(scope="module")
def week(ray_cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("week")
    (folder / "range.csv").write_text(RANGE)
    (folder / "edits.csv").write_text(EDITS)
    data = {"id": ["item", "store"], "targets": ["y", "z"], "future": ["flyer"], "static": ["aisle", "lead"]}
    data |= {"stockout": "out", "compare": ["today"], "lifecycle": "range.csv"}
    keys = {"data": data, "models": ["theta"], "edits": "edits.csv", "totals": [[], ["aisle"]]}
    keys |= {"cumulative": "lead", "periods": ["W"], "paths": 5}
    frame = sales()
    night_of(folder, frame, as_of="2024-03-20", **keys)
    night = night_of(folder, frame, may_train=False, **keys)
    config = night.run.config
    index = Index.build(Published.open(config))
    return SimpleNamespace(folder=folder, config=config, frame=frame, manifest=night.manifest(), index=index)


def published(week, item, store, table="forecast"):
    rows = nightcast.read_latest(week.config.output, table)
    return rows[(rows["item"] == item) & (rows["store"] == store) & (rows["target"] == "y")]


def test_every_page_opens_and_every_why_adds_up_to_what_was_published(week, download):
    entries = week.index.entries
    for entry, target in np.ndindex(entries.status.shape):
        assert "could not be run" not in entry_page(week.index, entry, target, Query())
    for (item, store), rows in (
        nightcast.read_latest(week.config.output).query("target == 'y'").groupby(["item", "store"])
    ):
        parts = download(week.index, item, store).dropna(subset="forecast").filter(regex="^(baseline|effect of)")
        assert parts.sum(axis=1).tolist() == pytest.approx(rows["forecast"].tolist(), rel=1e-12)


def test_days_out_of_stock_show_the_demand_that_the_night_estimated(week, download):
    rows = download(week.index, "tea", "007")
    out = rows.dropna(subset="demand")
    assert out["demand"].tolist() == pytest.approx([100] * 10, abs=55)
    assert (out["demand"] - out["actual"]).sum() == pytest.approx(
        published(week, "tea", "007", "series")["lost_sales"].item()
    )
    assert out["remark"].str.startswith("Out of stock").all()
    assert not out["remark"].str.contains("Far outside").any()
    total = download(week.index, "drinks", level="by aisle").dropna(subset="demand")
    assert (total["demand"] - total["actual"]).tolist() == pytest.approx(
        (out["demand"] - out["actual"]).tolist(), rel=0.02
    )


def test_a_successor_without_rows_is_explained_by_the_history_that_it_inherits(week, download):
    rows = download(week.index, "oat-xl", "8")
    sold = week.frame.query("item == 'oat' and store == '8'")["y"].dropna()
    assert rows["inherited"].dropna().tolist() == (sold / 2).tolist()
    assert rows["actual"].isna().all()
    ahead = rows.dropna(subset="forecast")
    assert ahead["baseline"].tolist() == pytest.approx([0, 0, 150, 150, 150, 150, 150], abs=8)
    assert ahead["effect of flyer"].tolist() == pytest.approx([0, 0, 0, 0, 75, 0, 0], abs=8)
    assert ahead.filter(like="Fit to totals").empty
    grain = week.index.entries.find("by aisle", ["grain"])
    parts, _ = search(week.index, Query(level="series", target="y", text="oat-xl"), grain)
    assert len(parts) == 2

    table = nightcast.read_latest(week.config.output)
    assert "no rows in the history" in nightcast.plot(table, ("oat-xl", "8"), history=week.frame).page
    assert "Mean without edits" in nightcast.plot(table, ("cola", "007"), history=week.frame).page
    assert "It inherits the history of" in nightcast.plot(week.folder / "nightcast.yaml", ("oat-xl", "8")).page


def test_an_ended_series_says_so_and_stays_in_its_totals_history(week, download):
    page = entry_page(week.index, week.index.entries.find("series", ["rye", "8"]), 0)
    assert "Its forecast is zero: ended as planned." in page
    assert "On sale until Mon 2024-03-18." in page
    assert "No value" not in page
    assert "Edited" not in page
    history = download(week.index, level="grand total")["actual"].dropna()
    assert history.tolist() == week.frame.dropna().groupby("day")["y"].sum().tolist()


def test_an_edit_is_a_line_of_its_own_and_reaches_the_totals_and_the_sums(week, download):
    rows = download(week.index, "cola", "007")
    edits = published(week, "cola", "007", "edits").set_index("day")
    moved = rows["effect of Edits"].dropna().loc[lambda values: values != 0]
    assert moved.to_dict() == pytest.approx((rows["forecast"][edits.index] - edits["forecast"]).to_dict())
    assert rows.loc["2024-03-26", ["mean", "system"]].tolist() == pytest.approx([500, 200], abs=8)
    assert rows.loc[["2024-03-22", "2024-03-28"], "remark"].tolist() == ["Edited: <b>street fair", "Edited: radio"]
    total = download(week.index, "drinks", level="by aisle")
    assert total.loc["2024-03-28", ["mean", "compared today", "remark"]].tolist() == [
        pytest.approx(2000),
        720,
        "Edited: radio",
    ]

    sums = pd.read_csv(io.StringIO(sums_as_csv(week.index, week.index.entries.find("series", ["cola", "007"]), 0)))
    lead = sums.set_index("sum").loc["Next 3 days", ["mean", "system"]]
    assert lead.tolist() == published(week, "cola", "007", "cumulative")[["mean", "system"]].iloc[0].tolist()


@pytest.mark.parametrize("bucket_rows", [10**6, 500])
def test_the_errors_are_those_of_the_report(week, monkeypatch, bucket_rows):
    monkeypatch.setattr(index_module, "BUCKET_ROWS", bucket_rows)
    index = Index.build(week.index.published)
    run = week.folder / "forecasts" / "latest"

    def errors(level, *labels):
        return index.figures.errors[:, index.entries.find(level, labels), 0]

    assert errors("series", "tea", "007")[0] == 0  # as a forecast above what a shelf held is no error
    live = pd.read_parquet(run / "comparison.parquet").query("source == 'live' and grouping == 'by item'")
    for item in ("cola", "oat"):
        sold = week.frame.query("item == @item and day > '2024-03-20'").groupby("store")["y"].sum()
        pooled = np.average([errors("series", item, store) for store in sold.index], axis=0, weights=sold)
        reported = live.set_index("group").loc[item, ["wape", "compared_wape", "wape"]]
        assert pooled[[0, COMPARED, COMPARED + 1]] == pytest.approx(reported.tolist(), rel=1e-5)
    relative_error = week.manifest["live_by_level"]["grand total"]["relative_error"]
    assert errors("grand total")[0] == pytest.approx(relative_error, rel=0.05)

    scored = pd.read_parquet(run / "edit_scores.parquet")[["edited_miss", "system_miss", "actual"]].sum()
    expected = scored[["edited_miss", "system_miss"]] / scored["actual"]
    assert errors("by aisle", "drinks")[EDITED : EDITED + 2] == pytest.approx(expected.tolist(), rel=1e-5)
    assert index.figures.change[index.entries.find("series", ["cola", "007"]), 0] < 0.05


def test_a_range_that_has_changed_since_the_run_is_named_as_the_cause(week, tmp_path, download):
    folder = shutil.copytree(week.folder, tmp_path / "week", symlinks=True, ignore=lambda *_: ["mlflow.db"])
    config = load_config(ForecastConfig, folder / "nightcast.yaml")
    (folder / "range.csv").write_text(RANGE + "oat,oat-xl,,,\n")
    os.utime(folder / "range.csv", (0, 0))
    broken = Index.build(Published.open(config))
    assert "circle" in entry_page(broken, 0, 0)
    (folder / "range.csv").write_text(RANGE.replace("0.5", "1"))
    assert broken.may_be_repaired()
    rows = download(Index.build(Published.open(config)), "oat-xl", "8")
    assert rows.loc["2024-03-28", "effect of Fit to totals and changed input"] == pytest.approx(-150, abs=8)


@pytest.mark.parametrize("width", [1280, 375])
def test_a_planner_finds_edits_predecessors_and_stockouts_in_a_browser(week, width):
    with serving(week.config) as port, browser_page(viewport={"width": width, "height": 800}) as page:
        page.goto(f"http://127.0.0.1:{port}/?token={TOKEN}")
        page.locator("tr", has=page.locator(".edited")).get_by_role("link", name="item cola, store 007").click()
        assert "The error of “today” was" in page.locator("#planning").inner_text()
        assert "Edited: <b>street fair" in page.locator("#steps tr", has_text="2024-03-26").inner_text()
        assert page.locator("#why th").last.inner_text().split() == ["+", "Edits"]
        assert "“today”\n240" in hover(page, 0.999)
        assert page.evaluate("document.documentElement.scrollWidth") <= width

        page.goto(f"http://127.0.0.1:{port}/series?id=oat-xl&id=007")
        assert "from Wed 2024-03-27. It inherits the history of item oat, store 007 (50%)." in page.inner_text("#range")
        page.locator("#range a").click()
        assert "until Tue 2024-03-26. Its history goes to item oat-xl, store 007" in page.inner_text("#range")

        page.goto(f"http://127.0.0.1:{port}/series?id=soda&id=8")
        assert "Actual" in hover(page, 0.1)

        page.goto(f"http://127.0.0.1:{port}/series?id=tea&id=007")
        assert "It was out of stock for 10 days" in page.inner_text("#planning")
        assert "Demand while out of stock" in page.locator(".legend").first.inner_text()
