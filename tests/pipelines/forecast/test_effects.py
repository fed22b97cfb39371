"""The effects that are learnt from panels whose true factors are known, with no member in between."""

import json
import tracemalloc
from dataclasses import asdict, replace
from pathlib import Path

import holidays
import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.forecast.adjustments import selection
from nightcast.pipelines.forecast.adjustments.effect_learning import learn_effects
from nightcast.pipelines.forecast.adjustments.effects import Effects
from nightcast.pipelines.forecast.adjustments.normal import normalise
from nightcast.pipelines.forecast.adjustments.points import Points
from nightcast.pipelines.forecast.forecaster.formats.state_effects import from_states
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.inputs import holidays as holiday_names
from nightcast.pipelines.forecast.inputs.schema import Schema
from nightcast.pipelines.forecast.outputs.effect_display import display
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.panels import config_for

HORIZON = 14
DAYS = pd.date_range("2023-01-02", periods=420)
YEARS = pd.date_range("2021-01-01", "2024-05-12")  # its horizon holds two German holidays
LEVELS = np.linspace(40, 400, 10)[:, None]


def table(mean, times, noise=0.04, **future):
    values = mean * np.random.default_rng(5).lognormal(0, noise, mean.shape)
    values[:, -HORIZON:] = np.nan
    frame = pd.DataFrame({"store": np.arange(len(mean)).repeat(len(times)), "day": np.tile(times, len(mean))})
    columns = {name: np.broadcast_to(each, mean.shape).ravel() for name, each in future.items()}
    return frame.assign(y=values.ravel(), **columns)


def config_of(frame, **keys):
    static = [name for name in frame.columns if name == "elasticity"]
    future = [name for name in frame.columns[3:] if name not in static]
    return config_for(data={"future": future, "static": static}, horizon=HORIZON, **keys)


def ingested(frame, **keys):
    config = config_of(frame, **keys)
    panel, survey = ingest_frame(frame, config.scope)
    return panel, Schema.learn(panel, config, survey)


def learnt(frame, **keys):
    panel, schema = ingested(frame, **keys)
    return panel, schema, learn_effects(panel, schema)


def way_back(panel, schema, effects, hidden=0):
    """With the stores in the order of their numbers."""
    order = np.argsort(panel.ids["store"].to_numpy())
    return normalise(panel, schema, effects, hidden).way_back(order, panel.origin[order])


def factors_ahead(frame, **keys):
    return way_back(*learnt(frame, **keys)).factors[..., 0]


def on_holiday(times, country, name=""):
    named = holidays.country_holidays(country, years=set(times.year), language="en_US")
    return times.isin(pd.to_datetime([day for day, printed in named.items() if name in printed]))


def priced(plan):
    """Each store has a price level of its own. The horizon's first week is at the usual price."""
    relative = np.random.default_rng(0).choice([0.8, 0.9, 1, 1, 1.1], (10, 60)).repeat(7, axis=1)
    relative[:, -14:-7] = 1
    relative[:, -7:] = plan
    return table(LEVELS * relative**-2, DAYS, price=relative * np.geomspace(1, 300, 10)[:, None])


@pytest.mark.parametrize("plan", [0.6, 0.85, 1.3])
def test_a_price_has_its_effect_between_and_beyond_those_seen_despite_wrong_values(plan):
    frame = priced(plan)
    frame.loc[::97, "y"] *= 100
    factors = factors_ahead(frame)
    np.testing.assert_allclose(factors[:, -1] / factors[:, 0], plan**-2, rtol=0.07)


def test_a_planned_value_outside_those_seen_gets_a_note():
    forecaster = fit_frame(priced(1), config_of(priced(1))).forecaster
    with pytest.warns(UserWarning, match="planned `price` of 10 series lies outside"):
        predict_frame(forecaster, priced(1.3))
    frame = priced(1)
    frame.loc[frame.index[-1], "price"] *= 2
    with pytest.warns(UserWarning, match=rf"of 1 series lies outside.*For example: store={frame['store'].iloc[-1]}\. "):
        predict_frame(forecaster, frame)
    assert not forecaster.effects.new_values(*ingested(priced(0.85)))


def list_prices(count=10):
    """Each store's price changes twice, and is a fifth higher in the horizon's second week."""
    random = np.random.default_rng(1)
    moves = np.zeros((count, len(DAYS)))
    for row in moves:
        row[random.choice(np.arange(60, 380), 2, replace=False)] = random.uniform(0.05, 0.2, 2)
    moves[:, -7] = np.log(1.2)
    return np.exp(moves.cumsum(axis=1))


def elasticities(frame, **keys):
    """Of each store, between the horizon's two weeks."""
    factors = factors_ahead(frame, **keys)
    return np.log(factors[:, -1] / factors[:, 0]) / np.log(1.2)


def test_items_that_come_back_at_a_higher_price_do_not_turn_its_effect_round():
    price = list_prices(60)
    mean = 6 / price
    for row, comeback in zip(mean[:40], np.diff(price).astype(bool).argmax(axis=1) + 1, strict=False):
        row[comeback - 21 : comeback] = 0
    frame = table(np.random.default_rng(0).poisson(mean), DAYS, noise=0, fee=price)
    np.testing.assert_allclose(elasticities(frame), -1, atol=0.35)


def test_a_price_whose_few_changes_prove_nothing_is_taken_to_lower_sales_and_no_other_number_is():
    sales = np.random.default_rng(0).poisson(2, (10, len(DAYS)))
    found = elasticities(table(sales, DAYS, noise=0, sell_price=list_prices()))
    np.testing.assert_allclose(found, found[0])
    assert -0.8 < found[0] < -0.05
    assert not learnt(table(sales, DAYS, noise=0, fuel_price=list_prices()))[2]


def test_a_price_that_clearly_raises_the_target_does_so_unless_it_is_stated_to_fall():
    frame = table(LEVELS * list_prices(), DAYS, price=list_prices())
    np.testing.assert_allclose(elasticities(frame), 1, atol=0.25)
    stated = elasticities(frame, effects={"y": {"price": "falls"}})
    assert ((stated > -0.1) & (stated <= 0)).all()


def test_no_series_goes_against_the_stated_direction_of_a_flag():
    on = np.random.default_rng(0).random(len(DAYS)) < 0.2
    on[-7:] = np.arange(7) == 6
    lifts = np.array([-0.3] + [0.5] * 9)[:, None]
    factors = factors_ahead(table(LEVELS * (1 + lifts * on), DAYS, offer=on * 1), effects={"y": {"offer": "rises"}})
    np.testing.assert_allclose(factors[:, -1] / factors[:, -2], [1] + [1.5] * 9, rtol=0.04)


def test_a_curve_is_straight_unless_it_is_seen_to_turn():
    warmth = np.random.default_rng(0).normal(size=len(DAYS))
    [straight] = learnt(table(LEVELS * np.exp(0.2 * warmth), DAYS, warmth=warmth))[2].terms
    np.testing.assert_allclose(np.diff(straight.cause.heights) / np.diff(straight.cause.knots), 0.2, rtol=0.05)
    [turning] = learnt(table(LEVELS * np.exp(0.1 * warmth**2), DAYS, warmth=warmth))[2].terms
    np.testing.assert_allclose(turning.cause.height(np.array([-2, 0, 2])), [0.4, 0, 0.4], atol=0.04)


def test_a_stored_forecaster_follows_stated_elasticities_whatever_its_members_and_its_history(tmp_path):
    stated = np.array([-0.5] * 3 + [-2] * 6 + [np.nan])
    price = np.random.default_rng(0).uniform(8, 12, (10, len(DAYS)))
    frame = table(LEVELS * price, DAYS, price=price, elasticity=stated[:, None])
    config = config_of(frame, models=["linear", "trees"], effects={"y": {"price": "elasticity"}})
    fit_frame(frame, config).forecaster.save(tmp_path)
    forecaster = TrainedForecaster.load(tmp_path)
    cheaper = frame.assign(price=frame["price"].where(frame["y"].notna(), 10))
    dearer = frame.assign(price=frame["price"].where(frame["y"].notna(), 11))
    low, high = (predict_frame(forecaster, each).groupby("store")["mean"].sum() for each in (cheaper, dearer))
    np.testing.assert_allclose(high / low, 1.1 ** np.nan_to_num(stated, nan=-2), rtol=1e-6)
    other = config_of(frame, effects={"y": {"price": -1}})
    assert "trained with effects" in forecaster.mismatch(other, ingest_frame(frame, other.scope)[1])


def test_an_elasticity_needs_no_change_in_the_history():
    price = np.where(np.arange(len(DAYS)) < len(DAYS) - 7, 5, 6)
    frame = table(LEVELS * np.ones(len(DAYS)), DAYS, price=price)
    np.testing.assert_allclose(elasticities(frame, effects={"y": {"price": -1.5}}), -1.5)


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ({"price": "falls"}, "name a target and then"),
        ({"z": {"price": "falls"}}, "target"),
        ({"y": {"cost": "falls"}}, "under `data.future`"),
        ({"y": {"price": "down"}}, "Write `falls`, `rises`"),
        ({"y": {"price": True}}, "Write `falls`, `rises`"),
        ({"y": {"price": float("nan")}}, "Write `falls`, `rises`"),
        ({"y": {"kind": "rises"}}, "no order"),
        ({"y": {"price": "elasticity"}}, "Name a column of numbers"),
        ({"y": {"price": -1}}, "needs values above 0"),
    ],
)
def test_a_statement_that_cannot_hold_is_refused(effects, message):
    frame = table(np.ones((2, 40)), DAYS[:40], price=np.arange(40) % 2, kind="a", elasticity="high")
    with pytest.raises(InputError, match=message):
        ingested(frame, effects=effects)


def test_a_holiday_moves_each_day_to_the_rest_day_and_so_leaves_a_weekend_alone():
    times = pd.date_range("2023-06-01", "2026-12-31")  # the 25th is a Friday
    week = np.where(times.day_of_week < 5, 1, np.linspace(0.2, 0.7, 10)[:, None])
    rest = week.min(axis=1, keepdims=True)
    mean = np.where(on_holiday(times, "DE"), rest, week)
    factors = factors_ahead(table(LEVELS * mean, times), holidays="DE")
    np.testing.assert_allclose(factors, (mean / week)[:, -HORIZON:], rtol=0.07)


def mixed_holidays():
    responses = np.array([0, 0, 0, 0, 0.4, 0.4, 0.4, 0.4, 1, 1.8])[:, None]
    return np.where(on_holiday(YEARS, "DE"), responses, 1)


def test_on_holidays_each_series_closes_falls_or_rises_as_its_own_rows_show():
    factors = factors_ahead(table(LEVELS * mixed_holidays(), YEARS), holidays="DE")
    np.testing.assert_allclose(factors, mixed_holidays()[:, -HORIZON:], rtol=0.06)


def test_a_series_effects_depend_neither_on_its_block_nor_on_hidden_steps():
    panel, schema, effects = learnt(table(LEVELS * mixed_holidays(), YEARS), holidays="DE")
    together = way_back(panel, schema, effects, hidden=200).factors
    spoilt = np.where(panel.steps()[:, None] > panel.origin[0] - 200, 7.0, panel.targets)
    for place, store in enumerate(panel.ids["store"].to_pylist()):
        alone = replace(panel, targets=spoilt).take(np.array([place]))
        np.testing.assert_allclose(way_back(alone, schema, effects, hidden=200).factors[0], together[store], rtol=1e-9)


def test_a_signed_series_gets_an_added_effect_and_the_others_a_factor():
    on = np.random.default_rng(0).random(len(DAYS)) < 0.2
    frame = table(LEVELS * (1 + on), DAYS, offer=on * 1)
    signed = (frame["store"] == 0) & frame["y"].notna()
    frame.loc[signed, "y"] = np.random.default_rng(1).normal(-30 * frame.loc[signed, "offer"], 5)
    back = way_back(*learnt(frame))
    ordinary = np.ones((10, HORIZON, 1, 1))
    np.testing.assert_allclose(back.apply(ordinary)[0].ravel(), 1 - 30 * on[-HORIZON:], atol=2)
    np.testing.assert_allclose(back.apply(ordinary)[1].ravel(), 1 + on[-HORIZON:], rtol=0.04)
    np.testing.assert_allclose(back.undo(back.apply(ordinary)), ordinary)


@pytest.fixture
def rename_holidays(monkeypatch):
    def forget():
        holiday_names.days_by_holiday.cache_clear()
        holiday_names.names_today.cache_clear()

    def rename():
        plain = holiday_names._plain
        monkeypatch.setattr(holiday_names, "_plain", lambda *arguments: plain(*arguments)[::-1])
        forget()

    yield rename
    forget()


def test_a_stored_feast_keeps_its_effect_when_it_is_estimated_or_renamed(rename_holidays):
    times = pd.date_range("2023-01-01", "2027-03-14")
    truth = np.where(on_holiday(times, "PK", "Fitr"), 0.3, 1)
    panel, schema, effects = learnt(table(LEVELS * truth, times), holidays="PK")
    restored = Effects.from_stored(json.loads(json.dumps(effects.to_stored())))
    assert restored == effects
    rename_holidays()
    assert truth[-HORIZON:].min() == 0.3
    np.testing.assert_allclose(way_back(panel, schema, restored).factors[3, :, 0], truth[-HORIZON:], rtol=0.06)


def test_weeks_count_the_days_of_a_yearly_rush():
    days = pd.date_range("2019-01-07", "2024-12-29")
    by_day = 1 + 2 * ((days.month == 12) & (days.day >= 10) & (days.day <= 24))
    truth = by_day.reshape(-1, 7).mean(axis=1)
    np.testing.assert_allclose(factors_ahead(table(LEVELS * truth, days[::7]))[0], truth[-HORIZON:], rtol=0.06)


def test_a_peak_at_the_months_end_comes_on_the_first_leap_day():
    times = pd.date_range("2022-06-01", "2024-03-05")
    truth = 1 + times.is_month_end
    np.testing.assert_allclose(factors_ahead(table(LEVELS * truth, times))[0], truth[-HORIZON:], rtol=0.05)


def test_one_seasonal_item_starts_on_its_date_but_one_that_was_launched_late_does_not_end():
    truth = np.ones((10, len(YEARS)))
    truth[0] = (YEARS.month >= 5) & (YEARS.month <= 9)
    truth[1] = YEARS >= "2023-05-01"
    np.testing.assert_allclose(factors_ahead(table(LEVELS * truth, YEARS)), truth[:, -HORIZON:])


def test_weather_and_smooth_seasons_pass_for_no_date_and_idle_columns_get_no_effect():
    random = np.random.default_rng(2)
    weather = np.convolve(random.normal(0, 0.1, len(YEARS)), np.ones(4), "same")
    storms = np.where(random.random(len(YEARS)) < 0.02, 0.3, 1)
    mean = LEVELS * np.exp(weather + 0.5 * np.sin(2 * np.pi * YEARS.day_of_year.to_numpy() / 365)) * storms
    idle = {"flag": random.random(len(YEARS)) < 0.1, "index": random.normal(size=len(YEARS)).cumsum()}
    assert not learnt(table(mean, YEARS, **idle), holidays="DE")[2]


def test_the_display_has_each_curve_and_each_holiday():
    price = np.random.default_rng(0).uniform(8, 12, (10, len(YEARS)))
    mean = LEVELS * 10 / price * np.where(on_holiday(YEARS, "DE", "Easter"), 0.5, 1)
    panel, schema, effects = learnt(table(mean, YEARS, price=price), holidays="DE")
    rows = Points.of_rows(panel, schema)
    shown = display(effects.of_series(rows, hidden=0), rows, target=0, spellings={})
    assert [(bar.name, bar.text) for bar in shown.bars] == [("Easter Monday", "-50%")]
    assert [chart.title for chart in shown.curves] == ["Effect of price"]
    seen = shown.curves[0].lines[0].values
    assert (np.nanmax(seen), np.nanmin(seen)) == pytest.approx((10 / 8 - 1, 10 / 12 - 1), abs=0.03)


def as_in_format_2(frequency):
    """A table with every kind of cause that format 2 knew at this frequency."""
    periods = {"D": 1240, "W-MON": 330, "MS": 150}[frequency]
    times = pd.date_range(end="2025-01-02" if frequency == "D" else "2025-06-02", periods=periods, freq=frequency)
    random, shape = np.random.default_rng(3), (4, periods)
    discount = random.choice([0, 0, 0, 10, 20, np.nan], shape)
    discount[:, -3] = 15
    kind = random.choice(np.array([None, None, None, None, "display", "shut"]), shape)
    stock = random.random(shape) * (random.random(shape) < 0.2)
    mean = LEVELS[:4] * (1 + np.nan_to_num(discount) / [[15], [20], [25], [60]]) * (1 + 0.5 * (stock > 0))
    mean *= np.where(kind == "shut", 0, np.where(kind == "display", 1.4, 1))
    easter = pd.to_datetime(holidays.DE(years=set(times.year), language="en_US").get_named("Easter Monday"))
    mean[:, times.searchsorted(easter[easter > times[0]], side="right") - 1] *= 0.5
    if frequency == "D":
        mean *= (1 + times.is_month_end) * (1 + (times.day == 28)) * np.where(on_holiday(times, "DE"), 0.7, 1)
        mean *= (1 + (times.strftime("%m-%d") == "12-22")) * (1 + times.isin(pd.date_range("2020", "2026", freq="BMS")))
    if frequency == "MS":
        mean *= times.days_in_month.to_numpy()
    return table(mean, times, noise=0.01, discount=discount, kind=kind, stock=stock)


@pytest.mark.parametrize("frequency", ["D", "W-MON", "MS"])
def test_the_effects_of_format_2_give_the_factors_that_they_gave(frequency):
    """The file holds what the release that wrote format 2 learnt from these tables, and its factors for the horizon."""
    then = json.loads(Path(__file__).with_name("effects_of_format_2.json").read_text())[frequency]
    panel, schema = ingested(as_in_format_2(frequency), holidays="DE")
    effects = from_states(then["effects"], asdict(schema), int(panel.origin[0]))
    np.testing.assert_allclose(way_back(panel, schema, effects).factors[..., 0], then["factors"], rtol=2e-5)


def hourly_with_weather(strengths):
    """Each store follows a drifting temperature, with the strength that it has at each hour."""
    hours = pd.date_range("2023-01-02", periods=strengths.shape[1], freq="h")
    random = np.random.default_rng(3)
    warmth = np.convolve(random.normal(size=len(hours) + 47), np.ones(48) / 7, "valid")
    return table(100 * np.exp(0.1 * strengths * warmth), hours, temperature=warmth)


def strengths_of(frame):
    panel, schema, effects = learnt(frame)
    [(term, own)] = normalise(panel, schema, effects).effects.terms
    return own[np.argsort(panel.ids["store"].to_numpy())] / term.response.strength


def test_an_unusual_spell_does_not_turn_a_series_curve_round():
    strengths = np.ones((1, 16_000))
    strengths[:, -1400:] = -1
    np.testing.assert_allclose(strengths_of(hourly_with_weather(strengths)), 1, atol=0.25)


def test_a_series_that_always_responds_the_other_way_keeps_its_own_curve():
    strengths = np.ones((5, 6_000))
    strengths[0] = -1
    np.testing.assert_allclose(strengths_of(hourly_with_weather(strengths)), strengths[:, 0], atol=0.15)


def test_remembering_fewer_contrasts_saves_memory_and_changes_no_effect(monkeypatch):
    offer = (np.arange(len(DAYS)) % 11 == 0).astype(float)
    panel, schema = ingested(table(LEVELS.repeat(5, axis=0) * (1 + 0.3 * offer), DAYS, offer=offer))

    def effects_and_peak(pairs):
        monkeypatch.setattr(selection, "REMEMBERED_PAIRS", pairs)
        tracemalloc.start()
        try:
            return learn_effects(panel, schema), tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    learn_effects(panel, schema)  # so that imports count in neither peak
    with_all, peak_with_all = effects_and_peak(np.inf)
    with_few, peak_with_few = effects_and_peak(1000)

    assert with_all.terms
    assert with_few == with_all
    assert peak_with_few < 0.8 * peak_with_all
