"""The stock-out flag and the compared forecasts, on their way into the panel."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.core.data_config import DataConfig
from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.core.panel import COMPARE, Panel
from nightcast.pipelines.ingest.frame import ingest_files, ingest_frame
from nightcast.pipelines.readers.source import open_source
from nightcast.pipelines.tasks.impute import Imputer
from tests.pipelines.ingest.inputs import assert_same, configure, load

DAYS = pd.date_range("2024-01-01", periods=35)  # five weeks, of which the last is ahead
KEYS = {"stockout": "out", "compare": ["today"]}


def rows() -> pd.DataFrame:
    day = np.arange(35)
    sold = np.where(day < 28, day + 1.0, np.nan)
    return pd.DataFrame({"id": "a", "time": DAYS, "y": sold, "out": day % 10 == 0, "today": day + 100.0})


@pytest.mark.parametrize(("as_of", "origin"), [(None, 27), ("2024-01-19", 18)])
def test_the_flag_ends_at_the_origin_and_a_compared_forecast_goes_on(as_of, origin):
    panel, _ = load(rows(), as_of=as_of, horizon=4, **KEYS)
    assert np.flatnonzero(panel.is_out).tolist() == list(range(0, origin + 1, 10))
    assert panel.carried[COMPARE][:, 0].tolist() == list(range(100, 105 + origin))
    assert panel.covariates.shape[1] == 0
    np.testing.assert_equal(Panel.from_arrow(panel.to_arrow()).carried, panel.carried)
    earlier = panel.rewind(origin - 5, 0).tail(6)
    assert np.flatnonzero(earlier.is_out).tolist() == [0]
    np.testing.assert_equal(earlier.carried[COMPARE], panel.carried[COMPARE])


def test_both_may_come_from_joins_that_cover_only_some_days(tmp_path):
    whole = rows()
    whole.loc[:20, "today"] = np.nan
    whole[["id", "time", "y"]].dropna().to_csv(tmp_path / "sales.csv", index=False)
    whole.query("out")[["id", "time", "out"]].to_csv(tmp_path / "out.csv", index=False)
    whole[["id", "time", "today"]].dropna().to_csv(tmp_path / "today.csv", index=False)
    joins = [str(tmp_path / name) for name in ("out.csv", "today.csv")]
    config = configure(tmp_path / "sales.csv", join=joins, horizon=4, **KEYS)
    panel, survey = ingest_files(open_source(config.data, config.output), config.scope)
    expected, _ = load(whole, horizon=4, **KEYS)
    np.testing.assert_equal(panel.is_out, expected.is_out)
    np.testing.assert_equal(panel.carried[COMPARE], expected.carried[COMPARE])
    assert survey.warnings == []
    assert survey.repairs["unmatched"] == 0


def test_a_bin_is_out_if_any_day_was_and_sums_only_a_whole_compared_forecast():
    frame = rows()
    frame.loc[8, "today"] = np.nan
    panel, _ = load(frame, horizon=1, frequency="W-MON", aggregate="sum", **KEYS)
    assert panel.is_out.tolist() == [True, True, True, False, False]
    np.testing.assert_equal(panel.carried[COMPARE][:, 0], [721, np.nan, 819, 868, 917])


def test_the_rest_of_the_panel_is_as_without_them():
    frame = rows().assign(price=np.arange(35) / 7, heat=np.arange(35) * 2).drop(index=[3, 4])
    keys = {"future": ["price"], "past": ["heat"], "absent": "zero"}
    panel, _ = load(frame, **keys, **KEYS)
    assert_same(replace(panel, carried={}), load(frame, **keys)[0])


@pytest.mark.parametrize(("yes", "no"), [("yes", "no"), ("TRUE", ""), ("x", None), ("Y", "N"), ("2,5", "0"), (1, 0)])
def test_a_flag_has_many_spellings(yes, no):
    frame = rows()
    panel, _ = load(frame.assign(out=[yes if is_out else no for is_out in frame["out"]]), stockout="out")
    assert np.flatnonzero(panel.is_out).tolist() == [0, 10, 20]


def test_a_word_that_is_no_flag_is_named():
    with pytest.raises(InputError, match="`out` holds 'perhaps', which is no flag"):
        load(rows().assign(out="perhaps"), stockout="out")


def test_a_compared_column_forecasts_the_target_that_it_names_or_else_the_first():
    data = DataConfig(path="", time=["time"], targets=["units", "y", "net_units"])
    found = [data.target_compared(name) for name in ("today", "Y old", "sap_net_units")]
    assert found == ["units", "y", "net_units"]


@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_days_without_a_row_sold_nothing_if_a_joined_table_has_them_out_of_stock(tmp_path, absent):
    sales = pd.concat([rows()[:28], rows()[:20].assign(id="b"), rows()[:28].assign(id="c")])
    sales[["id", "time", "y"]].to_csv(tmp_path / "sales.csv", index=False)
    pd.DataFrame({"id": "b", "time": DAYS[20:28], "out": "x"}).to_csv(tmp_path / "out.csv", index=False)
    config = configure(tmp_path / "sales.csv", join=[str(tmp_path / "out.csv")], stockout="out", absent=absent)
    panel, _ = ingest_files(open_source(config.data, config.output), config.scope)
    assert panel.targets[panel.is_out, 0].tolist() == [0] * 8


def test_another_task_reads_neither():
    data = configure(**KEYS).data
    panel, _ = ingest_frame(rows().drop(columns=["out", "today"]), Imputer.scope(data))
    assert panel.carried == {}
