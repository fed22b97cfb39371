import itertools
import math
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from nightcast.models import training
from nightcast.models.training import Diverged, Recipe, evaluate, fit

X = torch.linspace(-1, 1, 16)[:, None]


def line():
    model = nn.Linear(1, 1, bias=False)
    nn.init.zeros_(model.weight)
    return model


def loss(model, batch):
    return (model(batch[0]) - batch[1]).square().mean()


def slope(value):
    return X, value * X


@pytest.mark.parametrize("averaging", [0, 0.1])
@pytest.mark.parametrize("bfloat16", [False, True])
def test_the_model_is_fitted_in_place_and_left_ready_to_predict(averaging, bfloat16):
    model, recipe = line(), Recipe(200, 0.1, weight_decay=0, patience=10, averaging=averaging, bfloat16=bfloat16)
    fit(model, loss, itertools.repeat(slope(2)), [slope(2)], recipe)
    assert model.weight.item() == pytest.approx(2, abs=0.02)
    assert not model.training


@pytest.mark.parametrize("steps", [1, 7, 10, 53])
def test_exactly_the_recipes_steps_are_taken_and_every_round_is_reported(steps):
    batches, reported = iter([slope(2)] * 60), []
    rounds = fit(line(), loss, batches, [], Recipe(steps, 0.01), lambda round, _: reported.append(round))
    assert rounds[-1].step == steps == 60 - len(list(batches))
    assert reported == rounds
    assert len(rounds) == min(steps, 10)


def test_training_stops_when_validation_worsens_and_keeps_the_best_weights():
    model = line()
    rounds = fit(model, loss, itertools.repeat(slope(5)), [slope(0.7)], Recipe(200, 0.02, patience=2))
    losses = [round.validation_loss for round in rounds]
    assert 0 < losses.index(min(losses)) == len(rounds) - 3
    assert evaluate(model, loss, [slope(0.7)]) == min(losses)


@pytest.mark.parametrize(("taught", "kept"), [(5, 1), (0.7, 0.7)])
def test_a_trained_model_keeps_its_weights_unless_more_training_improves_them(taught, kept):
    model = line()
    nn.init.ones_(model.weight)
    recipe = Recipe(200, 0.02, weight_decay=0, may_keep_start=True)
    fit(model, loss, itertools.repeat(slope(taught)), [slope(0.7)], recipe)
    assert model.weight.item() == pytest.approx(kept, abs=0.02)


def test_a_perfect_validation_loss_is_not_forgotten():
    model = line()
    batches = itertools.chain([slope(0)] * 10, itertools.repeat(slope(5)))
    fit(model, loss, batches, [slope(0)], Recipe(100, 0.1))
    assert model.weight.item() == 0


@pytest.mark.parametrize(("seconds", "steps"), [(100, 100), (0, training.PROBE_STEPS), (-5, training.PROBE_STEPS)])
def test_training_ends_when_its_seconds_are_spent(monkeypatch, seconds, steps):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(training, "time", clock)

    def one_second_each():
        while True:
            clock.now += 1
            yield slope(2)

    assert fit(line(), loss, one_second_each(), [], Recipe(10_000, 0.01, seconds=seconds))[-1].step == steps


def test_a_loss_that_is_never_finite_names_the_remedy():
    with pytest.raises(Diverged, match="lower learning_rate"):
        fit(line(), loss, itertools.repeat(slope(math.nan)), [slope(2)], Recipe(20, 0.1))


def test_a_late_divergence_leaves_the_last_usable_weights():
    model = line()
    batches = itertools.chain([slope(2)] * 25, itertools.repeat(slope(math.nan)))
    rounds = fit(model, loss, batches, [slope(2)], Recipe(100, 0.02))
    assert rounds[-1].step == 20
    assert evaluate(model, loss, [slope(2)]) == rounds[-1].validation_loss


def test_evaluation_weights_each_batch_by_its_windows():
    batches = [(torch.zeros(3, 1), torch.ones(3, 1)), (torch.zeros(1, 1), torch.full((1, 1), 3.0))]
    assert evaluate(line(), loss, batches) == pytest.approx((3 * 1 + 9) / 4)
