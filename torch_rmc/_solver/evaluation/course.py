"""What a policy earns, measured sharply enough to rank the outer iterations of a run.

Each path branches at every step, and follows one branch. With `e = reward + discount·(the mean
of V-hat over the branches) − V-hat(x)`, the policy's value is `V-hat(x0) + E[Σ discount^k·e_k]`,
whatever V-hat is. The better V-hat, the less noise is left.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._decision.argmax import Offer
from ..._decision.rule import Rule, rule_at
from ..._model.forcing import complying
from ..._model.model import Model
from ..._runtime.processes import Processes
from ..._simulation.importance_sampling import ImportanceSampler, with_rare
from ..._simulation.noise import NoiseSpace, even_noise
from ..._simulation.paths import Action, Decider, advance

_BRANCHES = 8

# Changes the decisions of a rule in the states of several equal groups of paths.
Variation = Callable[[Rule, Tensor, Action], Action]


class Ending(NamedTuple):
    """The discounted rewards of each path, and the state in which it stopped."""

    earned: Tensor
    states: Tensor


class Run(NamedTuple):
    """The residuals `e`, `(paths, groups, steps)`, and where the first group's paths went."""

    residuals: Tensor
    ending: Ending
    states: Tensor  # (paths, steps, 2, d): before and after each decision


class _Draw(NamedTuple):
    """A step's branches and their chances, and the paths' weights before and after it."""

    noise: Tensor
    chances: Tensor
    before: Tensor
    after: Tensor

    def followed(self, y: Tensor, decision: Action) -> Tensor:
        return self.noise[:, 0]


@dataclass(frozen=True)
class Course:
    """Paths from `x0` through the steps `times`. Every run of it meets the same noise."""

    model: Model
    times: Sequence[int]
    close: Callable[[list[Rule], Tensor], Tensor]  # the value of the states where it stops
    paths: int
    noise: NoiseSpace
    processes: Processes
    stream: Callable[[], torch.Generator]
    x0: Tensor | None = None  # if not the model's

    def first_values(self, rules: list[Rule]) -> Tensor:
        """V-hat where each path starts, or one value for all."""
        x = self._starts(1)
        return (
            rules[0]
            .value(x[:1] if self.model.starts is None else self.processes.gather(x))
            .double()
        )

    def run(self, rules: list[Rule], vary: Variation | None = None, groups: int = 1) -> Run:
        model, x = self.model, self._starts(groups)
        first = rules[0].choose(x[:1] if model.starts is None else x)
        chosen = Offer(*(part.expand(len(x), *part.shape[1:]) for part in first))
        first_group, states = slice(len(x) // groups), []
        residuals, earned = [], x.new_zeros(len(x), dtype=torch.float64)
        for step, (k, draw) in enumerate(zip(self.times, self._draws(), strict=True)):
            decision = Action(model.decision.change(k, x, chosen.z), *chosen[1:])
            made = vary(rule_at(rules, k), x, decision) if vary else decision
            made = Action(*complying(model, k, x, made.z, made.reward), None)
            y = x + made.z
            states += [x[first_group].clone(), y[first_group].clone()]
            reward, value = made.reward + model.running(k, y), decision.value
            noise, chances, before, after = (torch.cat([part] * groups) for part in draw)
            starts = y.repeat_interleave(noise.shape[1], 0)
            branches, extra = model.transition(k, starts, noise.flatten(0, 1))
            if step + 1 < len(self.times):
                offer = rule_at(rules, self.times[step + 1]).choose(branches)
                chosen, ahead = Offer(*(part[:: noise.shape[1]] for part in offer)), offer.value
            else:
                ahead = self.close(rules, branches)
            assert value is not None
            ahead, x = ahead.double().view(len(x), -1), branches[:: noise.shape[1]]
            extra = extra.view_as(ahead)
            due = (extra.add(ahead, alpha=model.discount) * chances).sum(1)
            residuals.append(before * (reward + due - value))
            earned += model.discount**step * after * (reward + extra[:, 0])
        table = torch.stack(residuals, 1).unflatten(0, (groups, -1)).transpose(0, 1).contiguous()
        visited = self.processes.gather(torch.stack(states, 1).unflatten(1, (-1, 2)))
        return Run(
            self.processes.gather(table),
            self.gathered(Ending(earned[first_group], x[first_group])),
            visited,
        )

    def run_plainly(self, decide: Decider) -> Ending:
        """This rank's paths alone."""
        model, x = self.model, self._starts(1)
        earned = x.new_zeros(len(x), dtype=torch.float64)
        for step, (k, draw) in enumerate(zip(self.times, self._draws(), strict=True)):
            period = advance(model, decide, k, x, draw.followed)
            earned, x = earned + model.discount**step * draw.after * period.reward, period.following
        return Ending(earned, x)

    def gathered(self, ending: Ending) -> Ending:
        return Ending(*(self.processes.gather(part.contiguous()) for part in ending))

    def closed(self, ending: Ending, rules: list[Rule]) -> Tensor:
        """Each path's plain total, if these rules took over where it stopped."""
        last = self.model.discount ** len(self.times) * self.close(rules, ending.states)
        return ending.earned + last * self._last_weights

    @cached_property
    def _last_weights(self) -> Tensor | float:
        return self.processes.gather(deque(self._draws(), 1)[0].after) if self.model.rare else 1

    def _draws(self) -> Iterator[_Draw]:
        model, generator = self.model, self.stream()
        importance = ImportanceSampler(
            model, generator, self.processes.share(self.paths), len(self.times)
        )
        for _ in self.times:
            noise, weights = with_rare(model, self._branches(generator), generator)
            before = importance.weights
            chances = weights.double() / weights.double().sum(1, keepdim=True)
            if model.rare:  # the path then goes a way of its own
                noise = torch.cat([importance(noise[:, 0])[:, None], noise], 1)
                chances = pad(chances, (1, 0))
            yield _Draw(noise, chances, before, importance.weights)

    def _starts(self, groups: int) -> Tensor:
        return self.model.begun(self.processes.share(self.paths), self.x0).repeat(groups, 1)

    def _branches(self, generator: torch.Generator) -> Tensor:
        """`(paths, branches, dim)`: stratified and antithetic, and each row standard normal."""
        paths, like = self.processes.share(self.paths), self.model.x0
        if not self.noise.dim:
            return like.new_zeros(paths, 1, 0)
        half = even_noise(like, generator, paths, _BRANCHES // 2, self.noise.rank)
        half = self.noise.complete(half, generator)
        return torch.cat([half, -half], 1)


def discounted(residuals: Tensor, discount: float) -> Tensor:
    """`Σ discount^k·e_k` along the last axis."""
    steps = torch.arange(residuals.shape[-1], device=residuals.device, dtype=residuals.dtype)
    return residuals @ discount**steps
