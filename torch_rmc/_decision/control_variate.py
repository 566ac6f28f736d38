"""A term of mean zero that cancels most of a path's luck.

At each step a path is credited with the mean of some values `W` over branches from its state, and
charged `W` of the state that it went to. That is unbiased for any `W`, and leaves little noise
if `W` is near the policy's true value.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._model.autograd import gradient_of
from .._model.model import Model, chunk_rows
from .._model.refusals import attempt
from .._runtime.tensors import thin
from .._simulation.noise import NoiseSpace
from .maximisers import DirectSearch
from .proposal import Proposal
from .rule import Rule, rule_at
from .switch import Switch
from .z_hat import ZHat

_MAXIMISER_COSTS = {Switch: 0.4, ZHat: 1.5, Proposal: 1, DirectSearch: 30}
_POLISHING = 4
_FEW_NOISES = 3  # which Sobol points stratify equally well
_RANKED_STATES = 4  # of each row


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
        maximisers = sum(
            _MAXIMISER_COSTS.get(type(maximiser), 0.1)
            for piece, _ in rule.pieces
            for maximiser in piece.maximisers
        )
        usual = (0.2 + maximisers) * (1 + rule.q.encoding.size / 4) + self.model.dim / 40
        return usual * self.slowdown

    @property
    def slowdown(self) -> float:
        """How much longer decisions take for being polished."""
        polished = sum(
            any(isinstance(each, ZHat) and each.polishes for each in rule.maximisers)
            for rule in self.rules
        )
        return 1 + (_POLISHING - 1) * polished / len(self.rules)

    @cached_property
    def ranks(self) -> bool:
        """Whether `ranked` has many noises to rank, and a gradient to do it by."""
        if self.noise.basis is not None or self.noise.dim <= _FEW_NOISES:
            return False
        # A simulator need not work under autograd, and only sharpness is lost.
        return bool(attempt(lambda: self._pull(0, self.model.x0[None, None]).any()))

    def ranked(self, k: int, y: Tensor, noise: Tensor) -> Tensor:
        """The branches `noise` of the states `y`, as in `expected`. Their first coordinates, which
        are stratified best, go to the noises that matter most there. The law stays the same."""
        if not self.ranks:
            return noise
        rank = self._pull(k, y).argsort(dim=1, descending=True, stable=True).argsort(1)
        return noise.gather(2, rank[:, None].expand_as(noise))

    def _pull(self, k: int, y: Tensor) -> Tensor:
        """`(n, dim)`: how much each noise moves Q-hat."""
        q, y = rule_at(self.rules, k).q, thin(y.transpose(0, 1), _RANKED_STATES).transpose(0, 1)
        with torch.enable_grad():
            calm = y.new_zeros(len(y), 1, self.noise.dim).requires_grad_()
            following = branch(self.model, k, y, calm)[0].flatten(0, 2)
            return gradient_of(q(following.to(q.model.dtype)), calm)[:, 0].abs().nan_to_num(0)

    def expected(self, k: int, y: Tensor, noise: Tensor, weights: Tensor | None = None) -> Tensor:
        """The mean value a step after `y`, `(n, c, d)`, over the branches `noise`, `(n, m, ·)`.
        It includes the step's own reward, carried forward."""
        count, branches = y.shape[1], noise.shape[1]
        rows, means = max(1, 4 * chunk_rows(self.model) // (count * branches)), []
        weights = noise.new_ones(noise.shape[:2]) if weights is None else weights
        for states, shocks, weight in zip(
            *(part.split(rows) for part in (y, noise, weights)), strict=True
        ):
            following, earned = branch(self.model, k, states, shocks)
            values = self(k + 1, following.flatten(0, 2)).view(-1, count, branches)
            means.append(((values + earned / self.model.discount) * weight[:, None]).mean(2))
        return torch.cat(means)


def branch(model: Model, k: int, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """`(n, c, m, d)`: each of the states `y`, `(n, c, d)`, after each of its row's `m` noises. And
    the rewards of those steps."""
    shape = (*y.shape[:2], noise.shape[1], -1)
    states, shocks = y[:, :, None].expand(shape), noise[:, None].expand(shape)
    following, earned = model.transition(k, states.flatten(0, 2), shocks.flatten(0, 2))
    return following.view(states.shape), earned.view(states.shape[:3])
