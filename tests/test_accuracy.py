"""Each member alone, for a fixed number of steps, on series whose future has a known distribution."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

import nightcast
from nightcast.models.registry import DEFAULTS
from tests.panels import END, keys_for

SERIES = 24
DAYS = 180
HORIZON = 7
MEMORY = 0.8
LEVELS = {"q10": 0.1, "q50": 0.5, "q90": 0.9}

# By member: its steps, and the most quantile loss that it may have over that of the true quantiles. Bounds lie about
# 0.04 above the worst of three seeds, or 0.02 where nothing is random. After one step the networks have 1.35 or more.
EXPECTED = {
    "analogues": (100, 1.22),
    "mlp": (100, 1.22),
    "linear": (100, 1.3),
    "twins": (100, 1.24),
    "twinformer": (100, 1.22),
    "timesnet": (100, 1.26),
    "trees": (40, 1.11),
    "smoothing": (0, 1.21),
    "theta": (0, 1.2),
    "seasonal_naive": (0, 1.57),
}


@pytest.fixture(scope="module")
def panel():
    """The history, and the mean and deviation of its future (series × step).

    Each series has its own size and weekly pattern, and strays from them by an AR(1) process. So a member must find
    the pattern, start from the newest value, and let that fade.
    """
    random = np.random.default_rng(0)
    size = random.uniform(1, 20, (SERIES, 1))
    week = random.normal(0, 2, (SERIES, 7))
    usual = 40 + week[:, np.arange(DAYS + HORIZON) % 7]
    strayed = lfilter([1], [1, -MEMORY], random.normal(size=(SERIES, DAYS)))
    history = pd.DataFrame(
        {
            "store": np.arange(SERIES).repeat(DAYS),
            "day": np.tile(pd.date_range(end=END, periods=DAYS), SERIES),
            "y": (size * (usual[:, :DAYS] + strayed)).ravel(),
        }
    )
    fading = MEMORY ** np.arange(1, HORIZON + 1)
    mean = size * (usual[:, DAYS:] + strayed[:, -1:] * fading)
    deviation = size * np.sqrt((1 - fading**2) / (1 - MEMORY**2))
    return history, mean, deviation


def expected_loss(score, level):
    """The pinball loss of forecasting `score` for a standard normal value. No luck of one future enters it."""
    return norm.pdf(score) + score * (norm.cdf(score) - level)


@pytest.mark.parametrize("name", DEFAULTS)
def test_a_member_comes_close_to_the_true_quantiles(panel, name):
    history, mean, deviation = panel
    steps, most = EXPECTED[name]
    keys = keys_for(models=[name], steps=steps)
    del keys["data"]
    forecast = nightcast.forecast(history, id="store", time="day", targets=["y"], **keys)
    assert set(forecast["model"]) == {name}

    loss = least = 0
    for column, level in LEVELS.items():
        quantile = forecast.pivot(index="store", columns="step", values=column).to_numpy()
        loss += expected_loss((quantile - mean) / deviation, level).mean()
        least += expected_loss(norm.ppf(level), level)
    assert loss / least < most
