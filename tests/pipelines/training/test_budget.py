"""What training leaves to the stages after it."""

from types import SimpleNamespace

from nightcast.pipelines.training.budget import UNHURRIED, forecast_training_seconds

BUDGET = 900


def left_over(points, has_sums=False):
    run = SimpleNamespace(config=SimpleNamespace(time_budget=BUDGET), working=0)
    return BUDGET - forecast_training_seconds(run, points=points, cpus=1, has_sums=has_sums, promised=0)


def test_a_large_panel_has_time_for_all_the_members_that_may_be_published():
    assert left_over(2_000_000) - left_over(0) >= UNHURRIED * BUDGET


def test_sums_get_more_time_on_a_larger_panel():
    for_small, for_large = (left_over(points, has_sums=True) - left_over(points) for points in (100, 1_000_000))
    assert for_large > 2 * for_small
