"""The best of some random policies, which act at random times and aim anywhere in a box.

It shows how large and how frequent a useful impulse is before anything has been learnt.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.model import Model
from .._runtime.tensors import normal, stream, uniform
from .paths import Action, compliant, walk
from .simple import towards

_RATES = (0.04, 0.15, 0.5, 1)
_PATHS = 16  # for each box and rate


class RandomPolicy(NamedTuple):
    """The states of its paths, `(steps, paths, d)`, are from all the rates."""

    box: Tensor
    rate: float
    before: Tensor
    after: Tensor


def best_random_policy(
    model: Model, x0: Tensor, times: Sequence[int], boxes: Tensor
) -> RandomPolicy:
    """`boxes` is `(b, 2, d)`. Of those that do equally well, the first wins."""
    generator, shape = stream(model.device, "blind"), (len(boxes), len(_RATES), _PATHS)
    low, high = boxes.repeat_interleave(len(_RATES) * _PATHS, 0).unbind(1)
    rates = x0.new_tensor(_RATES)[:, None].expand(shape).flatten()

    def shared(draws: Tensor) -> Tensor:
        return draws.repeat(len(low) // _PATHS, 1)

    def decide(k: int, x: Tensor) -> Action:
        goal = low.lerp(high, shared(uniform(x, generator, _PATHS, model.dim)))
        z = towards(model, k, x, goal, generator)
        z = z * (shared(uniform(x, generator, _PATHS, 1)) < rates[:, None])
        return Action(z, model.price(k, x, z), None)

    def draw(y: Tensor, decision: Action) -> Tensor:
        return shared(normal(y, generator, _PATHS, model.noise_dim))

    periods = list(walk(model, compliant(model, decide), times, x0.repeat(len(low), 1), draw))
    total = torch.stack(
        [model.discount**i * period.reward for i, period in enumerate(periods)]
    ).sum(0)
    if times[-1] == model.steps - 1:
        total += model.discount**model.steps * model.terminal(periods[-1].following)
    box, rate = divmod(int(total.view(shape).mean(2).argmax()), len(_RATES))
    before, after = (
        torch.stack(states).unflatten(1, (len(boxes), -1))[:, box]
        for states in zip(*((period.before, period.after) for period in periods), strict=True)
    )
    return RandomPolicy(boxes[box], _RATES[rate], before, after)
