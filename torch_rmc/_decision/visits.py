"""A sample of what a policy meets and does, for words about it and for checks of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.tensors import normal, stream
from .._simulation.paths import Action, walk
from .rule import Rule, following

_DECISIONS, _LEAST_PATHS, _MOST_PATHS = 2**15, 128, 1024
_STATIONARY_STEPS = 128


class Visits(NamedTuple):
    """Both `(steps, paths, d)`."""

    x: Tensor
    z: Tensor


def visits(rules: list[Rule], stationary: bool, paths: int | None = None) -> Visits:
    model = rules[0].q.model
    times = [0] * min(model.steps, _STATIONARY_STEPS) if stationary else range(model.steps)
    paths = paths or min(_MOST_PATHS, max(_LEAST_PATHS, _DECISIONS // len(times)))
    generator = stream(model.device, "visits")

    def draw(y: Tensor, decision: Action) -> Tensor:
        return normal(y, generator, len(y), model.noise_dim)

    periods = walk(model, following(rules), times, model.x0.repeat(paths, 1), draw)
    return Visits(*torch.stack([torch.stack([p.before, p.decision.z]) for p in periods], 1))
