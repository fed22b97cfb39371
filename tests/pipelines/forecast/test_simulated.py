"""Each mechanism of the simulator alone, on one fixed seed. benchmarks/simulated.py tries hundreds of draws."""

import numpy as np
import pytest

from benchmarks.simulator import MECHANISMS, draw, judge

SEED = 0
KEYS = {"models": ["smoothing", "theta"]}


@pytest.mark.parametrize("mechanisms", [[], *([name] for name in MECHANISMS)], ids="+".join)
def test_no_mechanism_makes_a_forecast_visibly_wrong(mechanisms):
    panel = draw(SEED, mechanisms)
    verdict = judge(panel, panel.forecast_mean(KEYS))
    assert not verdict.wrong, f"{panel}: {verdict.worst}"


def test_the_truth_passes_and_a_forecast_that_ignores_the_effect_or_is_missing_does_not():
    panel = draw(SEED, ["month_end"])
    truth = panel.mean[:, panel.history :]
    assert not judge(panel, truth).wrong
    assert judge(panel, truth / panel.factor[:, panel.history :]).wrong
    assert judge(panel, truth * np.nan).wrong
