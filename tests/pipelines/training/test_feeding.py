"""Batches that are made ahead. Pinning needs a GPU, and is not tested."""

import itertools
import threading
from functools import partial

import numpy as np
import pytest
import torch

from nightcast.pipelines.forecast.members.windows import random_windows
from nightcast.pipelines.training.feeding import JOBS_PER_THREAD, Feeder
from tests.clusters import wait_until
from tests.panels import stores
from tests.pipelines.forecast.test_windows import cutter_of


def test_only_a_gpu_is_fed_by_threads():
    assert Feeder.of("cpu") == Feeder(0, None)
    assert Feeder.of("cuda:1") == Feeder(torch.get_num_threads(), "cuda:1")


def test_threads_cut_the_same_windows_in_the_same_order():
    cutter = cutter_of(stores(), length=32)

    def first_batches(feeder):
        batches = random_windows(cutter, 2000, 1, np.random.default_rng(0), feeder)
        return list(itertools.islice(batches, 9))

    torch.testing.assert_close(first_batches(Feeder(3)), first_batches(Feeder()), rtol=0, atol=0)


def test_a_bounded_number_is_made_ahead_and_the_threads_end_with_the_training():
    made = []
    before = set(threading.enumerate())
    batches = Feeder(2).run(partial(made.append, number) for number in itertools.count())
    next(batches)
    wait_until(lambda: len(made) > 2 * JOBS_PER_THREAD)
    batches.close()
    assert len(made) == 2 * JOBS_PER_THREAD + 1
    assert set(threading.enumerate()) <= before


def test_an_error_in_a_thread_reaches_the_training():
    with pytest.raises(ZeroDivisionError):
        list(Feeder(2).run(iter([lambda: 1, lambda: 1 / 0])))
