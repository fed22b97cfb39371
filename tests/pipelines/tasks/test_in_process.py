"""Each task's answers and refusals, through its Python function."""

import numpy as np
import pandas as pd
import pytest

import nightcast
from nightcast.pipelines.tasks import reading
from tests.pipelines.tasks.frames import KEYS, PEAKS, TINY, meters, troubled


def test_imputation_fills_every_step_to_the_last_row_and_keeps_what_was_observed():
    truth = meters(3)
    given = truth.assign(power=truth["power"].mask(truth.index.isin([0, 30, 31, 32, len(truth) - 1]))).drop([50, 51])
    table = nightcast.impute(given, **KEYS, settings=TINY)
    both = table.merge(truth.melt(["meter", "hour"], KEYS["targets"], "target", "truth"), validate="1:1")
    assert len(both) == len(table) == 2 * len(truth)
    assert both["imputed"].sum() == 5 + 2 * 2
    assert (both["value"] == both["truth"]).tolist() == (~both["imputed"]).tolist()
    assert both["value"].tolist() == pytest.approx(both["truth"].tolist(), abs=0.4)


def test_imputed_values_keep_within_the_bounds_and_observed_ones_need_not():
    table = nightcast.impute(troubled(3), **KEYS, models=["interpolation"], bounds={"power": [1, 2]})
    assert table.query("imputed")["value"].agg(["min", "max"]).tolist() == [1, 2]
    assert table.query("target == 'power'")["value"].max() > 2


def test_a_target_that_a_series_never_shows_is_left_empty():
    frame = meters(2)
    frame.loc[frame["meter"] == "m01", "heat"] = np.nan
    with pytest.warns(UserWarning, match="117 results left empty"):
        table = nightcast.impute(frame, **KEYS, models=["interpolation"])
    assert table["value"].isna().tolist() == ((table["meter"] == "m01") & (table["target"] == "heat")).tolist()
    assert not table["imputed"].any()


@pytest.mark.parametrize("model", ["neighbours", "timesnet"])
def test_a_spike_scores_highest_and_its_target_is_blamed_at_the_stated_rate_of_alarms(model):
    frame = troubled(4)
    table = nightcast.detect(frame, **KEYS, models=[model], settings=TINY, alarm_rate=0.02)
    top = table.loc[table["score"].idxmax()]
    assert (top["meter"], top["hour"], top["target"], top["is_anomaly"]) == ("m00", frame["hour"][40], "heat", True)
    assert table["is_anomaly"].mean() == pytest.approx(0.02, abs=0.003)


def noisy(*kinds):
    """Ten series of 200 days, with each kind of noise in turn."""
    random = np.random.default_rng(0)
    week = 20 * np.sin(np.arange(200) * 2 * np.pi / 7)
    draw = {
        "normal": lambda: random.normal(100, 3, 200),
        "weekly": lambda: random.normal(100 + week, 3),
        "trend": lambda: random.normal(np.arange(200), 3),
        "counts": lambda: random.poisson(0.5, 200),
        "skewed": lambda: random.lognormal(0, 0.8, 200),
    }
    values = np.concatenate([draw[kinds[number % len(kinds)]]() for number in range(10)]).astype(float)
    days = np.tile(pd.date_range("2024-01-01", periods=200), 10)
    return pd.DataFrame({"meter": np.arange(10).repeat(200), "day": days, "power": values})


def alarms_in(frame, model):
    table = nightcast.detect(frame, id="meter", time="day", targets="power", models=[model], settings=TINY)
    return set(np.flatnonzero(table.sort_values(["meter", "day"])["is_anomaly"]).tolist())


@pytest.mark.parametrize("model", ["neighbours", "timesnet"])
def test_by_default_faults_raise_alarms_and_noise_of_any_kind_does_not(model):
    frame = noisy("normal", "weekly", "trend", "counts", "skewed")
    assert len(alarms_in(frame, model)) <= 2
    spikes = list(range(150, 1000, 200))
    shift = range(1185, 1200)
    drops = [1230, 1260, 1290, 1320, 1350]
    frame.loc[spikes, "power"] += 45
    frame.loc[shift, "power"] += 12
    frame.loc[drops, "power"] = 0
    alarms = alarms_in(frame, model)
    assert alarms >= {*spikes, *drops}
    assert len(alarms & set(shift)) >= 10
    assert len(alarms - {*spikes, *drops, *shift}) <= 4


def test_whole_numbers_as_labels_come_back_as_such_and_may_stand_on_one_row():
    frame = meters(15)
    truth = frame["kind"].map({"night": 7, "noon": 8, "evening": 9}).astype("Int64")
    frame["kind"] = truth.mask((frame["meter"] >= "m12") | frame["meter"].duplicated())
    table = nightcast.classify(frame, **KEYS, label="kind", settings=TINY).set_index("meter").sort_index()
    assert table["label"].tolist() == truth.groupby(frame["meter"]).first().tolist()
    assert table["given"].tolist() == [True] * 12 + [False] * 3
    assert table["probability"].between(0.5, 1).all()


def test_a_label_may_stand_on_an_empty_last_row_which_changes_no_result():
    frame, keys = troubled(), KEYS | {"label": "kind", "models": ["convolutions"]}
    ends = frame.groupby("meter").tail(1).assign(power=np.nan, heat=np.nan, hour=pd.Timestamp("2024-01-07"))
    padded = pd.concat([frame.assign(kind=None), ends])
    pd.testing.assert_frame_equal(nightcast.classify(padded, **keys), nightcast.classify(frame, **keys))


def test_a_class_that_is_spelt_like_no_label_is_refused_until_the_config_decides():
    frame, keys = troubled().fillna({"kind": "NA"}), KEYS | {"label": "kind", "models": ["convolutions"]}
    with pytest.raises(nightcast.InputError, match=r"some have `NA`.*data\.missing"):
        nightcast.classify(frame, **keys)
    assert nightcast.classify(frame, **keys, missing=[])["given"].all()
    assert "none" in set(nightcast.classify(troubled().replace("noon", "none"), **keys)["label"])
    assert set(nightcast.classify(frame, **keys, missing="NA").query("not given")["label"]) == set(PEAKS)


def test_clusters_follow_the_shape_and_not_the_size_and_their_number_is_found():
    table = nightcast.cluster(meters(), **KEYS, models=["shapes"]).sort_values("meter")
    assert table["cluster"].tolist() == table["cluster"].tolist()[:3] * 4
    assert table["cluster"].nunique() == 3


def test_series_longer_than_the_sample_keeps_are_clustered_by_the_steps_that_it_keeps(monkeypatch):
    monkeypatch.setattr(reading, "MOST_HISTORY", 60)
    meter, hour = np.divmod(np.arange(8 * 240), 240)
    bump = np.exp(-(((hour - np.where(meter < 4, 195, 225)) / 4) ** 2))
    frame = pd.DataFrame({"meter": meter, "hour": pd.to_datetime(hour, unit="h"), "power": bump, "heat": bump})
    table = nightcast.cluster(frame, **KEYS, clusters=2, models=["shapes"]).sort_values("meter")
    assert (table["cluster"] == table["cluster"].iloc[0]).tolist() == [True] * 4 + [False] * 4


def test_series_that_differ_only_in_which_target_is_larger_are_told_apart():
    frame = meters(24, hours=30)
    frame[KEYS["targets"]] = np.random.default_rng(0).normal(size=(len(frame), 2))
    frame["heat"] += np.where(frame["meter"] < "m12", 5, -5)
    table = nightcast.cluster(frame, **KEYS, clusters=2, models=["shapes"]).sort_values("meter")
    assert (table["cluster"] == table["cluster"].iloc[0]).tolist() == [True] * 12 + [False] * 12


@pytest.mark.parametrize(
    ("labels", "keys", "remedy"),
    [
        (lambda frame: None, {}, "No series has a label.*Label a few"),
        (lambda frame: "same", {}, "Every label in `kind` is `same`.*one other class"),
        (lambda frame: frame["meter"], {}, "at least two series of each class"),
        (lambda frame: frame["hour"].dt.day, {}, "more than one label for meter=m0"),
        (lambda frame: frame["power"], {}, "over 500 classes"),
        (lambda frame: frame["kind"], {"label": "knid"}, "Did you mean `kind`.*`data.label`"),
        (lambda frame: frame["kind"], {"label": "meter"}, "has another role"),
        (lambda frame: frame["kind"], {"id": []}, "Set `data.id`"),
        (lambda frame: frame["kind"], {"settings": {"timesnet": {"widht": 3}}}, "Did you mean `width`"),
        (lambda frame: frame["kind"], {"settings": {"timesnet": {"width": 0}}}, "whole number of 1 or more"),
    ],
)
def test_classification_refuses_bad_input_with_the_remedy(labels, keys, remedy):
    with pytest.raises(nightcast.InputError, match=remedy):
        nightcast.classify(meters(6).assign(kind=labels), **KEYS | {"label": "kind"} | keys)


def test_clustering_refuses_more_clusters_than_series_or_shapes():
    with pytest.raises(nightcast.InputError, match=r"4 clusters are more than the 3 series.*Lower `clusters`"):
        nightcast.cluster(meters(3), **KEYS, clusters=4)
    alike = pd.concat([meters(1).assign(meter=name) for name in "abcd"])
    with pytest.raises(nightcast.InputError, match="Lower `clusters`"):
        nightcast.cluster(alike, **KEYS, clusters=2, models=["shapes"])
