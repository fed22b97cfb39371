import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.core.panel import Panel
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.readers.cells.hashing import BLANK
from tests.pipelines.ingest.inputs import assert_same, configure, daily, load, load_files


@pytest.mark.parametrize(
    ("texts", "in_csv", "in_parquet"),
    [
        (["0"] * 39 + ["a"], True, True),
        (["N"], True, True),
        (["N", "T"], True, True),
        (["007", "12"], True, True),
        (["101", "205"], False, True),
        (["0", "1"], False, False),
        (["Y", "N"], False, False),
        (["1.5", "NA", "2"], False, False),
    ],
)
def test_text_is_a_category_or_a_number_by_its_values(tmp_path, texts, in_csv, in_parquet):
    frame = daily().assign(x=np.resize(texts, 40))
    frame.to_csv(tmp_path / "in.csv", index=False)
    assert bool(load_files(tmp_path, past="x")[1].categorical) == in_csv
    assert bool(load(frame, past="x")[1].categorical) == in_parquet


def test_the_last_file_can_make_a_category(tmp_path):
    for number in range(30):
        daily(str(number)).assign(x="b" if number == 29 else "0").to_parquet(tmp_path / f"{number:02}.parquet")
    panel, survey = load_files(tmp_path, past="x")
    assert survey.categorical == {"x"} and len(np.unique(panel.covariates)) == 2


def test_a_word_among_amounts_is_a_fault_unless_the_key_says_category():
    frame = daily().assign(x=[*map(str, np.arange(39) / 2), "oops"])
    with pytest.raises(InputError, match=r"'oops'.*data\.categorical"):
        load(frame, past="x")
    assert load(frame, past="x", categorical="x")[1].categorical == {"x"}
    with pytest.raises(InputError, match="List it under"):
        load(frame, categorical="x")


def test_stated_codes_are_the_same_as_floats_and_as_text():
    as_floats = load(daily(days=3).assign(x=[101, np.nan, 7]), past="x", categorical="x")[0]
    assert_same(as_floats, load(daily(days=3).assign(x=["101", None, "7"]), past="x")[0])


@pytest.mark.parametrize(("texts", "trained"), [(["0", "0"], {"x"}), (["101", "7"], set())])
def test_a_trained_models_reading_holds_where_both_are_possible(texts, trained):
    _, survey = ingest_frame(daily(days=2).assign(x=texts), configure(past="x").scope, categorical=trained)
    assert survey.categorical == trained


def test_a_blank_known_future_value_differs_from_an_absent_row():
    frame = daily(days=6).assign(event=["fair", None, "", None, None, None], off=[0.2] + [np.nan] * 5).drop(4)
    launch = frame[-1:].assign(id="new", size=3.0)
    both = pd.concat([frame, launch]).assign(y=[1, 2, 3, np.nan, np.nan, np.nan])
    panel, _ = load(both, future=["event", "off"], static="size")
    panel = Panel.from_arrow(panel.to_arrow())
    old, new = (panel.take(np.array([panel.ids["id"].to_pylist().index(name)])) for name in ("a", "new"))
    assert old.present.tolist() == [True] * 4 + [False, True]
    np.testing.assert_array_equal(old.covariates[1:, 0], [BLANK] * 3 + [np.nan, BLANK])
    assert np.isnan(old.covariates[1:, 1]).all()
    assert old.tail(1).present.tolist() == [True, True, False, True]
    assert (new.static.tolist(), new.covariates[:, 0].tolist()) == ([[3]], [BLANK])
