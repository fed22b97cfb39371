import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import ray
from deltalake import write_deltalake

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.core.panel import Panel
from nightcast.pipelines.core.run import Run
from nightcast.pipelines.ingest import grid_spec, shuffle
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.ingest.stage import ingest
from nightcast.pipelines.readers import splits
from nightcast.pipelines.readers.source import open_source
from nightcast.pipelines.starter import check
from tests.pipelines.ingest.inputs import assert_same, configure, counting, daily, names, source_at, statuses

pytestmark = pytest.mark.usefixtures("ray_cluster")


def run(config, **options):
    dataset, survey = ingest(open_source(config.data, config.output), config.scope, **options)
    blocks = ray.get(dataset.to_arrow_refs())
    assert all(map(len, blocks))
    panel = Panel.from_blocks(blocks)
    return panel.take(np.argsort(panel.key)), survey, len(blocks)


def by_date(frame, folder):
    table = pa.Table.from_pandas(frame.sort_values("time").astype({"id": "category"}), preserve_index=False)
    pq.write_table(table, folder / "in.parquet", row_group_size=40)


def mixed():
    signed = daily("signed", 300).assign(y=[-1.0] + [1.0] * 299)
    parts = [
        daily("long", 300),
        signed,
        daily("gone", 20, "2023-07-01"),
        daily("new", 2),
        daily("late", 99, "2024-03-08"),
    ]
    frame = pd.concat(parts, ignore_index=True)
    return frame.assign(size=np.where(frame["id"] != frame["id"].shift(), 5.0, np.nan))


@pytest.mark.parametrize("series_per_block", [1, 10])
def test_the_number_of_blocks_changes_nothing(tmp_path, monkeypatch, series_per_block):
    frame = pd.concat([daily(f"s{n}", 5 + n, level=n) for n in range(25)] + [daily(None, 1)]).astype({"id": "category"})
    for part in range(3):
        frame[part::3].to_parquet(tmp_path / f"{part}.parquet", index=False)
    monkeypatch.setattr(grid_spec, "BLOCK_SERIES", series_per_block)
    panel, survey, blocks = run(configure(tmp_path))
    expected, expected_survey = ingest_frame(frame, configure().scope)
    assert blocks >= 3
    assert_same(panel, expected)
    assert survey == expected_survey


@pytest.mark.parametrize("keys", [{}, {"static": "size"}, {"absent": "zero"}, {"origin": "per_series"}])
@pytest.mark.parametrize("as_of", [None, "2024-02-01"])
def test_a_short_history_is_the_tail_of_the_whole(tmp_path, keys, as_of):
    by_date(mixed(), tmp_path)
    config = configure(tmp_path, **keys)
    whole, survey = ingest_frame(mixed(), config.scope, as_of=as_of)
    panel, short, _ = run(config, as_of=as_of, history=30, calendar=survey.calendar)
    tail = whole.tail(30)
    assert names(panel) == names(tail)
    for field in ("origin", "offsets", "targets", "static", "was_negative"):
        np.testing.assert_array_equal(getattr(panel, field), getattr(tail, field), err_msg=field)
    assert list(panel.steps()) == list(tail.steps())
    assert statuses(panel, short) == statuses(whole, survey)
    assert (short.rows < survey.rows / 2) == ("origin" not in keys)


def test_a_short_history_is_read_again_if_a_stray_date_misled_the_filter(tmp_path):
    by_date(pd.concat([mixed(), counting([pd.Timestamp("2042-01-01")], "long")]), tmp_path)
    _, survey = ingest_frame(mixed(), configure().scope)
    panel, short, _ = run(configure(tmp_path), history=30, calendar=survey.calendar)
    assert (short.origin, panel.lengths.max()) == (survey.origin, 30)


def test_all_history_is_kept_if_the_champions_calendar_does_not_fit(tmp_path):
    by_date(daily(days=3000, freq="h"), tmp_path)
    panel, survey, _ = run(
        configure(tmp_path), history=30, calendar=ingest_frame(daily(), configure().scope)[1].calendar
    )
    assert (survey.calendar.frequency, len(panel.targets)) == ("h", 3000)


@pytest.mark.parametrize(("y", "said"), [("closed", "2.parquet: Column `y` holds 'closed'"), (99, "different values")])
def test_an_error_in_a_task_comes_out_plain(tmp_path, y, said):
    daily().to_parquet(tmp_path / "1.parquet")
    daily().assign(y=y).to_parquet(tmp_path / "2.parquet")
    with pytest.raises(InputError, match=said) as caught:
        run(configure(tmp_path, duplicates="error"))
    assert type(caught.value) is InputError
    assert "Traceback" not in str(caught.value)


@pytest.mark.parametrize("small_bytes", [0, check.SMALL_BYTES])
def test_check_names_who_falls_back_or_is_skipped(tmp_path, monkeypatch, small_bytes):
    monkeypatch.setattr(check, "SMALL_BYTES", small_bytes)
    by_date(mixed(), tmp_path)
    config = configure(tmp_path)
    text = " ".join(check.check_input(Run(config), source_at(tmp_path)).split())
    assert "Series 5, from 721 rows" in text
    assert "fallback 1: too few recent observations (under 7 in the last 28 steps) id=new (y)" in text
    assert "skipped 1: no recent observation (none in the last 28 steps) id=gone (y)" in text


def test_a_short_history_of_a_count_in_a_partitioned_delta_table(tmp_path):
    frame = pd.concat([counting(range(1, 301), "a"), counting(range(1, 301), "b", 5.0)], ignore_index=True)
    for _, part in frame.groupby((frame["time"] - 1) // 100):
        write_deltalake(tmp_path, pa.Table.from_pandas(part, preserve_index=False), mode="append", partition_by="id")
    whole, survey = ingest_frame(frame, configure().scope)
    panel, short, _ = run(configure(tmp_path), history=30, calendar=survey.calendar)
    assert_same(panel, whole.tail(30))
    assert short.rows < survey.rows


@pytest.mark.parametrize("most_buckets", [3, 256])
def test_no_task_makes_more_than_so_many_pieces(tmp_path, monkeypatch, most_buckets):
    frame = pd.concat([daily(f"s{n}", 12, level=n) for n in range(40)]).sort_values("time")
    for part in range(4):
        frame[part::4].to_parquet(tmp_path / f"{part}.parquet", index=False)
    monkeypatch.setattr(splits, "TASK_BYTES", (1, 1))
    monkeypatch.setattr(splits, "PARQUET_NAME", re.compile("$^"))
    monkeypatch.setattr(grid_spec, "BLOCK_SERIES", 3)
    monkeypatch.setattr(shuffle, "MOST_BUCKETS", most_buckets)
    ways, options = [], shuffle._divide.options
    monkeypatch.setattr(shuffle._divide, "options", lambda **keys: ways.append(keys["num_returns"]) or options(**keys))
    panel, _, blocks = run(configure(tmp_path))
    assert_same(panel, ingest_frame(frame, configure().scope)[0])
    assert blocks >= 10
    assert max(ways) == min(most_buckets, 14)


@pytest.mark.parametrize(("parts", "blocks"), [("cut anywhere", 4), ("cut by time", 1)])
def test_input_grouped_by_series_moves_only_those_in_several_files(tmp_path, monkeypatch, parts, blocks):
    frame = pd.concat([daily(f"s{n}", 40, level=n) for n in range(50)], ignore_index=True)
    for number, part in frame.groupby(frame.index // 700 if parts == "cut anywhere" else frame.index % 40 // 20):
        part.to_parquet(tmp_path / f"{number}.parquet", index=False)
    monkeypatch.setattr(splits, "TASK_BYTES", (1, 1))
    monkeypatch.setattr(splits, "PARQUET_NAME", re.compile("$^"))
    monkeypatch.setattr(shuffle, "_summarise_and_divide", None)
    whole, survey = ingest_frame(frame, configure().scope)
    panel, short, found = run(configure(tmp_path), history=100, calendar=survey.calendar)
    assert_same(panel, whole)
    assert (short.series, short.repairs, found) == (50, survey.repairs, blocks)
