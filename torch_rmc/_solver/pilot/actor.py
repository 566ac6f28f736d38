"""The pilot's policy: Z-hat proposes, and Q-hat picks among the proposals and waiting."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._decision.inputs import Encoding
from ..._decision.maximisers import Maximiser
from ..._decision.proposal import Heads, Proposal
from ..._decision.q_function import QFunction
from ..._decision.region import Region
from ..._decision.rule import Rule
from ..._model.autograd import passing
from ..._model.decision import paid, project
from ..._model.forcing import complying
from ..._model.model import Model
from ..._runtime.tensors import alternating
from ..._surrogates.timed import TimedNetwork
from .differences import Differences
from .exploration import Exploration
from .steps import Steps

_HAIR = 1e-10  # of a unit: less than rounding to whole sizes forgives


@dataclass
class Actor:
    """`fees` has the fee of each gate of each move, and `fee` is a usual one. If every move has a
    fee of its own, the actor `waits` as one more option."""

    model: Model
    q_hat: TimedNetwork
    z_hat: TimedNetwork
    heads: list[Heads]
    fees: list[Tensor]
    fee: float
    waits: bool
    denied: Tensor  # a mask of Z-hat's gates that are taught to stay shut at first
    differences: Differences | None = None

    @cached_property
    def traced(self) -> Model:
        """The model whose gradients it learns from."""
        return self.differences.model if self.differences else self.model

    @cached_property
    def gates(self) -> Tensor:
        """A mask of Z-hat's outputs."""
        each = (
            pad(h.gates.new_ones(len(h.gates)), (h.move.size, 0)).repeat(h.count)
            for h in self.heads
        )
        return torch.cat(list(each)) > 0

    def decide(
        self, steps: Steps, x: Tensor, exploration: Exploration | None = None
    ) -> tuple[Tensor, Tensor]:
        """The change of state, and κ."""
        changes, rewards = (
            torch.cat(part, 1) for part in zip(*self._options(steps, x, exploration), strict=True)
        )
        change, reward = changes[:, 0], rewards[:, 0]
        if changes.shape[1] > 1:
            with torch.no_grad():
                y = (x[:, None] + changes).flatten(0, 1)
                worth = self.worth(steps, y, rewards.flatten()).view_as(rewards)
                best = (exploration.worth(worth, self.fee) if exploration else worth).argmax(1)
            rows = torch.arange(len(x), device=x.device)
            change, reward = changes[rows, best], rewards[rows, best]
        if self.model.safe:
            change, reward = steps.each(partial(complying, self.model), x, change, reward)
        return change, reward

    def _options(
        self, steps: Steps, x: Tensor, exploration: Exploration | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """For each move, its heads' changes of state, `(n, heads, d)`, and their κ."""
        for heads, (wanted, logits) in zip(self.heads, self.proposed(steps, x), strict=True):
            opened, move = logits > 0, heads.move
            if exploration:
                wanted = exploration.sizes(wanted, move.part(self.z_hat.spread), move.sizes.unit)
                opened = exploration.opened(logits)
            starts = x.repeat_interleave(heads.count, 0) if heads.count > 1 else x
            change, reward = self.made(
                steps, heads, starts, allowed(steps, heads, starts, wanted, opened)
            )
            yield change.view(len(x), heads.count, -1), reward.view(len(x), -1)
        if self.waits:
            yield torch.zeros_like(x[:, None]), torch.zeros_like(x[:, :1])

    def made(self, steps: Steps, heads: Heads, x: Tensor, sizes: Tensor) -> tuple[Tensor, ...]:
        """What allowed sizes add to the state, and their κ."""
        move, reward = heads.move, self.differences.paid if self.differences else paid
        return steps.each(lambda k, x, z: (move.widen(k, x, z), reward(move, k, x, z)), x, sizes)

    def proposed(self, steps: Steps, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each move, its heads' sizes and logits."""
        every = self.z_hat(steps.index, x.clamp(*self.z_hat.fence))
        outputs = every.split([heads.outputs for heads in self.heads], 1)
        return [heads.read(x, part) for heads, part in zip(self.heads, outputs, strict=True)]

    def value(self, steps: Steps, x: Tensor) -> Tensor:
        change, reward = self.decide(steps, x)
        return reward + self.q(steps, x + change)

    def worth(self, steps: Steps, y: Tensor, reward: Tensor) -> Tensor:
        """Minus infinity beyond the bounds."""
        worth = reward + self.q(steps, y)
        if self.model.safe is None:
            return worth
        return steps.each(lambda k, y, worth: (self.model.waiting(k, y, worth),), y, worth)[0]

    def q(self, steps: Steps, y: Tensor) -> Tensor:
        """But for a constant at each step."""
        fitted = self.q_hat(steps.index, y)[:, 0]
        if self.model.problem.running_reward is None:
            return fitted
        sided = self.off_kinks(y) if y.requires_grad else y
        return fitted + steps.each(lambda k, y: (self.traced.running(k, y),), sided)[0]

    def transition(self, steps: Steps, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        x, earned = steps.each(self.traced.transition, self.off_kinks(y), noise)
        if self._coarse:  # the next decision must see whole numbers
            x = passing(x, steps.each(self.model.transition, y.detach(), noise)[0])
        return x, earned

    def off_kinks(self, y: Tensor) -> Tensor:
        """Whole numbers lie on the kinks of a reward, where autograd would always take one side.
        Moved by a hair, either way in turn, they give the mean of both."""
        if not self._coarse:
            return y
        at, ways = y.detach(), alternating(y)
        hair = _HAIR * self.model.grain.where(self.model.grain > 0, torch.inf).amin() * ways
        return y + ((at + hair).clamp(*at.aminmax(dim=0)) - at)

    @cached_property
    def _coarse(self) -> bool:
        return bool(self.model.grain.any()) and not self.differences

    def rule(self, k: int, region: Region, level: Tensor | float) -> Rule:
        """The same policy at one step, with Q-hat raised by `level`."""
        model, ends = self.model, accumulate(heads.outputs for heads in self.heads)
        q = QFunction(model, k, self.q_hat.at(k, level=level), region, Encoding(model))
        maximisers: list[Maximiser] = []
        for heads, end in zip(self.heads, ends, strict=True):
            network = self.z_hat.at(k, slice(end - heads.outputs, end))
            own = heads.gates, self.z_hat.fence, not self.waits, heads.stands_for
            maximisers.append(Proposal(q, heads.move, network, *own))
        return Rule(q, maximisers, piloted=True)


def allowed(steps: Steps, heads: Heads, x: Tensor, wanted: Tensor, opened: Tensor) -> Tensor:
    def sizes(k: int, x: Tensor, wanted: Tensor, opened: Tensor) -> tuple[Tensor]:
        return (project(heads.move, k, x, wanted, heads.moving(opened)),)

    return steps.each(sizes, x, wanted, opened)[0]
