"""The one exact recursion. A grid and a table differ only in how they take a mean and decide."""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from .._model.checked import CheckedProblem

Stage = TypeVar("Stage")


def backward(
    model: CheckedProblem,
    values: Tensor,
    ahead: Callable[[int, Tensor], tuple[Tensor, Tensor]],
    decide: Callable[[int, Tensor], tuple[Stage, Tensor]],
) -> list[Stage]:
    """From the `values` at the horizon to the stages of all steps, earliest first.

    For each post-decision state of step `k`, `ahead` gives the means of the step's own reward and
    of the next values. From Q less the running reward, `decide` gives a stage and its values.
    """
    stages = []
    for k in reversed(range(model.steps)):
        earned, mean = ahead(k, values)
        stage, values = decide(k, earned + model.discount * mean)
        stages.append(stage)
    return stages[::-1]
