import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import ray

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.core.panel import Panel
from nightcast.pipelines.ingest.stage import ingest
from nightcast.pipelines.readers.cells.hashing import hash_ids
from nightcast.pipelines.readers.values.spellings import loose, require_one_spelling
from tests.pipelines.ingest.inputs import assert_same, configure, counts, daily, load, names, source_at, values

NAME = "Große Straße Köln"
UNTIDY = [
    f"{NAME} ",
    f"\ufeff{NAME}",
    NAME.replace(" ", "\xa0"),
    NAME.replace(" ", "  "),
    unicodedata.normalize("NFD", NAME),
]
SALES = daily(NAME, 100, level=1)


def respelt(rows, spelling, frame=SALES):
    return frame.assign(id=frame["id"].mask(frame.index.isin(rows), spelling))


@pytest.mark.parametrize("spelling", UNTIDY)
@pytest.mark.parametrize("rows", [range(90, 100), [99], range(30), range(0, 100, 3)])
def test_an_untidy_spelling_joins_the_tidy_one(spelling, rows):
    panel, survey = load(respelt(rows, spelling), daily("other"))
    assert_same(panel, load(SALES, daily("other"))[0])
    assert counts(panel, "respelt") == {NAME: len(rows), "other": 0}
    assert f"{spelling!a} and {NAME!a} are read as one" in survey.warnings[0]


@pytest.mark.parametrize("spelling", [NAME.upper(), NAME.lower(), NAME.replace(" ", "")])
@pytest.mark.parametrize("keys", [{}, {"absent": "zero"}, {"origin": "per_series"}])
def test_of_tidy_spellings_the_latest_is_kept(spelling, keys):
    assert_same(load(respelt(range(95, 100), spelling), **keys)[0], load(SALES.assign(id=spelling), **keys)[0])


def test_days_that_are_exported_again_under_a_new_spelling_count_once():
    assert_same(load(SALES[:95].assign(id=NAME.upper()), SALES[40:])[0], load(SALES)[0])
    revised = SALES[:95].assign(id=NAME.upper(), y=SALES["y"].mask(SALES.index == 94, 3))
    assert names(load(revised, SALES[94:])[0]) == [NAME]


def test_a_part_of_a_compound_id_may_be_respelt():
    frame = pd.concat([respelt(range(90, 100), UNTIDY[0]).assign(item=7), SALES.assign(item=8)])
    panel, _ = load(frame.astype({"id": "category"}), id=["item", "id"])
    assert values(panel) == {(item, NAME): SALES["y"].tolist() for item in (7, 8)}


@pytest.mark.parametrize("days", [100, 10, 1])
def test_spellings_with_their_own_values_at_the_same_times_stay_two_series(days):
    frames = [respelt(range(99, 100), "a ", daily("a", 100)), daily("A", days, level=500)]
    panel, survey = load(*frames)
    assert values(panel) == {"a": list(range(100)), "A": list(range(500, 500 + days))}
    assert "'A'" in survey.warnings[1] and "two series" in survey.warnings[1]


def test_in_a_log_spaces_are_ignored_and_letter_case_is_not():
    log = [daily(name).assign(y=1) for name in ("tea", "tea ", "Tea")]
    assert values(load(*log, frequency="D", aggregate="sum")[0]) == {"tea": [2] * 40, "Tea": [1] * 40}
    assert list(values(load(*log, frequency="D", aggregate="sum", respellings="merge")[0]).values()) == [[3] * 40]


def test_where_letter_case_tells_some_series_apart_a_key_decides_for_the_others():
    frames = [daily("a"), daily("A", level=500), daily("b", end="2024-01-30"), daily("B")]
    with pytest.raises(InputError, match=r"'b' and 'B'.*data\.respellings"):
        load(*frames)
    assert sorted(names(load(*frames, respellings="keep")[0])) == ["A", "B", "a", "b"]


def test_plain_ascii_has_the_same_loose_form_beside_any_other_text():
    texts = ["Store 12", "a_B", " x"]
    assert loose(pa.array(texts)).to_pylist() == loose(pa.array([*texts, "é"]))[:3].to_pylist()


def test_two_spellings_of_a_label_make_no_two_totals():
    with pytest.raises(InputError, match=r"`region` holds both 'North' and 'north'.*data\.respellings"):
        require_one_spelling(pa.chunked_array([["North", "South", None, "north"]]), "region", configure().data)
    require_one_spelling(pa.chunked_array([["a", "A"]]), "grade", configure().data)


def test_spellings_meet_across_files_and_blocks_also_when_only_recent_history_is_read(tmp_path, ray_cluster):
    days = pd.date_range(end="2024-03-10", periods=200)
    ids = np.array([f"Store {number}" for number in range(1500)])
    frame = pd.DataFrame({"id": ids.repeat(200), "time": np.tile(days, 1500), "y": np.arange(300_000.0)})
    old = (frame["time"] < days[20]) | ((frame["time"] < days[195]) & (frame["y"] < 4000))
    frame[old].assign(id=frame["id"].str.upper()).to_parquet(tmp_path / "old.parquet")
    frame[~old].to_parquet(tmp_path / "new.parquet")
    calendar = None
    for history in (None, 30):
        blocks, survey = ingest(source_at(tmp_path), configure().scope, history=history, calendar=calendar)
        calendar = survey.calendar
        assert len(blocks.to_arrow_refs()) > 1 or history
        panel = Panel.from_blocks(ray.get(blocks.to_arrow_refs()))
        assert sorted(panel.key) == sorted(hash_ids([pa.array(ids)], 1500))
        assert values(panel)["Store 3"] == list(range(600, 800))[-(history or 200) :]
