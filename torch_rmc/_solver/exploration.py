"""Paths that show where the policy goes, and a little beyond.

Every state here comes from the problem's own dynamics and allowed impulses. So the user's
functions are never asked about a state that cannot occur, and flags stay flags.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._control.paths import walk
from .._control.rule import Decision, Rule
from .._model.model import Model
from .._model.moves import Move
from .._runtime import normal, uniform
from .settings import Settings

ROLES = 8  # path i has role i % ROLES
PLAIN = 3  # the first roles follow the policy and the true noise
PROMPT = 6  # up to here wider noise and stray impulses are added; the rest also act late


class Cloud(NamedTuple):
    """States before and after each decision, `(steps, roles, paths, d)`, and the last ones."""

    before: Tensor
    after: Tensor
    last: Tensor

    @property
    def idle(self) -> bool:
        """Whether the policy never acted."""
        return torch.equal(self.before[:, :PLAIN], self.after[:, :PLAIN])


def rule_at(rules: list[Rule], k: int) -> Rule:
    """A stationary policy has one rule for all steps."""
    return rules[min(k, len(rules) - 1)]


def explore(
    settings: Settings,
    guide: list[Rule],
    steps: int,
    paths: int,
    generator: torch.Generator,
) -> Cloud:
    """Paths under the `guide`, or with stray impulses alone while there is none."""
    model, team = settings.model, settings.team
    count = max(4, team.share(paths // ROLES))
    role = torch.arange(ROLES, device=model.device).repeat_interleave(count)
    x = model.x0.expand(len(role), -1).clone()
    widening = 1 + (role >= PLAIN).to(x)[:, None] * (0.5 if settings.few_dimensions else 0.2)
    stray_rate = ((role >= PLAIN) & (role < ROLES - 1)) * min(0.3, 3 / steps)

    def decide(k: int, x: Tensor) -> Decision:
        z = torch.zeros_like(x)
        chance = uniform(x, generator, 2, len(x))
        if guide:
            z = rule_at(guide, k).decide(x).z * awake(x, chance[0])[:, None]
        plain = (x + z)[: PLAIN * count]
        low, high = plain.amin(0), plain.amax(0)
        strays = chance[1] < stray_rate
        goal = low + uniform(x, generator, *x.shape) * (high - low)
        if not settings.few_dimensions and guide:
            # A box is too large to fill, so the paths scatter around the policy's own targets.
            near = scatter(x + z, torch.cat([x[: PLAIN * count], plain]).std(0), generator)
            goal = torch.where(model.positive & (near <= 0), x + z, near)
            strays |= (z != 0).any(1) & (role >= PLAIN) & (chance[1] < 0.7)
        z = torch.where(strays[:, None], towards(model, k, x, goal, generator), z)
        return Decision(z, x.new_zeros(len(x)), None)

    def awake(x: Tensor, chance: Tensor) -> Tensor:
        late = chance < 0.3
        if settings.few_dimensions:
            # Some wait until they leave the others' range. That fills the corners of the region,
            # where an error in Q-hat would otherwise make waiting look best and spread from there.
            low, high = x[: PROMPT * count].aminmax(dim=0)
            beyond = (((x < low) | (x > high)) & model.controlled).any(1)
            late = late & (beyond | (role == PROMPT))
        return (role < PROMPT) | late

    def draw(y: Tensor, decision: Decision) -> Tensor:
        return (normal(y, generator, len(y), model.noise_dim) * widening).clamp(-4.5, 4.5)

    states = []
    for period in walk(
        model, decide, [0] * steps if settings.stationary else range(steps), x, draw
    ):
        states += [period.before, period.after]
    table = torch.stack([*states, period.following]).view(-1, ROLES, count, model.dim)
    table = team.gather(table.movedim(2, 0).contiguous()).movedim(0, 2) if team.size > 1 else table
    return Cloud(table[:-1:2], table[1::2], table[-1:])


def scatter(y: Tensor, spread: Tensor, generator: torch.Generator) -> Tensor:
    """Points around `y`, near and far, that move both together and one by one."""
    noise = normal(y, generator, *y.shape) + 0.5 * normal(y, generator, len(y), 1)
    return y + noise * spread * uniform(y, generator, len(y), 1)


def towards(model: Model, k: int, x: Tensor, goal: Tensor, generator: torch.Generator) -> Tensor:
    """The allowed move nearest to `goal`, by a random one of the impulses that would move."""
    best, best_draw = torch.zeros_like(x), x.new_zeros(len(x))
    for move in model.moves:
        z = _nearest(move, k, x, goal)
        draw = (1 + uniform(x, generator, len(x))) * (z != 0).any(1)
        best, best_draw = torch.where((draw > best_draw)[:, None], z, best), draw.maximum(best_draw)
    return best


def _nearest(move: Move, k: int, x: Tensor, goal: Tensor) -> Tensor:
    lower, upper = move.limits(k, x)
    z = move.allowed(move.part(goal - x), lower, upper)
    return move.widen(x, torch.where((lower <= upper).all(1, keepdim=True), z, 0))
