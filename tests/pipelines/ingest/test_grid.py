import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.core.panel import Panel
from nightcast.pipelines.readers.cells.hashing import hash_ids
from tests.pipelines.ingest.inputs import assert_same, counting, counts, daily, load, names, next_times, values


def gappy():
    return daily(days=9).assign(y=[0, np.nan, np.inf, -np.inf, -200, 5, 6, 7, 8]).drop(5)


def test_every_kind_of_missing_value_is_masked_and_counted():
    panel, survey = load(gappy(), missing=-200)
    assert values(panel)["a"] == [0, None, None, None, None, None, 6, 7, 8]
    assert [survey.repairs[name] for name in ("observed", "missing", "invalid")] == [4, 5, 3]


def test_absent_rows_are_zero_from_a_series_first_row_to_the_origin_when_stated():
    panel, _ = load(gappy(), daily("b", 2, "2024-03-08", level=1), missing=-200, absent="zero")
    assert values(panel) == {"a": [0, None, None, None, None, 0, 6, 7, 8], "b": [1, 2, 0, 0]}
    assert counts(panel, "zero_filled") == {"a": 1, "b": 2}


def test_a_float32_marker_is_found():
    frame = daily(days=3).assign(y=np.float32([1, -999.9, 2]))
    assert values(load(frame, missing=-999.9)[0])["a"] == [1, None, 2]


@pytest.mark.parametrize(
    ("rule", "merged", "repairs"),
    [(None, [0, 1, None], (2, 1)), ("mean", [0, 1, 5], (2, 1)), ("sum", [0, 2, 12], (0, 3))],
)
def test_equal_rows_collapse_unless_summed_and_conflicts_follow_the_rule(rule, merged, repairs):
    frame = daily(days=3)
    panel, survey = load(frame, frame[1:], frame[2:].assign(y=8), frame[:1].assign(y=np.nan), duplicates=rule)
    assert values(panel)["a"] == merged
    assert (survey.repairs["duplicates"], survey.repairs["conflicts"]) == repairs


def test_a_conflict_is_named_when_the_rule_is_error():
    assert values(load(daily(days=3), daily(days=3), duplicates="error")[0])["a"] == [0, 1, 2]
    with pytest.raises(InputError, match="`y` for id=a at 2024-03-10"):
        load(daily(), daily(days=1), duplicates="error")


@pytest.mark.parametrize("days", [1000, 3], ids=["always", "of late"])
def test_a_second_till_in_one_store_needs_a_rule(days):
    with pytest.raises(InputError, match=r"id=a at 2024-03-10.*data\.duplicates: sum.*data\.id"):
        load(daily(days=1000), daily("b", 1000), daily(days=days, level=0.5))


def test_a_forgotten_id_column_is_refused():
    with pytest.raises(InputError, match=r"data\.id"):
        load(daily("a"), daily("b", level=1), id=[])


@pytest.mark.parametrize(("frequency", "doubled"), [("h", 1), ("5min", 12)])
def test_the_hour_that_clocks_repeat_is_missing_even_at_the_origin(frequency, doubled):
    times = pd.date_range("2023-10-26", "2023-10-29 03:00", freq=frequency, tz="Europe/Berlin").tz_localize(None)
    _, survey = load(counting(times))
    assert survey.repairs["conflicts"] == survey.repairs["missing"] == doubled


@pytest.mark.parametrize(
    "ids",
    [
        pa.array([2**53, 2**53 + 1, -1]),
        pa.array([2**64 - 1, 0], pa.uint64()),
        pa.array([1, 2], pa.int16()),
        pa.array(["007", "7", "NA", "null", "a", "a ", "A", "ü" * 20, "ü" * 20 + "x"]),
        pa.array(["x", "y"]).dictionary_encode(),
        pa.array([Decimal(10**20), Decimal(10**20 + 1)]),
        pa.array([uuid.UUID(int=n).bytes for n in (255, 256)], pa.binary(16)),
        pa.array([1.5, 2.5]),
        pa.array([True, False]),
    ],
    ids=lambda ids: str(ids.type),
)
def test_ids_keep_their_value_and_type_and_none_merge(ids):
    frame = pd.concat(daily(n, 3, level=10 * n) for n in range(len(ids)))
    panel, _ = load(frame.assign(id=pd.arrays.ArrowExtensionArray(ids.take(frame["id"].to_numpy()))))
    panel = Panel.from_arrow(panel.to_arrow())
    assert panel.ids["id"].type == ids.type
    assert values(panel) == {name: [10 * n, 10 * n + 1, 10 * n + 2] for n, name in enumerate(ids.to_pylist())}


def test_several_id_columns_do_not_run_together():
    pairs = [("a", "bc"), ("ab", "c"), ("bc", "a"), ("a", "c")]
    panel, _ = load(*(daily(a, 2, level=n).assign(part=b) for n, (a, b) in enumerate(pairs)), id=["id", "part"])
    assert values(panel) == {pair: [n, n + 1] for n, pair in enumerate(pairs)}
    assert len(set(panel.key)) == 4


@pytest.mark.parametrize("ids", [pa.array(range(40_000)), pa.array([f"warehouse-{n}" for n in range(40_000)])])
def test_keys_are_evenly_spread_and_depend_on_the_value_alone(ids):
    keys = hash_ids([ids], len(ids))
    assert len(set(keys)) == len(ids)
    for bits in (keys % 16, keys >> 60):
        assert np.abs(np.bincount(bits.astype(int)) - 2500).max() < 200
    assert hash_ids([ids[7:8]], 1)[0] == keys[7]


def test_rows_with_a_null_id_or_time_are_set_aside_and_counted():
    panel, survey = load(daily(), daily("b"), daily(None, 2), counting([pd.NaT]), counting([pd.NaT], "timeless"))
    assert counts(panel, "set_aside") == {"a": 1, "b": 0, "timeless": 1}
    assert (survey.repairs["set_aside"], survey.repairs["observed"]) == (4, 80)


@pytest.mark.parametrize("name", ["model", "target", "status", "q10", "observed"])
def test_columns_named_like_the_output_are_renamed_aloud(name):
    panel, survey = load(daily().rename(columns={"id": name, "time": "step"}), id=name, time="step")
    assert (list(panel.ids), survey.time_column) == ([f"{name}_id"], "step_time")
    assert f"`{name}_id`" in survey.warnings[0]


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ([Decimal("1.10"), None, Decimal("-5.678")], [1.1, None, -5.678]),
        ([True, False, True], [1, 0, 1]),
        (pd.array([1, None, 3], "Int8"), [1, None, 3]),
        ([" 1.5 ", "N/A", "1e3"], [1.5, None, 1000]),
        (["$1,234.50", "(2.00)", "−3"], [1234.5, -2, -3]),
        (["1.234,5", "1\u202f000", "7 €"], [1234.5, 1000, 7]),
        (["12%", "TRUE", "1'000"], [0.12, 1, 1000]),
        ([1, "2", 3.5], [1, 2, 3.5]),
        ([6_779_547_060.5, 1e-9, 0], [6_779_547_060.5, 1e-9, 0]),
    ],
)
def test_values_are_read_as_people_mean_them(given, meant):
    assert values(load(daily(days=3).assign(y=given))[0])["a"] == meant


def test_text_that_is_no_number_is_named_until_it_is_a_stated_marker():
    frame = daily(days=3).assign(y=["1", "closed", "3"])
    with pytest.raises(InputError, match=r"`y` holds 'closed'.*data\.missing"):
        load(frame)
    assert values(load(frame, missing="closed")[0])["a"] == [1, None, 3]


def test_a_category_has_the_same_code_on_every_night():
    first, survey = load(daily(days=3).assign(wind=["N", None, "S"]), past="wind")
    later, _ = load(daily(days=3).assign(wind=pd.Categorical(["new", "S", "N"])), past="wind")
    (north, absent, south), (new, *known) = first.covariates[:, 0], later.covariates[:, 0]
    assert survey.categorical == {"wind"}
    assert np.isnan(absent) and known == [south, north] and len({north, south, new}) == 3


def test_a_static_column_takes_its_latest_value_and_may_be_an_id():
    panel, survey = load(daily(7, 3).assign(size=[1, 2, np.nan]), static=["size", "id"])
    assert panel.static[0, 0] == 2
    assert survey.categorical == {"id"}


def with_future(series="a"):
    frame = daily(series, 50, "2024-03-20").assign(promo=np.arange(50.0), heat=1.0)
    return frame.assign(y=frame["y"].where(frame["time"] <= "2024-03-10"))


def test_after_the_origin_only_known_future_values_up_to_the_horizon_are_kept():
    panel, survey = load(with_future(), past="heat", future="promo")
    assert next_times(survey, 1) == [pd.Timestamp("2024-03-11")]
    assert values(panel, panel.covariates)["a"] == [1] * 40 + [None] * 4
    assert panel.covariates[:, 1].tolist() == list(range(44))


def test_as_of_gives_the_panel_of_the_data_as_it_stood():
    keys = {"past": "heat", "future": "promo", "static": "size"}
    full = with_future().assign(y=np.arange(50.0), size=[1] * 40 + [2] * 10)
    unborn = daily("b", 2, "2024-03-20").assign(promo=1)
    assert_same(load(full, unborn, as_of="2024-03-10", **keys)[0], load(with_future().assign(size=1), **keys)[0])


@pytest.mark.parametrize(
    ("as_of", "origin"), [("2024-03-05", "03-03"), ("2024-03-02T23:00Z", "03-03"), ("2024-03-02 23:00", "02-25")]
)
def test_as_of_is_local_time_and_falls_to_the_step_before(as_of, origin):
    _, survey = load(daily(freq="W-SUN", tz="Europe/Berlin"), as_of=as_of)
    assert survey.calendar.timestamp(survey.origin) == pd.Timestamp(f"2024-{origin}", tz="Europe/Berlin")


@pytest.mark.parametrize("as_of", ["yesterday", "1999-01-01"])
def test_an_unusable_as_of_is_refused(as_of):
    with pytest.raises(InputError, match="--as-of"):
        load(daily(), as_of=as_of)


def test_each_series_may_have_its_own_origin():
    panel, survey = load(daily("a"), daily("b", end="2020-01-01"), origin="per_series")
    ends = dict(zip(names(panel), map(survey.calendar.timestamp, panel.origin), strict=True))
    assert ends == {"a": pd.Timestamp("2024-03-10"), "b": pd.Timestamp("2020-01-01")}


@pytest.mark.parametrize(
    ("keys", "limit"), [({"horizon": 10_001}, "10,000"), ({"targets": [f"y{n}" for n in range(2001)]}, "2,000")]
)
def test_a_config_past_a_limit_is_refused(keys, limit):
    with pytest.raises(InputError, match=f"the limit is {limit}"):
        load(daily(), **keys)


@pytest.mark.parametrize(
    ("series", "start", "limit"), [(1, "1990", "steps of history"), (2000, "2023-09", "grid cells")]
)
def test_a_vast_grid_is_refused_before_it_is_allocated(series, start, limit):
    times = pd.date_range(start, periods=20, freq="s").union(pd.date_range("2024-03-01", periods=20, freq="s"))
    frame = counting(np.tile(times, series)).assign(id=np.repeat(np.arange(series), 40))
    with pytest.raises(InputError, match=f"{limit}, and the limit"):
        load(frame, frequency="s")


def test_rows_of_ones_need_a_rule_if_their_number_varies_but_not_if_they_are_copies():
    ones = daily("a", 100).assign(y=1)
    events = ones.loc[ones.index.repeat(np.random.default_rng(0).integers(1, 5, 100))]
    with pytest.raises(InputError, match=r"`y` is always 1.*duplicates: sum"):
        load(events)
    assert sum(values(load(events, duplicates="sum")[0])["a"]) == len(events)
    assert values(load(ones, ones[40:], ones[70:])[0])["a"] == [1] * 100
