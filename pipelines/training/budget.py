"""How `time_budget` is spent, for every task.

Reading comes first and takes what it takes. Training gets what is left, less a reserve for the stages after it. Its
models take turns by their shares, each first without the held-out rows and then with them. What remains after training
limits which members may forecast.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..cluster.workers import WorkerPlan
from ..core.config import Config
from ..core.run import Run

# The run's stages
LEAST_TRAINING = 0.2  # share of the budget, however long the other stages take
CLOSING_SECONDS = 8  # that a forecast's tracking and publishing take on any panel
EFFECTS_SHARE = 0.15  # of the budget may the search for effects take, or
LEAST_EFFECTS_SECONDS = 8
BACKTEST_SHARE = 0.045  # of the budget
LEAST_BACKTEST_SECONDS = 20  # a backtest that takes no longer is never cut short, unless that is over
MOST_BACKTEST_SHARE = 0.3  # of the budget beyond
SHORTEST_NIGHT = 30  # seconds, which go on starting workers and on stages that cannot be cut
SUMS_SECONDS = 10  # for totals and sums over steps, and their backtest; or
SUMS_SHARE = 0.055  # of the budget, if that is more
SUMS_SLOWDOWN = 2.5  # of the forecast, with its share of the backtest, which then forecasts a second time
FORECAST_SECONDS = (6e-6, 1e-4)  # of one CPU, to forecast and write one step of one target: with few members, and all
TASK_CLOSING_SECONDS = 25  # that another task's blending, tracking and publishing take on any panel
BASE_IN_SEARCH = 0.15  # share of a search's budget for the base that its networks start from
FULL_BACKTEST = 240  # seconds of budget; a shorter one gets a backtest that is smaller in proportion
IN_PROCESS_FORECAST = 0.9  # share of the budget that training gets without Ray
IN_PROCESS_TASK = 0.7

# The models' turns in training
REFRESH = 0.25  # share of the time spent with the held-out rows included
TRIALS = 0.4  # share of the followers' time in which each shows whether it gains on its leader
LEAST_GAIN = 0.002  # a smaller one is often luck
NEAR_BEST_GAIN = 0.5
LEAST_TURN_SECONDS = 0.5
TIME_FOR_ALL = 200  # the budget's seconds times the CPUs. With less, the slow learners are optional
LEAST_FOLD = 0.6  # of the time that the first fold took, for a further one to be worth starting
OPTIONAL_SECONDS = 6  # that must be left over for each optional learner
WARM_EFFORT = 0.3  # of the steps, the learning rate and the time, for a learner that starts from the champion's weights
LAG_PENALTY = 20  # a learner 10% behind the best will get little weight, and so keeps a seventh of its share
LEAST_PROMISE = 0.05  # of its share, however far behind it is

# A pretrained model, as shares of the time that is left once it is loaded
PRETRAINED_FORECAST = 0.3
PRETRAINED_BACKTEST = 0.15
WITHOUT_TRAINING = 1.7  # times as much, if no member needs training

# The members that forecast
MEMBERS_SHARE = 0.7  # of the time after training; the backtest, the tables and their checks take the rest
LEAST_MEMBERS_SHARE = 0.25  # of the budget
FREE_SECONDS = 5.0  # of one CPU. Members that take no longer together are not asked to earn their time
PRICE = 0.02  # share of the loss that a night twice as long must save
UNHURRIED = 1 / 8  # of the budget: a shorter night counts as this long, as its user has time to spare
START_SECONDS = 10.0  # of one CPU, as are the next two
VALUE_SECONDS = 3e-7  # to read a value
POINT_SECONDS = 7e-7  # to write and verify one step of one target


def time_left(run: Run[Config]) -> float:
    return run.config.time_budget - run.working


def effects_seconds(config: Config) -> float:
    return max(EFFECTS_SHARE * config.time_budget, LEAST_EFFECTS_SECONDS)


def forecast_training_seconds(run: Run[Config], *, points: int, cpus: float, has_sums: bool, promised: float) -> float:
    """For a night that will then forecast so many `points`, each one step of one target.

    Some seconds may be `promised` to a pretrained model.
    """
    reserve = CLOSING_SECONDS + BACKTEST_SHARE * run.config.time_budget + promised
    with_few, with_all = (points * seconds for seconds in FORECAST_SECONDS)
    forecasting = max(with_few, min(with_all, UNHURRIED * run.config.time_budget)) / cpus
    if has_sums:
        forecasting = SUMS_SLOWDOWN * forecasting + max(SUMS_SECONDS, SUMS_SHARE * run.config.time_budget)
    return _training_seconds(run, reserve + forecasting)


def task_training_seconds(run: Run[Config], *, applying: float) -> float:
    """For another task, whose model will then take so many seconds `applying` to all series."""
    closing = max(TASK_CLOSING_SECONDS, 2 * run.working)  # on a busy machine, what was slow so far will be slow again
    return _training_seconds(run, closing + applying)


def _training_seconds(run: Run[Config], reserve: float) -> float:
    return max(time_left(run) - reserve, LEAST_TRAINING * run.config.time_budget)


def pretrained_seconds(left: float, has_training: bool) -> tuple[float, float]:
    """For tonight's forecast, and for the backtest."""
    left = max(left, 0) * (1 if has_training else WITHOUT_TRAINING)
    return PRETRAINED_FORECAST * left, PRETRAINED_BACKTEST * left


def backtest_size(config: Config) -> float:
    """As a share of a whole backtest."""
    return min(config.time_budget / FULL_BACKTEST, 1)


def backtest_seconds(run: Run[Config], promised: float) -> float:
    """How long the backtest may take, now that training is over."""
    left = time_left(run) - promised - CLOSING_SECONDS
    least = min(LEAST_BACKTEST_SECONDS, MOST_BACKTEST_SHARE * (run.config.time_budget - SHORTEST_NIGHT))
    return max(left, BACKTEST_SHARE * run.config.time_budget, least)


def is_too_short_for_all(config: Config, plan: WorkerPlan) -> bool:
    cpu_seconds = plan.workers * plan.cpus_per_worker * config.time_budget
    return not plan.use_gpu and cpu_seconds < TIME_FOR_ALL


def turn_seconds(seconds: float, share: float, waiting: Iterable[float]) -> float:
    """A model's part of the `seconds` that are left, where others are still `waiting` with their shares."""
    return max(part_of(seconds, share, sum(waiting)), LEAST_TURN_SECONDS) if share else 0


def part_of(seconds: float, share: float, others: float) -> float:
    return seconds * share / (share + others) if share else 0


def gaining(gains: dict[str, float]) -> list[str]:
    """The followers that deserve more time, from each one's gain on its leader."""
    least = max(LEAST_GAIN, NEAR_BEST_GAIN * max(gains.values(), default=0))
    return [key for key, gain in gains.items() if gain >= least]


def refresh_share(share: float, *, loss: float, best_loss: float) -> float:
    """A model's share once its validation loss is known."""
    tiny = 1e-9  # both losses may be zero
    behind = (loss + tiny) / (best_loss + tiny) - 1 if loss > best_loss else 0
    return share * (math.exp(-LAG_PENALTY * behind) + LEAST_PROMISE)


def affordable_optionals(seconds: float) -> int:
    return max(0, int(seconds / OPTIONAL_SECONDS))


def members_seconds(run: Run[Config], promised: float = 0.0) -> float:
    """How long the members may take to forecast.

    A panel too large for its budget overruns it anyway, and a poor forecast would not mend that. So they always get
    as long as reading took.
    """
    least = max(LEAST_MEMBERS_SHARE * run.config.time_budget, run.seconds.get("ingest", 0))
    return max(MEMBERS_SHARE * (time_left(run) - promised), least)


@dataclass(frozen=True)
class Bill:
    """What a night that only predicts takes, in seconds of one worker."""

    without_members: float
    by_member: dict[str, float]
    unhurried: float

    @classmethod
    def of(cls, by_member: dict[str, float], *, values_read: int, points_written: int, time_budget: float) -> "Bill":
        seconds = START_SECONDS + values_read * VALUE_SECONDS + points_written * POINT_SECONDS
        return cls(seconds, by_member, UNHURRIED * time_budget)

    def members(self, names: Iterable[str]) -> float:
        return sum(self.by_member[name] for name in names)

    def surcharge(self, names: Iterable[str]) -> float:
        """The price of their time, as a factor on the loss."""
        night = max(self.without_members + self.members(names), self.unhurried)
        return 1 + PRICE * math.log2(night / max(self.without_members, self.unhurried))
