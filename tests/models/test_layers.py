import math

import pytest
import torch

from nightcast.models.networks.layers import Dropout, pad_oldest, sinusoids


@pytest.mark.parametrize("rate", [0.1, 0.5])
def test_dropout_zeroes_its_share_and_keeps_the_mean(rate):
    torch.manual_seed(0)
    values = torch.ones(100_003)
    dropped = Dropout(rate)(values)
    assert dropped.unique().tolist() == pytest.approx([0, 1 / (1 - rate)])
    for draw in range(4):
        assert float((dropped[draw::4] == 0).float().mean()) == pytest.approx(rate, abs=0.01)
    assert torch.equal(Dropout(rate).eval()(values), values)


def test_padding_repeats_the_oldest_step():
    assert pad_oldest(torch.tensor([[[1], [2], [3]]]), 5).flatten().tolist() == [1, 1, 1, 2, 3]


def test_sinusoids_follow_the_transformers_formula():
    expected = [
        [wave(step / 10_000 ** (2 * i / 6)) for i in range(3) for wave in (math.sin, math.cos)] for step in range(9)
    ]
    torch.testing.assert_close(sinusoids(9, 6), torch.tensor(expected))
