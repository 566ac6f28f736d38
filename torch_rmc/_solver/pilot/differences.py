"""Difference quotients in place of gradients, for a model that has none or that jumps.

A jump falls within a step as often as the step is long, so the mean of quotients is the gradient of
the mean, which autograd's would not be.
"""

from collections.abc import Callable
from copy import copy
from functools import partial

import torch
from torch import Tensor

from ..._model.autograd import passing
from ..._model.decision import paid
from ..._model.impulses.base import Move
from ..._model.model import Model
from ..._runtime.tensors import alternating
from ..._simulation.probe import Trial
from ..._surrogates.timed import TimedNetwork

_STEP = 0.15  # in spreads


class Differences:
    """Steps follow the `network`'s spreads. They keep whole numbers whole, and stay within the
    range that has been seen."""

    def __init__(self, trial: Trial, network: TimedNetwork) -> None:
        seen = torch.cat([trial.before, trial.after, trial.following]).flatten(0, 1)
        self.true, self.network = trial.simple.model, network
        self.seen, self.whole = torch.stack(seen.aminmax(dim=0)), (seen.frac() == 0).all(0)

    @property
    def model(self) -> Model:
        """The same, but for the gradients of its step and its rewards."""
        true, model = self.true, copy(self.true)

        def transition(k: int, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
            def both(y: Tensor) -> Tensor:
                return torch.column_stack(
                    true.transition(k, y, noise.repeat(len(y) // len(noise), 1))
                )

            found = self._in_states(both, y)
            return found[:, :-1], found[:, -1]

        def running(k: int, y: Tensor) -> Tensor:
            return self._in_states(partial(true.running, k), y)

        terminal = partial(self._in_states, true.terminal)
        vars(model).update(transition=transition, running=running, terminal=terminal)
        return model

    def paid(self, move: Move, k: int, x: Tensor, sizes: Tensor) -> Tensor:
        """No step takes a size to zero or from it, as the gates see to the fees."""
        if move.linear or not _followed(x, sizes):
            return paid(move, k, x, sizes)
        at, (lower, upper) = sizes.detach(), move.limits(k, x.detach())
        steps = move.sizes.stride(_STEP * move.part(self.network.spread))
        nearest = at.where(at.abs() <= steps, at - at.sign() * steps)
        lower = lower.where(at < 0, lower.maximum(nearest))
        upper = upper.where(at > 0, upper.minimum(nearest))
        others = _stepped(at, steps, lower.minimum(at), upper.maximum(at))

        def reward(both: Tensor) -> Tensor:
            return paid(move, k, *both.tensor_split([x.shape[1]], 1))

        beside = torch.cat([self._beside(x), others], 1)
        return _with_quotients(reward, torch.cat([x, sizes], 1), beside)

    def _in_states(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return _with_quotients(function, x, self._beside(x)) if _followed(x) else function(x)

    def _beside(self, x: Tensor) -> Tensor:
        steps, at = _STEP * self.network.spread, x.detach()
        steps = steps.round().clamp(min=1).where(self.whole, steps)
        return _stepped(at, steps, *torch.cat([at, self.seen]).aminmax(dim=0))


def _followed(*tables: Tensor) -> bool:
    """Whether autograd will ask for a gradient in any of them."""
    return torch.is_grad_enabled() and any(table.requires_grad for table in tables)


def _stepped(at: Tensor, steps: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Up and down in turn, and the other way where there is no room."""
    ways = alternating(at)
    first, second = ((at + way * steps).clamp(low, high) for way in (ways, -ways))
    return first.where((first - at).abs() >= (second - at).abs() / 2, second)


def _with_quotients(function: Callable[[Tensor], Tensor], x: Tensor, beside: Tensor) -> Tensor:
    """`function(x)`, whose gradient is what it changes by as each column alone goes `beside`."""
    at, (count, dim) = x.detach(), x.shape
    alone = torch.eye(dim + 1, dim, dtype=torch.bool, device=x.device)[:, None]
    found = function(beside.where(alone, at).flatten(0, 1)).detach()
    table = found.reshape(dim + 1, count, -1)
    quotients = ((table[:-1] - table[-1]) / (beside - at).T[..., None]).nan_to_num(0, 0, 0)
    linear = torch.einsum("nd,dnm->nm", x, quotients)
    return passing(linear, table[-1]).view(count, *found.shape[1:])
