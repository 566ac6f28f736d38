"""Differences of what policies earn on common noise, each as V-hat plus its residuals. A path whose
decision jumps then changes little, as both decisions were worth the same."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._decision.rule import Rule
from .._model.model import Model
from .._policies.evaluation import Estimate
from .._runtime.processes import ALONE
from .._runtime.tensors import stream
from .._simulation.estimation import mean_and_stderr
from .._simulation.noise import NoiseSpace
from .._solver.evaluation.course import Course, discounted

_DECISIONS, _FEWEST_PATHS, _MOST_PATHS = 2**15, 128, 2048
_PRECISION, _MOST_ROUNDS = 0.005, 6
_KINKED = 0.1  # the share by which the slopes on the two sides differ


class Side(NamedTuple):
    """A shift, and what is then followed from where."""

    shift: float
    model: Model
    rules: list[Rule]
    x0: Tensor
    noise: NoiseSpace


def slope(sides: list[Side], centre: Side, hopeless: float = math.inf) -> Estimate:
    """More paths are added until it is precise, unless its relative error is `hopeless`."""
    first, second = sides if len(sides) == 2 else (sides[0], centre)
    slopes = []
    for turn in range(_MOST_ROUNDS):
        apart = _earned(second, centre, turn) - _earned(first, centre, turn)
        slopes.append(apart / (second.shift - first.shift))
        value, stderr = mean_and_stderr(torch.cat(slopes))
        if not _PRECISION * abs(value) < stderr < hopeless * abs(value):
            break
    return Estimate(value, stderr)


def is_kinked(sides: list[Side], centre: Side) -> bool:
    """Whether the slopes on the two sides clearly differ, as where the policy aims at a kink that
    the parameter moves."""
    if len(sides) < 2:
        return False
    low, high, middle = (_earned(side, centre, 0) for side in (*sides, centre))
    bend, stderr = mean_and_stderr(high + low - 2 * middle)
    rounding = 1e3 * torch.finfo(centre.model.dtype).eps * float(middle.abs().mean())
    return abs(bend) > _KINKED / 2 * abs(float((high - low).mean())) + 4 * stderr + rounding


def _earned(side: Side, centre: Side, turn: int) -> Tensor:
    _, model, rules, x0, noise = side
    paths = min(_MOST_PATHS, max(_FEWEST_PATHS, _DECISIONS // centre.model.steps))
    course = Course(
        *(model, range(model.steps), lambda _, x: model.terminal(x), paths, noise, ALONE),
        partial(stream, model.device, "sensitivities", turn),
        x0,
    )
    residuals = course.run(rules).residuals[:, 0]
    return course.first_values(rules) + discounted(residuals, model.discount)
