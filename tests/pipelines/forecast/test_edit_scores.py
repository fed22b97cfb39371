"""Edits against what then happened, night after night, with two targets and compound ids."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.lifecycle.session import folder_of
from tests.panels import END, night_of

KEYS = {
    "data": {"id": ["item", "shop"], "targets": ["units", "kilos"]},
    "totals": [["item"]],
    "edits": "edits.csv",
    "retrain_every": "100d",
}
EDITS = """item,shop,day,units,kilos,reason
007,1,2024-03-12,45,,<i>fair</i>
7,,2024-03-12,70,,hunch
7,2,2024-03-13,,4,hunch
007,2,2024-03-16,99,,not yet
"""


def sales(days):
    """Each shop sells ten times its number in units and its number in kilos, but for one fair."""
    times = pd.date_range("2023-11-01", END + pd.Timedelta(days=days))
    frame = pd.MultiIndex.from_product([["007", "7"], [1, 2], times], names=["item", "shop", "day"]).to_frame(False)
    is_fair = (frame["item"] == "007") & (frame["shop"] == 1) & (frame["day"] == "2024-03-12")
    return frame.assign(units=np.where(is_fair, 50.0, 10.0 * frame["shop"]), kilos=1.0 * frame["shop"])


def test_each_edit_is_scored_once_by_its_reason_and_the_live_scores_are_the_systems(ray_cluster, tmp_path):
    (tmp_path / "edits.csv").write_text(EDITS)
    night_of(tmp_path, sales(0), **KEYS)
    assert night_of(tmp_path, sales(1), **KEYS).edit_scores is None
    night = night_of(tmp_path, sales(3), **KEYS)
    assert night.run.faults == []
    each = pd.read_parquet(folder_of(night.run, "edit_scores.parquet"))
    assert each[["grouping", "target", "step", "parts"]].to_numpy().tolist() == [
        ["series", "units", 1, 1],
        ["by item", "units", 1, 2],
        ["series", "kilos", 2, 1],
    ]
    np.testing.assert_allclose(each[["actual", "system", "edited"]], [[50, 10, 45], [30, 30, 70], [2, 2, 4]])
    by_reason = pd.read_parquet(folder_of(night.run, "edit_scores_by_reason.parquet")).set_index(["reason", "target"])
    scores = by_reason.loc[("<i>fair</i>", "units"), ["helped", "system_wape", "edited_wape"]]
    assert scores.tolist() == pytest.approx([1, 0.8, 0.1])
    assert night.manifest()["edit_scores"] == {"edits": 3, "helped": 1, "hurt": 2}
    assert sorted(night.live.news["error"].round(6).unique()) == [-40, 0]
    assert "<td>&lt;i&gt;fair&lt;/i&gt;" in Path(folder_of(night.run, "report.html")).read_text()

    (tmp_path / "edits.csv").write_text(EDITS.splitlines()[0] + "\n")
    much_later = night_of(tmp_path, sales(33), may_train=False, **KEYS)
    assert much_later.edit_scores.each["reason"].to_pylist() == ["<i>fair</i>", "hunch", "hunch", "not yet"]
