"""Two nights of a small chain of shops, in whose sales every effect is known."""

import csv
import io
from types import SimpleNamespace

import holidays
import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.core.config_file import load_config
from nightcast.pipelines.explore.index import Index
from nightcast.pipelines.explore.pages.download import as_csv
from nightcast.pipelines.explore.published import Published
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from tests.panels import night_of

MARKUP = "</script><img src=x onerror=alert(1)>'\"&id=#/.. ü"
FORMULA = "=HYPERLINK(1);=2+2"
ORIGIN = pd.Timestamp("2024-03-24")  # the Sunday before Good Friday


def sales():
    """A flyer adds 50%, and a holiday takes 60%. store-10 triples in its last week, and store-9 has faults."""
    days, random = pd.date_range(end=ORIGIN + pd.Timedelta(days=7), periods=460), np.random.default_rng(0)
    is_holiday = days.isin(pd.to_datetime(list(holidays.DE(years=[2022, 2023, 2024]))))
    frames = []
    for number, store in enumerate(["store-1", "store-9", "store-10", MARKUP, FORMULA, "gone"]):
        flyer = np.where(days > ORIGIN, days == "2024-03-26", random.random(len(days)) < 0.15)
        y = 100 * (number + 1) * (1 + 0.5 * flyer) * (1 - 0.6 * is_holiday) * random.normal(1, 0.01, len(days))
        columns = {"y": np.where(days > ORIGIN, np.nan, y), "offer": np.where(flyer, "@flyer", "none")}
        frames.append(pd.DataFrame({"store": store, "day": days, **columns, "region": ["north", MARKUP][number // 3]}))
    frame = pd.concat(frames, ignore_index=True).query("store != 'gone' or day < '2023-12-01'")
    frame.loc[frame.eval("store == 'store-10' and day > '2024-03-17'"), "y"] *= 3
    faulty = frame[frame["store"] == "store-9"].reset_index().set_index("day")["index"]
    frame.loc[faulty["2024-03-05"], "y"] *= 10
    frame.loc[faulty["2024-03-01"], "y"] = np.nan
    return pd.concat([frame, frame.loc[[faulty["2024-02-20"]]]], ignore_index=True)


@pytest.fixture(scope="session")
def shop(ray_cluster, tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("shop"), sales()
    keys = {"data": {"future": ["offer"], "static": ["region"]}, "holidays": "DE", "totals": [[], ["region"]]}
    is_respelt = frame.eval("store == 'store-9' and day < '2024-03-03'")
    written = frame.assign(store=frame["store"].mask(is_respelt, "Store-9"))
    night_of(folder, written, as_of="2024-03-20", models=["theta"], **keys)
    night_of(folder, written, may_train=False, models=["theta"], **keys)
    path = folder / "nightcast.yaml"
    config = load_config(ForecastConfig, path)
    index = Index.build(Published.open(config))
    return SimpleNamespace(
        path=path, config=config, frame=frame, index=index, output=config.output, markup=MARKUP, formula=FORMULA
    )


@pytest.fixture
def download():
    """An entry's CSV as a frame by day."""

    def read(index, *labels, level="series", target=0):
        text = as_csv(index, index.entries.find(level, labels), target)
        assert len({len(row) for row in csv.reader(io.StringIO(text))}) == 1
        return pd.read_csv(io.StringIO(text), index_col="day", parse_dates=True)

    return read
