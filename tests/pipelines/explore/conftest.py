"""Two nights each of two small chains of shops, in whose sales every effect is known."""

import csv
import io
from itertools import product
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


def cities():
    """Two items in three cities, with two targets. A campaign doubles both, and Zürich has one in its last 60 days."""
    days = pd.date_range(end=ORIGIN + pd.Timedelta(days=14), periods=300)
    random = np.random.default_rng(1)
    frames = []
    for number, (city, item) in enumerate(product(["Москва", "東京", "Zürich"], [17, 170])):
        is_on = (random.random(len(days)) < 0.15) & (days < "2024-03-18")
        is_on |= (city == "Zürich") & (days > ORIGIN - pd.Timedelta(days=60)) & (days <= ORIGIN)
        y = 100 * (number + 1) * (1 + is_on) * random.normal(1, 0.01, len(days))
        columns = {"y": np.where(days > ORIGIN, np.nan, y), "campaign": np.where(is_on, "radio spot", "none")}
        frames.append(pd.DataFrame({"city": city, "item": item, "day": days, **columns}))
    return pd.concat(frames, ignore_index=True).eval("z = 2 * y")


@pytest.fixture(scope="session")
def chain(ray_cluster, tmp_path_factory):
    """Between its two nights a campaign of Москва's 17 moves by a day, and the values of 東京's 170 stop coming."""
    folder = tmp_path_factory.mktemp("chain")
    frame = cities()
    data = {"id": ["city", "item"], "targets": ["y", "z"], "future": ["campaign"]}
    keys = {"data": data, "horizon": 14, "totals": [[], ["city"]], "cumulative": [3], "periods": ["W", "M"]}

    def with_campaign(day):
        return frame.assign(
            campaign=frame["campaign"].mask(
                (frame["day"] == day) & frame.eval("city == 'Москва' and item == 17"), "radio spot"
            )
        )

    night_of(folder, with_campaign("2024-03-26"), as_of="2024-03-20", models=["theta"], **keys)
    frame.loc[frame.eval("city == '東京' and item == 170 and day > '2024-03-20'"), ["y", "z"]] = np.nan
    night = night_of(folder, with_campaign("2024-03-27"), may_train=False, models=["theta"], **keys)
    config = night.run.config
    return SimpleNamespace(config=config, frame=frame, night=night, index=Index.build(Published.open(config)))


@pytest.fixture
def download():
    """An entry's CSV as a frame by day."""

    def read(index, *labels, level="series", target=0):
        text = as_csv(index, index.entries.find(level, labels), target)
        assert len({len(row) for row in csv.reader(io.StringIO(text))}) == 1
        return pd.read_csv(io.StringIO(text), index_col="day", parse_dates=True)

    return read
