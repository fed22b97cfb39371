import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.papers import ETT_COLUMNS, Windows, parser, run


def table(rows, columns, frequency="h"):
    values = np.arange(rows)[:, None] * np.ones(len(columns))
    return pd.DataFrame(values, pd.date_range("2016-07-01", periods=rows, freq=frequency), columns)


@pytest.mark.parametrize(
    ("rows", "columns", "frequency", "counts"),
    [
        (17_420, ETT_COLUMNS, "h", (8449, 2785, 2785)),
        (69_680, ETT_COLUMNS, "15min", (34_369, 11_425, 11_425)),
        (7588, ["rate"], "D", (5120, 665, 1422)),
    ],
    ids=["ETTh", "ETTm", "Exchange"],
)
def test_every_window_of_the_papers_split_is_used(rows, columns, frequency, counts):
    windows = Windows(table(rows, columns, frequency), 96, 96, "cycles")
    assert (len(windows.training), len(windows.validation), len(windows.test)) == counts


def test_a_horizon_follows_its_context_on_the_scale_of_the_training_rows():
    windows = Windows(table(100, ["row"]), 4, 3, "none")
    context, _, truth = windows.batch(windows.test[:1])
    rows = torch.cat([context, truth], 1).flatten() * np.arange(70).std() + 34.5
    assert rows.tolist() == pytest.approx(range(76, 83))


def test_test_rows_change_the_test_score_and_nothing_else(tmp_path):
    results, data = [], np.sin(table(200, ["a", "b"]))
    options = [str(tmp_path / "data.csv"), "--model", "twins", "--context", "12", "--horizon", "4", "--steps", "5"]
    for _ in range(2):
        data.to_csv(tmp_path / "data.csv")
        results.append(run(parser().parse_args(options)))
        data.iloc[160:] *= 3
    assert results[0]["validation_mse"] == results[1]["validation_mse"]
    assert results[0]["mse"] < results[1]["mse"]
