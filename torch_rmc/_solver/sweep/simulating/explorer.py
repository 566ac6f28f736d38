"""Paths that show where the policies go, and a little beyond.

Every state here comes from the problem's own dynamics and allowed impulses. So the user's
functions are never asked about a state that cannot occur, and flags stay flags.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...._model.model import Model
from ...._runtime.errors import ModelError
from ...._runtime.processes import Processes
from ...._runtime.tensors import normal, uniform
from ...._simulation.importance_sampling import ImportanceSampler
from ...._simulation.paths import Action, Decider, compliant, walk
from ...._simulation.simple import towards
from .layouts import Layout
from .rollouts import PLAIN, PROMPT, ROLES, Rollouts

_STRAYS_A_PATH, _MOST_STRAY_RATE = 3, 0.3
_LATE_RATE = 0.3  # how often a late path does what the policy says
_WIDEST_NOISE = 4.5
# Of rare events. At this rate the region holds the states that last, and not those that a move
# ends.
_EVENT_RATE = 0.03


def explore(
    model: Model,
    guides: Sequence[Decider],
    times: Sequence[int],
    paths: int,
    layout: Layout,
    processes: Processes,
    generator: torch.Generator,
) -> Rollouts:
    """Paths under the `guides`, or with stray impulses alone while there are none."""
    turns = max(1, len(guides))
    count = turns * math.ceil(max(4, processes.share(paths // ROLES)) / turns)
    role = torch.arange(ROLES, device=model.device).repeat_interleave(count)
    x = model.begun(len(role))
    widening = 1 + (role >= PLAIN).to(x)[:, None] * layout.widening
    rate = min(_MOST_STRAY_RATE, _STRAYS_A_PATH / len(times))
    stray_rate = ((role >= PLAIN) & (role < ROLES - 1)) * rate

    states: list[Tensor] = []
    importance = ImportanceSampler(
        model, generator, len(x), len(times), min(0.5, _EVENT_RATE * len(times)), ROLES
    )

    def decide(k: int, x: Tensor) -> Action:
        z, chance = _guided(guides, k, x), uniform(x, generator, 2, len(x))
        if guides and not states:
            z = torch.where(
                (role >= PROMPT - 1)[:, None], _halfway(model, guides, x, z, generator), z
            )
        z *= ((role < PROMPT) | layout.wakes(model, x, role, chance[0] < _LATE_RATE))[:, None]
        goal, also = layout.stray_goals(model, x, z, role, bool(guides), generator)
        strays = chance[1] < stray_rate.maximum(also)
        z = torch.where(strays[:, None], towards(model, k, x, goal, generator), z)
        return Action(z, x.new_zeros(len(x)), None)

    def draw(y: Tensor, decision: Action) -> Tensor:
        noise = normal(y, generator, len(y), model.noise_dim) * widening
        return importance(noise.clamp(-_WIDEST_NOISE, _WIDEST_NOISE))

    for period in walk(model, compliant(model, decide), times, x, draw):
        states += [period.before, period.after]
    table = torch.stack([*states, period.following]).view(-1, ROLES, count, model.dim)
    table = (
        processes.gather(table.movedim(2, 0).contiguous()).movedim(0, 2)
        if processes.size > 1
        else table
    )
    return Rollouts(table[:-1:2], table[1::2], table[-1:], guides)


def _guided(guides: Sequence[Decider], k: int, x: Tensor) -> Tensor:
    z = torch.zeros_like(x)
    for turn, guide in enumerate(guides):
        z[turn :: len(guides)] = guide(k, x[turn :: len(guides)]).z
    return z


def _halfway(
    model: Model, guides: Sequence[Decider], x: Tensor, z: Tensor, generator: torch.Generator
) -> Tensor:
    """First moves that stop short, in states where the policy would wait.

    Paths that leave a far start for good would never show where waiting ends, and beyond the
    region only a state whose edge acts is sure to act.
    """
    short = towards(model, 0, x, x + z * uniform(x, generator, len(x), 1), generator)
    return torch.where((_guided(guides, 0, x + short) == 0).all(1, keepdim=True), short, z)


def require_uncrossed(model: Model, rollouts: Rollouts) -> None:
    for k, x in enumerate(rollouts.before):
        model.require_sense(k, x.flatten(0, 1))
    for move in model.moves:
        if all(move.crossed(k, x.flatten(0, 1)).all() for k, x in enumerate(rollouts.before)):
            raise ModelError(
                f"the limits of {move.name} are crossed in every state that was reached, such as "
                f"{model.names.state(model.x0)} at step 0: expected lower to be at most upper"
            )
