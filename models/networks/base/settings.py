"""The numbers that decide the base's forecast beside its weights. A forecaster stores them all."""

from dataclasses import dataclass, field

MEMORY = "memory"  # the two that every built-in network takes among its own settings
ANALOGUES = "analogues"


@dataclass(frozen=True)
class Settings:
    """A new field's default must give the forecast that the base gave without it."""

    memory: int = 0  # steps of history that are summarised. With 0, only the context is read
    analogues: int = 0  # earlier cycles that each step attends to
    width: int = 48  # of the perceptron that corrects each step
    looks_ahead: bool = True  # whether a network inside is given the horizon's calendar and known covariates
    known_by_memory_alone: bool = False  # whether only the analogues and the perceptron read known covariates

    # Scaling
    scaling_cycles: int = 4  # of the short season. With analogues, they count as much as the context in its deviation
    least_scaling_cycle: int = 12  # steps
    farthest_remembered: float = 12  # that an older value may lie from the context, in deviations
    farthest_zero: float = 10
    remembered_unit: float = 0.7  # the memory's part in the unit of error, with analogues
    change_cycles: int = 5  # over which that part is taken
    least_change_steps: int = 48

    # The memory's profiles and levels, each over so many cycles of the short season. 0 is all
    profile_cycles: list[int] = field(default_factory=lambda: [1, 4, 14, 0])
    level_cycles: list[int] = field(default_factory=lambda: [1, 4, 16, 0])
    least_span: int = 4  # steps

    # Analogues
    least_folds: int = 4  # cycles of a season that the memory must hold for analogues to be taken from them
    most_compared: int = 16  # features of known covariates
    farthest_covariate: float = 4  # from the step's own, in mean deviations
    least_ratio_base: float = 0.1  # of the series' level
    growths: list[float] = field(default_factory=lambda: [-1.0, 1.5])  # the least and the most, as shares
    least_spread: float = 0.03  # of the window's unit of error
    slope_decay: float = 0.7  # at each step

    # The perceptron
    near_steps: int = 3  # on either side of a step, over which its covariates are also averaged
    pull: float = 0.3  # scales its outputs
    pace: float = 4  # the few weights that start from a usual value must move further than the learning rate takes them
