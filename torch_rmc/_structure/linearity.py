"""Tests of whether a reward is linear, on the states of a trial."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._model.impulses.base import Move
from .._simulation.probe import Trial

_STEPS = 16
_SHARES = (0.02, 0.37, 0.71, 0.98)  # clear of both ends, as a fixed cost jumps at zero


def linear_in_size(trial: Trial, move: Move) -> bool:
    for k, x in trial.some(trial.before, _STEPS):
        x = x[move.on_offer(k, x)]
        if len(x):
            lower, upper = move.limits(k, x)
            if not _linear([move.reward(k, x, lower.lerp(upper, share)) for share in _SHARES]):
                return False
    return True


def linear_between(
    trial: Trial, i: int, nodes: Tensor, reward: Callable[[int, Tensor], Tensor]
) -> bool:
    """Whether `reward` is linear in coordinate `i` from each of the `nodes` to the next."""
    for k, x in trial.some(trial.following, _STEPS):
        first = torch.arange(len(x), device=x.device) % (len(nodes) - 1)
        levels = (nodes[first].lerp(nodes[first + 1], share) for share in _SHARES)
        column = torch.arange(x.shape[1], device=x.device) == i
        states = [torch.where(column, level[:, None], x) for level in levels]
        rows = ~trial.simple.model.barred(k, torch.stack(states)).any(0)
        if not _linear([reward(k, state)[rows] for state in states]):
            return False
    return True


def kept_share(levels: Tensor, following: Tensor) -> Tensor:
    return (following.abs().sum() / levels.abs().sum()).nan_to_num(1)


def is_store(trial: Trial, i: int) -> bool:
    """Whether coordinate `i` keeps its level, or a fixed share of it, and drives no other. The
    value is not linear in shares held, say, though no reward but the last depends on them."""
    model = trial.simple.model
    column = torch.arange(model.dim, device=model.device) == i
    for k, table in trial.some(torch.cat([trial.after, trial.noise], 2), _STEPS):
        y, noise = table.tensor_split([model.dim], 1)
        following, swapped = (model.step(k, x, noise) for x in (y, y.roll(1, 0).where(column, y)))
        share = kept_share(y[:, i], following[:, i])
        kept = trial.steady[i] or share <= 1 and following[:, i].allclose(share * y[:, i], atol=0)
        if not kept or not torch.equal(following[:, ~column], swapped[:, ~column]):
            return False
    return True


def _linear(values: list[Tensor]) -> bool:
    table = torch.stack(values)
    shares = table.new_tensor(_SHARES)[:, None]
    line = table[:1].lerp(table[-1:], (shares - shares[0]) / (shares[-1] - shares[0]))
    rounding = 100 * torch.finfo(table.dtype).eps * table.abs().amax(0)
    return bool(((table - line).abs() <= 1e-6 * (table[-1] - table[0]).abs() + rounding).all())
