"""A term of mean zero that cancels most of a path's luck.

At each step a path is credited with the mean of some values `W` over branches from its state, and
charged `W` of the state that it went to. That is unbiased for any `W`, and leaves little noise
if `W` is near the policy's true value.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._control.movers import DirectSearch
from .._control.noise import NoiseSpace, even_noise
from .._control.q_function import chunk_rows
from .._control.rule import Rule, rule_at
from .._control.switch import Switch
from .._control.z_hat import ZHat
from .._model.model import Model

_MOVER_COSTS = {Switch: 0.4, ZHat: 1.5, DirectSearch: 30}


@dataclass(frozen=True)
class Values:
    """V-hat of some `rules`, which may have been solved for another problem or in another dtype."""

    model: Model
    rules: list[Rule]
    noise: NoiseSpace

    def __call__(self, k: int, x: Tensor) -> Tensor:
        if k == self.model.steps:
            return self.model.terminal(x)
        rule = rule_at(self.rules, k)
        return rule.value(x.to(rule.q.model.dtype)).to(x).nan_to_num(0, 0, 0)

    @property
    def cost(self) -> float:
        """The rough time that one state takes, in microseconds of one core."""
        rule = self.rules[0]
        movers = sum(_MOVER_COSTS.get(type(mover), 0.1) for mover in rule.movers)
        return (0.2 + movers) * (1 + rule.q.view.size / 4) + self.model.dim / 40

    def expected(self, k: int, y: Tensor, noise: Tensor) -> Tensor:
        """The mean value a step after `y`, `(n, c, d)`, over the branches `noise`, `(n, m, ·)`."""
        count, branches = y.shape[1], noise.shape[1]
        rows, means = max(1, 4 * chunk_rows(self.model) // (count * branches)), []
        for states, shocks in zip(y.split(rows), noise.split(rows), strict=True):
            following = branch(self.model, k, states, shocks)
            means.append(self(k + 1, following.flatten(0, 2)).view(-1, count, branches).mean(2))
        return torch.cat(means)


def branch(model: Model, k: int, y: Tensor, noise: Tensor) -> Tensor:
    """`(n, c, m, d)`: each of the states `y`, `(n, c, d)`, after each of its row's `m` noises."""
    shape = (*y.shape[:2], noise.shape[1], -1)
    states, shocks = y[:, :, None].expand(shape), noise[:, None].expand(shape)
    return model.step(k, states.flatten(0, 2), shocks.flatten(0, 2)).view(states.shape)


def branch_noise(
    space: NoiseSpace, like: Tensor, generator: torch.Generator, groups: int, paths: int, count: int
) -> Tensor:
    """`(groups, paths, count, dim)`, stratified within each path and across a group's paths."""
    if not space.dim:
        return like.new_zeros(groups, paths, 1, 0)
    half = even_noise(like, generator, groups, paths * count // 2, space.rank)
    half = space.complete(half, generator).view(groups, paths, count // 2, space.dim)
    return torch.cat([half, -half], 2)
