"""The one training loop. It shares gradients whenever a torch process group exists."""

import copy
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import cast

import torch
from torch import Tensor, distributed, nn

from .gpus import Captured, Outputs, Room
from .workers import copy_from_first, is_shared, mean_over_workers, share_gradients, together

Batch = tuple[Tensor, ...]
Loss = Callable[[nn.Module, Batch], Tensor]

WARM_UP = 0.05  # share of training over which the learning rate rises
PROBE_STEPS = 3  # enough to learn the pace before the first round is planned


class Diverged(ArithmeticError):
    """The loss stopped being finite before any usable weights were reached."""


@dataclass(frozen=True)
class Recipe:
    """Training ends after `steps` or `seconds`, whichever comes first; the learning rate decays to that end."""

    steps: int
    learning_rate: float
    seconds: float = math.inf
    weight_decay: float = 0.01
    rounds: int = 10  # validations
    patience: int = 3  # rounds without a better validation loss
    averaging: float = 0.1  # share of the steps so far that the running mean of the weights spans; 0 for none
    bfloat16: bool = False  # on CPUs and GPUs that have it; older GPUs use float16 instead
    usual_inputs: float = math.inf  # a layer with more inputs learns more slowly in proportion
    steadiness: float = 0.999  # Adam's second beta
    may_keep_start: bool = False  # for a trained model, which would learn its rows by heart night after night
    capturable: bool = False  # whether the loss is fit to be `Captured` on a GPU


@dataclass(frozen=True)
class Round:
    step: int
    training_loss: float  # NaN at step 0
    validation_loss: float | None


@together()
def fit(
    model: nn.Module,
    loss: Loss,
    batches: Iterator[Batch],
    validation: Sequence[Batch],
    recipe: Recipe,
    on_round: Callable[[Round, nn.Module], None] | None = None,
) -> list[Round]:
    """Train `model` in place, leaving it with the weights that validated best (or the last, with no validation)."""
    stepper = Stepper(model, loss, batches, recipe)
    rounds: list[Round] = []
    best = None
    best_loss = math.inf
    stale = 0
    for number in range(0 if recipe.may_keep_start and validation else 1, recipe.rounds + 1):
        training_loss = stepper.advance_to(number / recipe.rounds) if number else math.nan
        if training_loss is None:
            continue
        if number and not math.isfinite(training_loss):
            break
        validation_loss = evaluate(stepper.average, loss, validation) if validation else None
        rounds.append(Round(stepper.step, training_loss, validation_loss))
        if validation_loss is None or validation_loss < best_loss:
            best = copy.deepcopy(stepper.average.state_dict())
            stale = 0
            best_loss = math.inf if validation_loss is None else validation_loss
        else:
            stale += 1
        if on_round:
            on_round(rounds[-1], stepper.average)
        if stale >= recipe.patience:
            break
    if best is None or not rounds[-1].step or not all(weights.isfinite().all() for weights in best.values()):
        raise Diverged(f"the loss was not finite after {stepper.step} steps; try a lower learning_rate")
    model.load_state_dict(best)
    model.eval()
    return rounds


@torch.no_grad()
def evaluate(model: nn.Module, loss: Loss, batches: Sequence[Batch]) -> float:
    """The mean loss per window. Every worker is given all the batches and computes its share."""
    device = next(model.parameters()).device
    rank, workers = (distributed.get_rank(), distributed.get_world_size()) if is_shared() else (0, 1)
    model.eval()
    own = batches[rank::workers]
    counts = [len(batch[0]) for batch in batches]
    room = Room()

    def summed() -> Tensor:
        parts = (part for batch in own for part in _in_parts(_moved(batch, device), room))
        return sum((loss(model, part) * len(part[0]) for part in parts), torch.zeros((), device=device))

    return workers * mean_over_workers(room.attempt(summed, max(counts))) / sum(counts)


@dataclass(frozen=True)
class Gradients:
    """A batch's loss, and then the gradient of each parameter. If the batch does not fit, its parts' are added up."""

    model: nn.Module
    parameters: list[Tensor]
    loss: Loss
    precision: torch.dtype | None
    scaler: torch.GradScaler
    room: Room

    def __call__(self, batch: Sequence[Tensor]) -> Outputs:
        for each in self.parameters:
            each.grad = None
        values = []
        for part in _in_parts(tuple(batch), self.room):
            with torch.autocast(self.parameters[0].device.type, self.precision, enabled=self.precision is not None):
                value = self.loss(self.model, part) * (len(part[0]) / len(batch[0]))
            self.scaler.scale(value).backward()
            values.append(value.detach())
        return [sum(values[1:], values[0]), *(each.grad for each in self.parameters)]


class Stepper:
    """Takes optimiser steps. The clock is read between stretches of steps, never inside one."""

    def __init__(self, model: nn.Module, loss: Loss, batches: Iterator[Batch], recipe: Recipe) -> None:
        began = time.monotonic()
        self.batches = chain([next(batches)], batches)
        loading = mean_over_workers(time.monotonic() - began)  # which would otherwise pass for the pace of the steps
        self.recipe = replace(recipe, seconds=max(recipe.seconds - loading, recipe.seconds / 2))
        self.parameters = _learning(model)
        self.device = self.parameters[0].device
        self.model = model
        copy_from_first([*model.parameters(), *model.buffers()])
        # Moving the copy lays a recurrent layer's weights out again as cuDNN needs them.
        self.average = copy.deepcopy(model).to(self.device) if recipe.averaging else model
        self.averaged = _learning(self.average)
        self.buffers = list(model.buffers())
        self.optimiser = _optimiser(self.parameters, recipe)
        precision = _agreed(_precision(self.device, recipe))
        self.scaler = torch.GradScaler(self.device.type, enabled=precision == torch.float16)
        self.room = Room()
        gradients = Gradients(model, self.parameters, loss, precision, self.scaler, self.room)
        # The rest of a step is a few large operations. Uncaptured, it may change its rate and talk to other workers.
        self.gradients = Captured(gradients) if recipe.capturable and self.device.type == "cuda" else gradients
        self.step = 0
        self.progress = 0.0
        self.started = time.monotonic()

    def advance_to(self, goal: float) -> float | None:
        """Train until `goal` (0 to 1) of the recipe is spent. Returns the mean loss, or None if it already was."""
        self.model.train()
        first, total = self.step, torch.zeros((), device=self.device)
        while self.progress < goal - 1e-9:
            began = self.progress
            pace = began / self.step if self.step else 1 / self.recipe.steps
            # A stretch is at most as long as all before it, so a wrong early pace costs little.
            count = max(1, min(round((goal - began) / pace), max(self.step, PROBE_STEPS)))
            for done in range(count):
                total += self.take_step(began + (done + 0.5) * pace)
            float(total)  # waits for a GPU, which may be many steps behind
            elapsed = mean_over_workers(time.monotonic() - self.started)
            spent = elapsed / self.recipe.seconds if self.recipe.seconds > 0 else 1.0
            self.progress = max(self.step / self.recipe.steps, spent)
        copy_from_first(self.buffers)
        for kept, current in zip(self.average.buffers(), self.buffers, strict=True):
            kept.copy_(current)
        return mean_over_workers(total / (self.step - first)) if self.step > first else None

    def take_step(self, progress: float) -> Tensor:
        """Returns its loss, which the next step may overwrite."""
        shape = min(progress / WARM_UP, 0.5 + 0.5 * math.cos(math.pi * min(progress, 1)))
        for group in self.optimiser.param_groups:
            group["lr"] = self.recipe.learning_rate * shape * group["pace"]
        batch = _moved(next(self.batches), self.device)
        value, *gradients = self.room.attempt(lambda: self.gradients(batch), len(batch[0]))
        for each, gradient in zip(self.parameters, gradients, strict=True):
            each.grad = gradient
        share_gradients(self.parameters)
        self.scaler.unscale_(self.optimiser)
        nn.utils.clip_grad_norm_(self.parameters, 1.0, foreach=True)
        self.scaler.step(self.optimiser)
        self.scaler.update()
        self.step += 1
        if self.recipe.averaging:
            with torch.no_grad():
                torch._foreach_lerp_(self.averaged, self.parameters, 1 / (1 + self.recipe.averaging * (self.step - 1)))
        return cast(Tensor, value)


def _learning(model: nn.Module) -> list[Tensor]:
    return [each for each in model.parameters() if each.requires_grad]


def _optimiser(parameters: list[Tensor], recipe: Recipe) -> torch.optim.Optimizer:
    """Adam moves every weight about as far, so a layer's output moves by as many times that as it has inputs.

    At one learning rate for all, a layer that reads a long context would be thrown about while the others crawl.
    """
    by_pace: dict[float, list[Tensor]] = {}
    for parameter in parameters:
        inputs = parameter.shape[1] if parameter.ndim == 2 else 1
        by_pace.setdefault(min(1.0, recipe.usual_inputs / max(inputs, 1)), []).append(parameter)
    groups = [{"params": each, "pace": pace} for pace, each in by_pace.items()]
    return torch.optim.AdamW(groups, betas=(0.9, recipe.steadiness), weight_decay=recipe.weight_decay, fused=True)


def _precision(device: torch.device, recipe: Recipe) -> torch.dtype | None:
    if not recipe.bfloat16:
        return None
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    return torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else None


def _agreed(own: torch.dtype | None) -> torch.dtype | None:
    """A precision that every worker has. Only float16 scales its loss, so gradients of two kinds cannot be averaged."""
    if mean_over_workers(own is None) > 0:
        return None
    return torch.float16 if mean_over_workers(own == torch.float16) > 0 else torch.bfloat16


def _in_parts(batch: Batch, room: Room) -> list[Batch]:
    if len(batch[0]) <= room.windows:
        return [batch]
    return [tuple(each[part] for each in batch) for part in room.parts(len(batch[0]))]


def _moved(batch: Batch, device: torch.device) -> Batch:
    return tuple(part.to(device, non_blocking=True) for part in batch)
