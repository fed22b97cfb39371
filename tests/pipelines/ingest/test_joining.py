import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.core.panel import Panel
from nightcast.pipelines.ingest import grid_spec, lookup
from nightcast.pipelines.ingest.frame import ingest_files
from nightcast.pipelines.ingest.stage import ingest
from nightcast.pipelines.readers.source import open_source
from tests.pipelines.ingest.inputs import assert_same, configure, counting, counts, daily, load, statuses, values

DAYS = pd.date_range(end="2024-03-20", periods=70)  # the sales end on the 10th
SALES = pd.concat([daily("a"), daily("b"), daily("c")])
STORES = pd.DataFrame({"id": ["a", "b", "c"], "region": ["north", "north", "south"]})
CALENDAR = pd.DataFrame({"time": DAYS, "heat": np.arange(70), "kind": ["even", "odd"] * 35})


@pytest.fixture
def opened(tmp_path):
    """The source and the scope of some sales, and of tables that are joined as CSV files."""

    def open_tables(sales, *tables, **keys):
        sales.to_parquet(tmp_path / "sales.parquet")
        paths = [str(tmp_path / f"table{number}.csv") for number in range(len(tables))]
        for table, path in zip(tables, paths, strict=True):
            table.to_csv(path, index=False)
        config = configure(tmp_path / "sales.parquet", join=paths, **keys)
        return open_source(config.data, config.output), config.scope

    return open_tables


@pytest.mark.parametrize("as_of", [None, "2024-03-01"])
def test_joined_tables_give_the_panel_of_one_table_that_was_joined_beforehand(opened, as_of):
    keys = {"past": ["heat"], "future": ["kind", "rain"], "static": ["region"]}
    weather = pd.concat(
        pd.DataFrame({"region": r, "time": DAYS, "rain": np.arange(70) / len(r)}) for r in ["north", "south"]
    )
    weather.loc[weather["region"] == "south", "rain"] += 1
    panel, survey = ingest_files(*opened(SALES, weather, CALENDAR, STORES, **keys), as_of)

    whole = STORES.merge(CALENDAR, how="cross").merge(weather).merge(SALES, how="left")
    expected, expected_survey = load(whole[whole["time"] >= SALES["time"].min()], as_of=as_of, **keys)
    assert_same(panel, expected)
    assert survey.categorical == expected_survey.categorical == {"kind", "region"}
    assert survey.warnings == []


def test_rows_that_match_nothing_are_kept_and_counted(opened):
    panel, survey = ingest_files(*opened(SALES, STORES[:2], CALENDAR.drop(50), static="region", future="heat"))
    assert counts(panel, "unmatched") == {"a": 1, "b": 1, "c": 40}
    assert survey.repairs["unmatched"] == 42
    assert survey.repairs["observed"] == 120
    assert "40 of 120 rows, such as some of id=c, have no match on `id`" in survey.warnings[0]


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (
            pd.concat([STORES, STORES[1:2].assign(region="east")]),
            {"static": "region"},
            "several rows for id=b in .*0.csv",
        ),
        (pd.concat([CALENDAR, CALENDAR[-1:]]), {"future": "heat"}, "several rows for time=2024-03-20"),
        (STORES.rename(columns={"id": "shop"}), {"static": "region"}, "nothing to match .* It has: shop, region"),
        (STORES.assign(id=["A", "B", "C"]), {"static": "region"}, "No row of .* matches any series"),
        (STORES, {"static": "regoin"}, "Did you mean `region`"),
        (
            CALENDAR.assign(time=DAYS.tz_localize("UTC") + pd.Timedelta("5h") * (DAYS.day % 2)),
            {"future": "heat"},
            "zone",
        ),
    ],
)
def test_a_table_that_cannot_be_joined_is_refused_by_name(opened, table, keys, message):
    with pytest.raises(InputError, match=message):
        ingest_files(*opened(SALES, table, **keys))


def test_a_number_matches_its_text_but_not_a_padded_one(opened):
    sizes = pd.DataFrame({"id": ["7", "008", "other"], "size": [1.5, 2.5, 3.5]})
    panel, _ = ingest_files(*opened(pd.concat([daily(7), daily(8)]), sizes, static="size"))
    assert counts(panel, "unmatched") == {7: 0, 8: 40}


@pytest.mark.parametrize("column", ["heat", "kind"])
def test_a_calendar_that_runs_out_is_missed_and_a_list_of_holidays_is_not(opened, column):
    assert set(statuses(*ingest_files(*opened(SALES, CALENDAR[:62], future=column)), future=column).values()) == {
        "fallback"
    }
    assert set(statuses(*ingest_files(*opened(SALES, CALENDAR[::15], future=column)), future=column).values()) == {"ok"}


def test_a_calendar_revives_no_series_but_a_plan_of_its_own_does(opened):
    sales = pd.concat([SALES, daily("gone", days=9, end="2024-01-31")])
    assert statuses(*ingest_files(*opened(sales, CALENDAR, future="heat")), future="heat")["gone"] == "skipped"
    plan = CALENDAR.assign(id="gone")
    assert statuses(*ingest_files(*opened(sales, plan, future="heat")), future="heat")["gone"] == "fallback"


def test_a_plan_continues_the_prices_of_the_history(opened):
    plan = pd.DataFrame({"id": "a", "time": DAYS[59:], "price": 2.5})
    panel, survey = ingest_files(*opened(SALES.assign(price=1.5), plan, future="price"))
    assert values(panel, panel.covariates)["a"] == [1.5] * 40 + [2.5] * 4
    assert statuses(panel, survey, future="price") == {"a": "ok", "b": "fallback", "c": "fallback"}
    assert survey.repairs["unmatched"] == 0


def test_a_date_holds_for_each_hour_of_its_local_day(opened):
    hours = pd.date_range("2024-03-09", "2024-03-11 23:00", freq="h", tz="America/New_York")
    panel, _ = ingest_files(*opened(counting(hours), CALENDAR, future="heat"))
    assert values(panel, panel.covariates)["a"] == [58] * 24 + [59] * 23 + [60] * 24 + [61] * 4


def test_joined_rows_are_binned_as_the_main_ones_are(opened):
    keys = {"frequency": "W-MON", "aggregate": "sum", "past": ["heat", "kind"]}
    sales = daily(days=35)
    assert_same(ingest_files(*opened(sales, CALENDAR, **keys))[0], load(sales.merge(CALENDAR), **keys)[0])


def test_days_that_are_read_as_zero_get_their_covariates(opened):
    panel, _ = ingest_files(*opened(daily().drop(38), CALENDAR, future="heat", absent="zero"))
    assert (panel.targets[38, 0], panel.covariates[38, 0], panel.present[38]) == (0, 58, True)


def test_the_fingerprint_and_a_columns_values_cover_joined_tables(opened):
    source, _ = opened(SALES, STORES, static="region")
    assert [batch.to_pylist() for batch in source.column_values(["region"])("region")] == [["north", "south"]]
    assert len(source.all_tables) == 2
    STORES[::-1].to_csv(source.joins[0].source.data.path)
    again = configure(source.data.path, join=source.joins[0].source.data.path, static="region")
    assert open_source(again.data, again.output).fingerprint != source.fingerprint


def test_sheets_of_one_workbook_are_joined(tmp_path):
    path = tmp_path / "shop.xlsx"
    with pd.ExcelWriter(path) as book:
        SALES.to_excel(book, sheet_name="Sales", index=False)
        STORES.to_excel(book, sheet_name="Stores", index=False)
    config = configure(path, sheet="Sales", join=[{"path": str(path), "sheet": "Stores"}], static="region")
    panel, _ = ingest_files(open_source(config.data, config.output), config.scope)
    assert_same(panel, load(SALES.merge(STORES), static="region")[0])


@pytest.mark.parametrize("large_rows", [0, 10**6])
def test_whole_and_sharded_tables_give_the_same_blocks(ray_cluster, opened, monkeypatch, large_rows):
    monkeypatch.setattr(lookup, "LARGE_ROWS", large_rows)
    monkeypatch.setattr(grid_spec, "BLOCK_SERIES", 8)
    stores = pd.DataFrame({"id": range(30), "region": ["north", "south", "west"] * 10})
    sales = pd.concat(daily(number) for number in range(31))
    prices = stores[["region"]][:3].merge(CALENDAR, how="cross").assign(price=np.arange(210) / 4)
    source, scope = opened(sales, prices, stores, future=["price", "kind"], static="region")
    expected, expected_survey = ingest_files(source, scope)

    blocks, survey = ingest(source, scope)
    assert blocks.num_blocks() > 1
    panel = Panel.from_blocks(list(blocks.iter_batches(batch_format="pyarrow")))
    assert_same(panel.take(np.argsort(panel.key)), expected)
    assert survey == expected_survey
