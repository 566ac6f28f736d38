"""The pilot's paths, and at each of their sites a TD(λ) label for Q and for its gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._model.autograd import gradient_of
from ..._runtime.tensors import normal
from ..._simulation.importance_sampling import with_rare
from ..._simulation.paths import Action, walk
from .actor import Actor
from .exploration import Exploration
from .settings import Phase
from .steps import Steps

_MOST_GAIN = 4  # of later misses on their way back: under a young policy a path can be chaotic
_STEEP = 2  # times the median steepness of Q-hat, beyond which a site's say falls


class Paths(NamedTuple):
    """`x` and `y` have the states before and after each decision, step after step."""

    x: Tensor
    y: Tensor
    ends: Tensor
    sites: list[Tensor]  # `y` by step, each joined to the next by autograd
    earned: Tensor  # the discounted rewards of each


class QLabels(NamedTuple):
    """The fitted part of Q, its gradient, what Q-hat `missed` of that, and each site's `say`."""

    value: Tensor
    slope: Tensor
    missed: Tensor
    say: Tensor


def explored(actor: Actor, steps: Steps, x: Tensor, exploration: Exploration) -> Paths:
    model, turns = actor.traced, (steps[j : j + 1] for j in range(len(steps)))

    def decide(k: int, x: Tensor) -> Action:
        return Action(*actor.decide(next(turns), x, exploration), None)

    def draw(y: Tensor, action: Action) -> Tensor:
        return normal(y, exploration.rng, len(y), model.noise_dim)

    with torch.enable_grad():
        periods = list(walk(model, decide, steps.times, x.clone().requires_grad_(), draw))
    sites, ends = [period.after for period in periods], periods[-1].following.detach()
    rewards = [period.reward for period in periods]
    rewards += [] if steps.stationary else [model.terminal(ends)]
    earned = torch.stack([model.discount**j * each for j, each in enumerate(rewards)]).sum(0)
    return Paths(torch.cat([p.before for p in periods]), torch.cat(sites), ends, sites, earned)


def backed_up(
    actor: Actor, steps: Steps, y: Tensor, discount: Tensor | float, rng: torch.Generator
) -> Tensor:
    """E[the step's own reward + discount·V-hat(the next state)], by two antithetic branches and any
    for rare events."""
    model = actor.traced
    noise = normal(y, rng, len(y), 1, model.noise_dim)
    noise, weights = with_rare(model, torch.cat([noise, -noise], 1), rng)
    x, earned = actor.transition(steps, y.repeat_interleave(noise.shape[1], 0), noise.flatten(0, 1))
    if steps.stationary:
        later = actor.value(steps, x)
    else:
        inner, last = x.tensor_split([len(x) - len(x) // len(steps)])
        later = model.terminal(last)
        later = torch.cat([actor.value(steps[1:], inner), later]) if len(inner) else later
    return ((earned + discount * later).view_as(weights) * weights).mean(1)


def q_labels(
    actor: Actor, steps: Steps, paths: Paths, phase: Phase, rng: torch.Generator
) -> QLabels:
    """Each site's own miss, plus those of its path's later sites. For the gradient they come back
    through the path's Jacobians. Decisions rest on differences, so the mean miss is left out."""
    discount = actor.model.discount * phase.patience
    with torch.enable_grad():
        y = paths.y.clone().requires_grad_()
        fitted, label = actor.q_hat(steps.index, y)[:, 0], backed_up(actor, steps, y, discount, rng)
        fitted_slope, slope = gradient_of(fitted, y), gradient_of(label, y).nan_to_num(0, 0, 0)
    miss, missed = (
        table.unflatten(0, (len(steps), -1)) for table in (label - fitted, slope - fitted_slope)
    )
    miss -= miss.mean() if steps.stationary else miss.mean(1, keepdim=True)
    fading, spread = discount * phase.trace, actor.q_hat.spread
    most = _MOST_GAIN * (missed * spread).norm(dim=2, keepdim=True).flip(0).cumsum(0).flip(0)
    for j in reversed(range(len(steps) - 1)):
        miss[j].addcmul_(fading, miss[j + 1])
        site, following = paths.sites[j : j + 2]
        if site.requires_grad and following.requires_grad:  # a step may forget the state
            (back,) = torch.autograd.grad(
                following, site, missed[j + 1], True, materialize_grads=True
            )
            cut = (most[j + 1] / (back * spread).norm(dim=1, keepdim=True)).clamp(max=1)
            missed[j].addcmul_(fading, (cut * back).nan_to_num(0, 0, 0))
    missed = missed.flatten(0, 1)
    say = _say((fitted_slope * actor.q_hat.spread).norm(dim=1)) ** phase.muting
    return QLabels(fitted + miss.flatten(), fitted_slope + missed, missed, say)


def _say(steepness: Tensor) -> Tensor:
    """A few sites where Q is very steep, as in a backlog, would drown out all the others. A factor
    that rests on Q-hat, and not on a label's noise, biases no label."""
    ordered, count = steepness.sort().values, len(steepness)
    # Half of the sites may be flat, as a last step's can be.
    steep = (_STEEP * ordered[count // 2]).maximum(ordered[3 * count // 4] / _STEEP)
    return (steep / steepness.maximum(steep)).nan_to_num(1).clamp(min=1e-3)
