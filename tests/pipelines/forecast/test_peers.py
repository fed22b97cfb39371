"""Series with little or no history are forecast from the series that are most like them."""

import numpy as np
import pandas as pd
import pytest

import nightcast
from tests.panels import END, night_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAYS = pd.date_range(end=END + pd.Timedelta(days=7), periods=97)  # the horizon runs from Monday to Sunday
WEEKS = {
    "shoe": np.array([0.7, 0.7, 0.7, 0.7, 1, 2.2, 1]),
    "sock": np.array([1.3, 1.3, 1.3, 1.3, 1, 0.4, 0.4]),
    "hat": np.ones(7),
}
LEVELS = {"shoe": np.linspace(20, 40, 6), "sock": np.linspace(200, 400, 6), "hat": [3000]}


def item(name, kind, level, days, noise=0):
    sales = level * WEEKS[kind][DAYS.day_of_week] * (1 + noise)
    rows = pd.DataFrame({"item": name, "kind": kind, "day": DAYS, "y": sales, "listed": 1})
    return rows.assign(y=rows["y"].where(DAYS <= END)).tail(days + 7)


def newcomer(kind, level=0, days=0):
    """The forecast of an item that has sold for so many days, among items that have sold for 90."""
    random = np.random.default_rng(0)
    items = [item("new", kind, level, days)]
    for peer_kind, levels in LEVELS.items():
        for number, peer_level in enumerate(levels):
            items.append(item(f"{peer_kind} {number}", peer_kind, peer_level, 90, random.normal(0, 0.05, len(DAYS))))
    columns = {"id": "item", "time": "day", "targets": ["y"], "future": ["listed"], "static": ["kind"]}
    with pytest.warns(UserWarning, match="similar series"):
        table = nightcast.forecast(pd.concat(items), horizon=7, models=["seasonal_naive"], **columns)
    assert set(table.loc[table["model"] == "peers", "item"]) == {"new"}
    return table[table["item"] == "new"].sort_values("step")


@pytest.mark.parametrize("kind", ["shoe", "sock"])
def test_a_new_series_gets_the_level_and_the_week_of_its_kind(kind):
    np.testing.assert_allclose(newcomer(kind)["mean"], np.mean(LEVELS[kind]) * WEEKS[kind], rtol=0.1)


def test_a_kind_of_fewer_than_three_gives_way_to_all_series():
    everyone = np.concatenate(list(LEVELS.values())).mean()
    assert newcomer("hat")["mean"].mean() == pytest.approx(everyone, rel=0.1)


def test_a_new_series_has_an_interval_wider_than_the_range_of_its_peers():
    friday = newcomer("shoe").iloc[4]
    assert 10 < friday["q10"] < 19
    assert 41 < friday["q90"] < 50


@pytest.mark.parametrize(("level", "days"), [(45, 2), (5000, 1), (2, 1), (0, 3)])
def test_own_values_set_the_level_once_their_weekdays_are_allowed_for(level, days):
    np.testing.assert_allclose(newcomer("shoe", level, days)["mean"], level * WEEKS["shoe"], rtol=0.1)


def test_own_values_narrow_the_interval_but_leave_it_open():
    def width(rows):
        return ((rows["q90"] - rows["q10"]) / rows["forecast"]).mean()

    assert 0.1 < width(newcomer("shoe", 30, days=2)) < width(newcomer("shoe")) / 2


def among(levels, own, draw=lambda random, level: random.normal(level, 0.2 * level, len(DAYS))):
    """The forecast of an item whose values are the series `own`, among peers of these levels."""
    random = np.random.default_rng(0)
    items = [pd.Series(draw(random, level), DAYS).loc[:END].reindex(DAYS) for level in levels]
    frame = pd.concat([pd.concat([own, pd.Series(np.nan, DAYS[-7:])]), *items], keys=range(len(items) + 1))
    frame = frame.rename_axis(["item", "day"]).reset_index(name="y").assign(listed=1)
    columns = {"id": "item", "time": "day", "targets": ["y"], "future": ["listed"]}
    with pytest.warns(UserWarning, match="similar series"):
        return nightcast.forecast(frame, horizon=7, models=["seasonal_naive"], **columns).query("item == 0")


@pytest.mark.parametrize("levels", [np.logspace(0, 6, 12), np.full(12, 1000)], ids=["of all sizes", "alike"])
@pytest.mark.parametrize(("level", "days", "away"), [(0, 3, 0), (2, 3, 0), (2, 60, 500), (2, 60, 1500)])
def test_peers_never_give_their_level_to_a_series_that_has_its_own(levels, level, days, away):
    own = pd.Series(float(level), pd.date_range(end=END - pd.Timedelta(days=away), periods=days))
    made = among(levels, own)
    np.testing.assert_allclose(made["mean"], level, rtol=0.15)
    assert (made["q90"] <= 2 * level).all()


def test_a_few_zeros_among_peers_that_are_often_zero_leave_a_chance_of_a_sale():
    made = among(np.full(12, 0.4), pd.Series(0.0, DAYS[-9:-7]), lambda random, rate: random.poisson(rate, len(DAYS)))
    assert 0.1 < made["mean"].mean() < 0.4


@pytest.mark.cluster
def test_a_night_that_only_predicts_finds_a_level_that_is_older_than_the_history_it_reads(tmp_path, ray_cluster):
    def rows(store, level, days):
        return pd.DataFrame({"store": store, "day": days, "y": np.where(days <= END, level, np.nan), "listed": 1})

    frame = pd.concat([rows(name, 5000, DAYS) for name in "abc"] + [rows("new", 0, DAYS[-7:])])
    frame = pd.concat([frame, rows("back", 2, pd.date_range("2019-01-01", periods=50))])
    keys = {"data": {"future": ["listed"]}}
    night_of(tmp_path, frame, **keys)
    assert night_of(tmp_path, frame, may_train=False, **keys).data.history
    night_of(tmp_path, pd.concat([frame, rows("back", 2, DAYS[-7:])]), may_train=False, **keys)
    means = nightcast.read_latest(tmp_path / "forecasts").groupby("store")["mean"].mean()
    assert means[["back", "new"]].tolist() == pytest.approx([2, 5000])
