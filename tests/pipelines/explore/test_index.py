"""The list's figures against plain pandas, and finding one's way in it."""

from dataclasses import replace

import numpy as np
import pytest

import nightcast
from nightcast.pipelines.explore import index as index_module
from nightcast.pipelines.explore import search as search_module
from nightcast.pipelines.explore.index import Index
from nightcast.pipelines.explore.pages.wording import title_of
from nightcast.pipelines.explore.search import Query, search


def found(index, within=None, **query):
    rows, _ = search(index, Query(**{"level": "series"} | query), within)
    return [", ".join(index.entries.named(entry).values()) for entry, _ in rows]


@pytest.mark.parametrize("bucket_rows", [10**6, 700])
def test_the_figures_are_those_of_the_published_tables(shop, monkeypatch, bucket_rows):
    monkeypatch.setattr(index_module, "BUCKET_ROWS", bucket_rows)
    index = Index.build(shop.index.published)
    figures = index.figures
    for store, rows in nightcast.read_history(shop.output).groupby("store"):
        before, now = (run.set_index("day") for _, run in rows.groupby("origin"))
        actual = shop.frame[shop.frame["store"] == store].groupby("day")["y"].mean().reindex(before.index)
        both, entry = now.index.intersection(before.index), index.entries.find("series", [store])
        assert [
            each[entry, 0] for each in (figures.size, figures.change, figures.net_change, figures.error)
        ] == pytest.approx(
            [
                now["mean"].mean(),
                (now["mean"][both] - before["mean"][both]).abs().sum() / before["mean"][both].sum(),
                now["mean"][both].sum() / before["mean"][both].sum() - 1,
                (before["forecast"] - actual).abs().sum() / actual.sum(),
            ],
            rel=1e-5,
        )
    assert np.isfinite(index.figures.error[index.entries.at("by region")]).all()


@pytest.mark.parametrize("bucket_rows", [10**6, 700])
def test_a_late_part_is_no_error_of_its_total_here_or_in_the_report(chain, monkeypatch, bucket_rows):
    monkeypatch.setattr(index_module, "BUCKET_ROWS", bucket_rows)
    index = Index.build(chain.index.published)
    earlier = nightcast.read_history(chain.config.output).query("origin == origin.min() and target == 'y'")
    compared = earlier.merge(chain.frame).dropna(subset="y")
    for city, rows in compared.groupby("city"):
        sums = rows.groupby("day")[["mean", "y"]].sum()
        expected = (sums["mean"] - sums["y"]).abs().sum() / sums["y"].sum()
        assert index.figures.error[index.entries.find("by city", [city]), 0] == pytest.approx(expected, rel=1e-5)
    assert index.figures.error[index.entries.find("by city", ["東京"]), 0] < 0.05
    reported = chain.night.manifest()["live_by_level"]["grand total"]["relative_error"]
    assert index.figures.error[index.entries.find("grand total", [])] == pytest.approx([reported] * 2, rel=1e-3)


def test_a_campaign_that_moved_is_the_largest_change_though_it_nets_to_nothing(chain):
    assert found(chain.index, sort="change", target="y")[0] == "Москва, 17"
    entry = chain.index.entries.find("series", ["Москва", "17"])
    assert chain.index.figures.change[entry, 0] == pytest.approx(2 / 11, abs=0.02)
    assert chain.index.figures.net_change[entry, 0] == pytest.approx(0, abs=0.02)


def test_a_search_finds_each_name_as_it_is_displayed_first(chain, shop):
    for index in (chain.index, shop.index):
        targets = index.published.config.data.targets
        for entry, target in np.ndindex(index.entries.status.shape):
            rows, _ = search(index, Query(text=f"{title_of(index, entry)} · {targets[target]}"))
            assert rows[0][0] == entry
            assert (entry, target) in rows


def test_a_search_needs_no_accents_and_takes_any_mark_between_words(chain, shop):
    assert found(chain.index, text="zurich item_17", target="y") == ["Zürich, 17", "Zürich, 170"]
    assert found(chain.index, text="москва/170", target="y") == ["Москва, 170"]
    assert found(chain.index, text="grand total", level="", target="y") == [""]
    assert found(shop.index, text="store_9") == ["store-9"]


def test_the_list_sorts_by_name_error_change_size_and_status(shop):
    assert found(shop.index)[2:] == ["gone", "store-1", "store-9", "store-10"]
    for sort, first in {"error": "store-10", "change": "store-10", "size": "store-10", "status": "gone"}.items():
        assert found(shop.index, sort=sort)[0] == first
    assert found(shop.index, sort="error")[-1] == "gone"


def test_with_importance_the_list_sorts_by_the_error_that_matters(shop):
    published = shop.index.published
    by_volume = Index.build(replace(published, config=published.config.model_copy(update={"importance": "volume"})))
    rows = nightcast.read_history(shop.output).query("origin == origin.min()").merge(shop.frame.drop_duplicates())
    misses = (rows["forecast"] - rows["y"]).abs().groupby(rows["store"]).mean()
    assert found(by_volume, sort="error")[:-1] == misses.sort_values(ascending=False).index.tolist()
    assert found(by_volume, sort="error") != found(shop.index, sort="error")


def test_a_search_takes_any_part_of_a_label_in_any_case(shop):
    assert found(shop.index, text="STORE-1") == ["store-1", "store-10"]
    assert found(shop.index, text="store 9") == ["store-9"]
    assert found(shop.index, text="north", level="") == ["north", "store-1", "store-9", "store-10"]
    assert found(shop.index, text=shop.formula) == [shop.formula]
    assert found(shop.index, text="%") == []


def test_pages_hold_each_row_once(shop, monkeypatch):
    whole = found(shop.index, sort="status")
    monkeypatch.setattr(search_module, "PAGE_ROWS", 4)
    assert [name for page in (1, 2, 3) for name in found(shop.index, sort="status", page=page)] == whole


def test_a_total_leads_down_to_its_parts_and_has_their_sum_as_its_history(shop, download):
    entries = shop.index.entries
    grand, north = entries.find("grand total", []), entries.find("by region", ["north"])
    assert found(shop.index, grand, level="by region") == [shop.markup, "north"]
    assert found(shop.index, north) == ["store-1", "store-9", "store-10"]
    assert entries.totals_above(entries.find("series", ["store-9"])) == [grand, north]

    rows = download(shop.index, "north", level="by region")
    sums = shop.frame.query("region == 'north'").drop_duplicates().groupby("day")["y"].sum(min_count=1)
    assert rows["actual"].tolist() == pytest.approx(sums.tolist(), nan_ok=True)
    published = nightcast.read_latest(shop.output, "totals").query("region == 'north'")
    assert rows["mean"].dropna().tolist() == pytest.approx(published["mean"].tolist())
