import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.readers.frame import with_default_columns
from tests.pipelines.ingest.inputs import assert_same, configure, daily, load

FRAME = pd.concat([daily("007").assign(wind="N"), daily("b", level=0.5).assign(wind="S")], ignore_index=True)
FORMS = {
    "arrow": lambda: pa.concat_tables([pa.table(FRAME[:9]), pa.table(FRAME[9:])]),
    "stream": lambda: pa.table(FRAME).to_reader(),
    "polars": lambda: pl.from_pandas(FRAME),
    "lazy": lambda: pl.from_pandas(FRAME).lazy(),
    "categories and dates": lambda: pl.from_pandas(FRAME).cast(
        {"id": pl.Categorical, "wind": pl.Enum(["S", "N"]), "time": pl.Date}
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_polars_and_arrow_tables_are_read_as_pandas_is(form):
    assert_same(ingest_frame(FORMS[form](), configure(past="wind").scope)[0], load(FRAME, past="wind")[0])


def test_two_columns_of_one_name_are_refused_if_that_name_is_used():
    frame = pd.concat([FRAME, FRAME["wind"]], axis=1)
    assert_same(ingest_frame(frame, configure().scope)[0], load(FRAME)[0])
    with pytest.raises(InputError, match="2 columns are named `wind`"):
        ingest_frame(frame, configure(past="wind").scope)


def test_what_is_no_table_is_refused():
    with pytest.raises(InputError, match="got list"):
        ingest_frame([1, 2], configure().scope)


def test_nixtlas_names_fill_in_for_keys_that_are_not_given():
    frame = pl.DataFrame({"unique_id": ["a"], "ds": [1], "y": [1.0]})
    assert with_default_columns(frame, {}) == {"id": "unique_id", "time": "ds", "targets": "y"}
    assert with_default_columns(frame.drop("unique_id"), {"targets": "z"}) == {"time": "ds", "targets": "z"}
    assert with_default_columns(frame, {"time": "ds", "targets": "y"}) == {"time": "ds", "targets": "y"}
