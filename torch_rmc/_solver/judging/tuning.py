"""Moving a stationary rule's common target to where simulation says that it earns more.

Near its peak Q-hat is so flat that, with many coordinates, its errors decide where the peak lies.
A rival target is tried on the rule's own paths: the same noise, and impulses at the same times.
That leaves little noise, needs no network, and is right to first order, as the times are the best.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._decision.common_target import CommonTarget
from ..._decision.rule import Rule, following
from ..._model.rows import Rows
from ..._runtime.tensors import normal
from ..._simulation.paths import Decider, Decision, Draw, compliant, walk
from .pricing import Course, Ending

_STEP = 1 / 16  # of what an impulse adds to a coordinate
_MOST_ROUNDS = 4


def tuned(rule: Rule, course: Course) -> Rule:
    """Each coordinate of the target moves a step at a time, while that gains a standard error."""
    if len(rule.maximisers) > 1 or not isinstance(maximiser := rule.maximisers[0], CommonTarget):
        return rule
    replay, target = _Replay.of(rule, course), maximiser.target
    steps = torch.diag(maximiser.move.sizes.stride(_STEP * replay.sizes))[replay.sizes > 0]
    steps, earned = torch.cat([steps, -steps]), replay.earned(target)
    for _ in range(_MOST_ROUNDS):
        steps = steps[~rule.q.outside(target + steps)]
        if not len(steps):
            break
        gains = torch.stack([replay.earned(target + step) - earned for step in steps])
        sure = gains.mean(1) - gains.std(1) / math.sqrt(gains.shape[1])
        sure = course.processes.agree(sure.cpu()).to(sure)
        steps, sure = steps[sure > 0], sure[sure > 0]
        if not len(steps):
            break
        # Coordinates that stand in for one another may overshoot if all of them move.
        rivals = [target + steps.sum(0), target + steps[sure.argmax()]]
        totals = torch.stack([replay.earned(rival) for rival in rivals])
        best = course.processes.agree(int(totals.mean(1).argmax()))
        target, earned = rivals[best], totals[best]
    return Rule(rule.q, [CommonTarget(rule.q, maximiser.move, target)])


@dataclass(frozen=True)
class _Replay:
    """This rank's paths under a rule."""

    rule: Rule
    course: Course
    noise: list[Tensor]
    acted: list[Tensor]
    sizes: Tensor  # the mean impulse on each coordinate, over all ranks

    @staticmethod
    def of(rule: Rule, course: Course) -> "_Replay":
        model, generator, paths = (
            course.model,
            course.stream(),
            course.processes.share(course.paths),
        )
        noise = [normal(model.x0, generator, paths, model.noise_dim) for _ in course.times]
        decide, x = compliant(model, following([rule])), model.begun(paths)
        acted, moved = [], torch.zeros_like(model.x0)
        for period in walk(model, decide, course.times, x, _in_turn(noise)):
            acted.append((period.decision.z != 0).any(1))
            moved += period.decision.z.abs().sum(0)
        count = course.processes.total(torch.stack(acted).sum().to(moved)[None])
        return _Replay(
            rule, course, noise, acted, course.processes.total(moved) / count.clamp(min=1)
        )

    def earned(self, target: Tensor) -> Tensor:
        """The totals of all ranks' paths, had their impulses aimed at `target`."""
        course, model = self.course, self.course.model
        x = model.begun(len(self.acted[0]))
        total, decide = x.new_zeros(len(x), dtype=torch.float64), self._aiming(target)
        for step, period in enumerate(walk(model, decide, course.times, x, _in_turn(self.noise))):
            total += model.discount**step * period.reward
        return course.processes.gather(course.closed(Ending(total, period.following), [self.rule]))

    def _aiming(self, target: Tensor) -> Decider:
        move, acted = self.rule.maximisers[0].move, iter(self.acted)

        def decide(k: int, x: Tensor) -> Decision:
            z, reward, rows = torch.zeros_like(x), x.new_zeros(len(x)), Rows(next(acted))
            if rows:
                aimed = move.towards(k, rows.of(x), target)
                paid = move.reward(k, rows.of(x), aimed) * (aimed != 0).any(1)
                z, reward = rows.into(z, aimed), rows.into(reward, paid)
            return Decision(z, reward, None)

        return compliant(self.course.model, decide)


def _in_turn(noise: list[Tensor]) -> Draw:
    left = iter(noise)
    return lambda y, decision: next(left)
