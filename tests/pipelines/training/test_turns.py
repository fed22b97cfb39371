"""How the trainer shares its time among a leader and its followers, on a clock that only they advance."""

import pytest

from nightcast.pipelines.training import fitting
from nightcast.pipelines.training.fitting import Course, Trainer
from nightcast.pipelines.training.worker import Worker


@pytest.fixture
def turns_of(monkeypatch):
    """From each model's loss, its turns in their order: the model, the seconds, and whether it was the refresh."""
    turns = []
    monkeypatch.setattr(fitting.time, "monotonic", lambda: sum(seconds for _, seconds, _ in turns))

    def course(name, loss):
        def learn(_, seconds, on_round):
            turns.append((name, seconds, False))
            return {"weights": 1}, [(10, loss, loss)]

        def refresh(_, seconds, on_round):
            turns.append((name, seconds, True))
            return {"weights": 2}

        return Course(name, 1.0, learn, refresh, follows=None if name == "leader" else "leader")

    def train(**losses):
        trainer = Trainer(Worker([]), {}, 100, lambda _: None)
        trainer.learn_then_refresh({name: course(name, loss) for name, loss in losses.items()})
        return turns, trainer.results

    return train


def test_after_equal_trials_the_time_goes_to_the_follower_that_gains_most(turns_of):
    turns, results = turns_of(idle=1.01, slow=0.98, quick=0.7, leader=1.0)
    learning = [(name, seconds) for name, seconds, is_final in turns if not is_final]
    assert [name for name, _ in learning] == ["leader", "idle", "slow", "quick", "quick"]
    assert learning[1][1] == pytest.approx(learning[3][1])
    assert learning[4][1] > 3 * learning[3][1]
    assert [step for step, _, _ in results["quick"].curve] == [10, 20]
    assert sum(seconds for _, seconds, _ in turns) <= 101


def test_a_follower_that_gains_nothing_only_follows_its_leaders_refresh(turns_of):
    turns, results = turns_of(idle=1.01, leader=1.0)
    assert [(name, is_final) for name, _, is_final in turns] == [
        ("leader", False),
        ("idle", False),
        ("leader", True),
        ("idle", True),
    ]
    assert turns[-1][1] == 0
    assert results["idle"].final
