"""The sentences that the console and the report share."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import nightcast
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.in_process import fit_frame
from nightcast.pipelines.forecast.outputs.digest import against_baseline
from tests.panels import config_for, stores


def said_of(frame):
    return against_baseline(fit_frame(frame, config_for(models=["theta"])).forecaster)


def test_the_error_is_told_in_percent_beside_mase():
    assert len(re.findall(r"off by \d\.\d% \(MASE \d\.\d{3}\)", said_of(stores()))) == 2


def test_values_that_are_all_zero_have_an_error_in_their_own_units():
    assert "was off by 0 on average." in said_of(stores().assign(y=0.0))


def test_a_forecaster_of_the_first_release_is_described_without_a_percentage():
    (folder,) = (Path(__file__).parents[2] / "formats/1/forecasts/runs").glob("*/model")
    assert re.search(r"off by [\d.]+ on average \(MASE \d", against_baseline(TrainedForecaster.load(folder)))


@pytest.mark.parametrize(("days", "is_noted"), [([50], False), ([20, 57, 104], True)])
def test_spikes_get_a_note_only_if_they_are_many(days, is_noted):
    frame = stores()
    frame.loc[np.isin(frame.index % 120, days), "y"] *= 30
    with warnings.catch_warnings(record=True, action="always") as caught:
        series = nightcast.forecast(
            frame, id="store", time="day", targets="y", horizon=7, models=["theta"], table="series"
        )
    assert series["spikes"].min() > 0
    assert any("spikes" in str(each.message) for each in caught) == is_noted
