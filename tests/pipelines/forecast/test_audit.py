"""Two nights side by side, without Ray. Each panel is cut into blocks, as a night on a cluster has it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.forecast.audit.comparison import Comparison
from nightcast.pipelines.forecast.audit.night import lateness
from nightcast.pipelines.forecast.audit.record import Record
from nightcast.pipelines.forecast.inputs.overview import overview_of
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.panels import END, config_for, stores

DAY = pd.Timedelta(days=1)


def tomorrow(count=12):
    return stores(count, days=121, end=END + DAY)


def read(frame, config, mean=None, history=None):
    """The forecast is `mean` for every series, or else each one's last value."""
    panel, survey = ingest_frame(frame, config.scope)
    panel = panel.tail(history) if history else panel
    blocks = [panel.take(each) for each in np.array_split(np.arange(len(panel)), min(3, len(panel)))]
    last = panel.gather(panel.targets, np.arange(len(panel)), panel.origin, 1)[:, 0]
    means = {
        (int(panel.key[series]), target): np.full(config.horizon, value if mean is None else mean)
        for (series, target), value in np.ndenumerate(last)
    }

    def at_each_block(look):
        return [look(block) for block in blocks]

    return Record.take(at_each_block, config, overview_of(panel, config, survey), means), at_each_block, survey


def compare(first, second, means=(None, None), history=None, then=None, **keys):
    config = config_for(**keys)
    then = then or read(first, config, means[0])[0]
    now, at_each_block, survey = read(second, config, means[1], history)
    return Comparison(config, then, now, then.sightings(at_each_block, config, survey.calendar), history)


def changed(rows, where, factor):
    return rows.assign(y=rows["y"].mask(rows.eval(where, local_dict={"END": END}), rows["y"] * factor))


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda rows: rows.query("store == 's0'"), "11 series of the last run's 12 have vanished"),
        (lambda rows: rows.query("store not in ['s0', 's1', 's2']"), "store=s0; store=s1; store=s2."),
        (lambda rows: rows.assign(store=rows["store"] + "x"), "100% of the volume"),
        (lambda rows: rows.assign(y=100 * rows["y"]), "is 100 times as large tonight, in 12 series"),
        (lambda rows: rows.assign(y=0.0), "is 0 times as large"),
        (lambda rows: changed(rows, "store < 's2'", 2), "is 2 times as large tonight, in 4 series"),
        (lambda rows: changed(rows, "day > '2024-02-14'", 0.001), "is 0.001 times as large"),
        (lambda rows: changed(rows, "day < '2024-02-01'", 1000), "is 1e+03 times as large"),
        (lambda rows: rows.query("day > '2024-02-01'"), "is missing tonight"),
        (lambda rows: changed(rows, "day > @END", 100), "has leapt"),
        (lambda rows: changed(rows, "day > @END", 0), "has leapt"),
        (lambda rows: changed(rows, "day > @END and store < 's2'", 0.001), "In 33% of the series, the forecast"),
        (lambda rows: changed(rows, "day > @END and store < 's2'", 100), "in 4 series: store=s0;"),
        (lambda rows: changed(rows, "day > '2024-02-26'", 2), "is 2 times as large"),
        (lambda rows: changed(rows, "'2024-03-03' < day < '2024-03-08'", 0), "is 0 times as large"),
        (lambda rows: rows.query("not '2024-03-01' < day < '2024-03-07'"), "is missing tonight"),
        (lambda rows: rows.assign(day=rows["day"] + DAY), "dated 1 step later tonight, in 12 series"),
        (lambda rows: rows.assign(day=rows["day"] + 7 * DAY), "dated 7 steps later"),
    ],
)
def test_a_faulty_export_is_held_with_its_cause(fault, said):
    assert said in " ".join(compare(stores(12), fault(tomorrow())).holds())


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda rows: rows, None),
        (lambda rows: rows.query("day >= '2023-11-15'"), None),
        (lambda rows: changed(rows, "day > @END", 3), None),
        (lambda rows: changed(rows, "day > @END", 0.3), None),
        (lambda rows: changed(rows, "day > @END and store < 's10'", 100), None),
        (lambda rows: tomorrow(30), "The input has 30 series, and had 12"),
        (lambda rows: rows.query("store != 's3'"), "have gone: store=s3."),
        (lambda rows: changed(rows, "day > '2024-03-05'", 2), "Recent values of 12 series were corrected"),
        (lambda rows: rows.assign(y=1.05 * rows["y"]), "were corrected"),
        (lambda rows: changed(rows, "store == 's2'", 100), "Recent values of 1 series were corrected"),
    ],
)
def test_ordinary_change_is_published_with_its_facts(change, said):
    comparison = compare(stores(12), change(tomorrow()))
    assert comparison.holds() == []
    assert [said in fact for fact in comparison.facts()] == ([True] if said else [])


@pytest.mark.parametrize(("factor", "is_held"), [(100, True), (0.001, True), (3, False), (0.2, False)])
def test_new_values_in_another_unit_are_held_though_the_nights_forecast_no_time_in_common(factor, is_held):
    week_later = changed(stores(3, days=127, end=END + 7 * DAY), "day > @END and store == 's2'", factor)
    assert bool(compare(stores(3), week_later).holds()) == is_held


def test_a_week_of_zeros_is_held_in_many_series_but_not_in_one_that_has_closed():
    week_later = stores(3, days=127, end=END + 7 * DAY)
    assert "has been zero ever since" in compare(stores(3), changed(week_later, "day > @END", 0)).holds()[0]
    assert compare(stores(3), changed(week_later, "day > @END and store == 's2'", 0)).holds() == []


def test_a_short_export_of_a_fixed_length_has_lost_nothing():
    assert compare(stores(12, days=21), stores(12, days=21, end=END + 14 * DAY)).holds() == []


def test_rows_that_were_late_may_take_the_place_of_zeros():
    first = changed(stores(12), "day > '2024-02-15' and store < 's2'", 0)
    assert compare(first, tomorrow()).holds() == []


def test_a_night_that_reads_less_history_has_lost_none():
    assert compare(stores(12), tomorrow(), history=30).holds() == []
    assert compare(stores(12), tomorrow().assign(y=1.0), history=30).holds()


def test_one_giant_among_thousands_is_missed_and_a_few_small_series_are_not():
    first = changed(stores(3000, days=40), "store == 's1234'", 5000)
    (held,) = compare(first, first.query("store != 's1234'")).holds()
    assert "About 1 series" in held and "store=s1234" in held
    assert compare(first, first[~first["store"].str.endswith("77")]).holds() == []
    assert compare(first, first[~first["store"].str.contains("[56]$")]).holds()


def test_each_target_and_covariate_is_compared_in_its_own_unit():
    first, second = (rows.assign(z=rows["y"] / 1e6, price=2.0) for rows in (stores(12), tomorrow()))
    data = {"targets": ["y", "z"], "past": ["price"]}
    assert "`z`" in compare(first, second.assign(z=1000 * second["z"]), data=data).holds()[0]
    assert "`price`" in compare(first, second.assign(price=200.0), data=data).holds()[0]


def test_a_flag_that_is_seldom_set_is_missed_when_it_goes_blank():
    (held,) = compare(stores(12).assign(strike=0), tomorrow().assign(strike=np.nan), data={"past": ["strike"]}).holds()
    assert "`strike` that the last run read is missing" in held


def planned(origin, is_open=1):
    rows = stores(12, days=130, end=END + 10 * DAY)
    return rows.assign(y=rows["y"].where(rows["day"] <= origin), open=np.where(rows["day"] > origin, is_open, 1))


def test_a_forecast_may_fall_to_zero_if_the_plan_has_changed():
    keys = {"means": (50, 0), "data": {"future": ["open"]}}
    assert compare(planned(END), planned(END + DAY, is_open=0), **keys).holds() == []
    assert "has leapt" in compare(planned(END), planned(END + DAY), **keys).holds()[0]


def test_a_night_whose_plan_has_gone_is_held_but_not_one_whose_plan_is_a_day_short():
    short = planned(END + DAY).query("day <= '2024-03-17'")
    assert compare(planned(END), short, data={"future": ["open"]}).holds() == []
    (held,) = compare(planned(END), planned(END + DAY).dropna(), data={"future": ["open"]}).holds()
    assert "falls back or is skipped in 12 series" in held


def test_a_record_of_the_first_format_is_compared_with():
    then = Record.load(str(Path(__file__).with_name("formats") / "1"))
    assert compare(None, tomorrow(3), then=then).holds() == []
    assert "100 times" in compare(None, changed(tomorrow(3), "y > 0", 100), then=then).holds()[0]
    assert "has leapt" in compare(None, changed(tomorrow(3), "day > @END", 100), then=then).holds()[0]


def late(frame, **keys):
    config = config_for(**keys)
    panel, survey = ingest_frame(frame, config.scope)
    return lateness(overview_of(panel, config, survey), config)


def test_many_series_that_stop_together_are_late():
    rows = stores(40, end=END + 2 * DAY).query("day.dt.day_of_week < 6")
    is_behind = rows["day"] == rows["day"].max()
    assert late(rows[~is_behind | (rows["store"] > "s3")]).startswith("60% of the series are late")
    assert late(rows[~is_behind | (rows["store"] > "s10")]) is None


def test_a_target_that_stops_before_the_others_is_late():
    rows = stores(12).eval("z = y")
    data = {"targets": ["y", "z"]}
    stale = rows.assign(z=rows["z"].where(rows["day"] <= END - 3 * DAY))
    assert late(stale, data=data).startswith("`z` is late: it typically ends at 2024-03-07")
    assert late(rows.assign(z=rows["z"].where(rows["day"].dt.day_of_week == 0)), data=data) is None


def test_gaps_opening_days_and_series_that_end_one_by_one_are_not_late():
    rows = stores(200)
    number = rows["store"].str[1:].astype(int)
    assert late(rows.sample(frac=0.7, random_state=0)) is None
    assert late(rows[(rows["day"].dt.day_of_week < 6) | (number < 100)]) is None
    assert late(rows[(END - rows["day"]).dt.days >= (number - 150) // 2]) is None
