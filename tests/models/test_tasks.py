"""The arithmetic of the four tasks, against known answers and scikit-learn."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.metrics import average_precision_score

from nightcast.models.spectrum import data_periods
from nightcast.models.tasks.clustering import shape_of
from nightcast.models.tasks.convolutions import draw_kernels, features, fit_ridge
from nightcast.models.tasks.faults import FAULT_KINDS, average_precision, with_fault
from nightcast.models.tasks.interpolation import interpolate
from nightcast.models.tasks.masks import gap_patterns, like_gaps, stripes
from nightcast.models.tasks.neighbours import distances
from nightcast.models.tasks.series import long_gaps, runs, standardised, stitched, window


@pytest.fixture
def random():
    return np.random.default_rng(0)


def wave(length, period):
    return np.sin(2 * np.pi * np.arange(length) / period)[:, None]


def test_periods_come_strongest_first_and_noise_or_wandering_has_none(random):
    series = [2 * wave(n, 24) + wave(n, 168) + random.normal(size=(n, 1)) for n in (900, 1000, 1100)]
    assert [period for period, _ in data_periods(series, seasons=[168])] == [24, 168]
    noise = random.normal(size=(20, 300, 1))
    assert data_periods(noise) == data_periods(noise.cumsum(1)) == data_periods(0 * noise) == []


def test_windows_are_stitched_back_into_their_series(random):
    series = [random.normal(size=(length, 2)).astype("f4") for length in (0, 3, 8, 21)]
    for found, given in zip(stitched(lambda same: same, series, 8, 3, gaps_only=False), series, strict=True):
        np.testing.assert_allclose(found, given, rtol=1e-6)


def test_interpolation_follows_the_season_across_a_long_gap():
    truth = wave(240, 24) + np.linspace(0, 1, 240)[:, None]
    given = truth.copy()
    given[100:130] = given[5] = np.nan
    np.testing.assert_allclose(interpolate(given, 24), truth, atol=0.15)
    assert np.flatnonzero(long_gaps(given, 30)).tolist() == list(range(100, 130))


def test_training_masks_have_the_shape_of_the_datas_gaps(random):
    values = np.zeros((2000, 2))
    values[np.arange(2000) % 200 < 12, 1] = np.nan
    masks = like_gaps(gap_patterns([values], 48, random), 200, random)
    starts, stops = runs(np.pad(masks[..., 1], ((0, 0), (0, 1))).ravel())
    assert np.bincount(stops - starts)[2:].argmax() + 2 == 12
    assert masks[..., 1].sum() > 3 * masks[..., 0].sum()
    assert (stripes(50).sum(0) == 1).all()


@pytest.mark.parametrize("kind", FAULT_KINDS)
def test_a_made_up_fault_changes_only_its_steps_and_is_found(kind, random):
    healthy = standardised(wave(600, 24) + random.normal(0, 0.02, (600, 1)))
    values, faulty = with_fault(healthy, kind, random)
    assert (values == healthy)[~faulty].all()
    scores = distances(values)[:, 0].round(1)
    assert average_precision(scores, faulty) == pytest.approx(average_precision_score(faulty, scores))
    assert average_precision(scores, faulty) > 3 * faulty.mean()


def test_padding_does_not_change_a_series_features(random):
    values, drawn = random.normal(size=(20, 2)), draw_kernels(40, 2, 64, random)
    np.testing.assert_allclose(*(features(window(values, 0, n)[None], drawn) for n in (20, 40)), atol=1e-4)


def test_left_out_logits_are_those_of_a_ridge_fitted_without_the_series(random):
    labels = np.arange(12) % 2
    given = random.normal(size=(12, 20)) + labels[:, None]
    scaled, logits = (given - given.mean(0)) / (given.std(0) + 1e-3), fit_ridge(given, labels, 2)[1]

    def refitted(penalty):
        return [
            Ridge(penalty).fit(np.delete(scaled, i, 0), np.delete(labels, i)).predict(scaled[[i]])[0] for i in range(12)
        ]

    assert max(np.corrcoef(refitted(each), logits[:, 1])[0, 1] for each in 20 * np.logspace(-3, 1, 9)) > 1 - 1e-9


def test_series_that_start_at_different_times_have_the_same_seasonal_shape():
    np.testing.assert_allclose(*(shape_of(wave(200, 24)[start:], 8, 24, start) for start in (0, 7)), atol=1e-9)
