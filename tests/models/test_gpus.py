import itertools

import pytest
import torch
from torch import nn

from nightcast.models.gpus import Captured, Slowed
from nightcast.models.networks.shape import Shape
from nightcast.models.networks.twinformer import TwinFormer
from nightcast.models.training import Recipe, fit

X = torch.linspace(-1, 1, 13)[:, None]


def fitted(room):
    """A line, on a device that has room for so many windows."""
    torch.manual_seed(0)
    model = nn.Linear(1, 1)

    def loss(model, batch):
        if len(batch[0]) > room:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return (model(batch[0]) - batch[0].exp()).square().mean()

    rounds = fit(model, loss, itertools.repeat((X,)), [(X,)], Recipe(20, 0.1))
    return [model.weight.item(), model.bias.item(), rounds[-1].training_loss, rounds[-1].validation_loss]


def test_a_batch_that_does_not_fit_is_taken_in_parts_and_teaches_the_same():
    with pytest.warns(Slowed, match="ran out of memory"):
        assert fitted(room=4) == pytest.approx(fitted(room=13), rel=1e-4)


def test_the_error_comes_out_when_not_even_one_window_fits():
    with pytest.warns(Slowed), pytest.raises(torch.OutOfMemoryError):
        fitted(room=0)


@pytest.mark.parametrize("reader", ["gru", "lstm"])
def test_twinformers_reader_is_kept_from_autocast(reader):
    network = TwinFormer(Shape(24, 4, 1), reader=reader)
    seen = []
    network.reader.register_forward_hook(
        lambda *call: seen.append((torch.is_autocast_enabled("cpu"), call[2][0].dtype))
    )
    with torch.autocast("cpu", torch.bfloat16):
        network(torch.randn(2, 24, 1))
    assert seen == [(False, torch.float32)]


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA")
class TestCapture:
    def sums_of(self, work):
        captured = Captured(work)
        return [captured([torch.full((3,), float(each), device="cuda")])[0].item() for each in range(1, 5)], captured

    def test_a_replay_reads_each_new_batch(self):
        sums, captured = self.sums_of(lambda batch: [batch[0].sum(), batch[0] * 2])
        assert sums == [3, 6, 9, 12]
        assert captured.graph

    def test_a_value_that_was_frozen_into_the_graph_is_noticed(self):
        calls = itertools.count()
        with pytest.warns(Slowed, match="its replay gave"):
            sums, captured = self.sums_of(lambda batch: [batch[0].sum(), batch[0] * next(calls)])
        assert sums == [3, 6, 9, 12]
        assert not captured.graph

    def test_work_that_waits_for_the_host_goes_on_uncaptured(self):
        with pytest.warns(Slowed, match="could not be captured"):
            sums, _ = self.sums_of(lambda batch: [batch[0].sum(), batch[0] * batch[0].max().item()])
        assert sums == [3, 6, 9, 12]
