"""Labels for Z-hat: each size a short way uphill, and for each gate whether opening it gains.

Climbing Q-hat to its top would climb its errors. A short step stays among the sites.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._decision.proposal import Heads
from ..._runtime.tensors import uniform
from .actor import Actor, allowed
from .settings import Tuning
from .steps import Steps

SHARPNESS = 4  # the log odds of a choice that gains one fee
_LEAST_WEIGHT = 0.05  # of a move that is not made: it must be ready for when it should be
_LONGEST = 12  # usual steps. Less would cut short the rare, steep side of a shortage cost


class ZLabels(NamedTuple):
    """Columns as in Z-hat's outputs: a size, or the chance that a gate should open."""

    aim: Tensor
    weight: Tensor


class _Trial(NamedTuple):
    """One move's heads, a row for each state and head. The first variant is as Z-hat proposes it,
    and each other has one gate `flipped`."""

    sizes: Tensor
    opened: Tensor  # (·, variants, gates)
    flipped: Tensor  # likewise
    worth: Tensor  # (·, variants)
    uphill: Tensor  # (·, variants, size)


def z_labels(
    actor: Actor,
    steps: Steps,
    x: Tensor,
    y: Tensor,
    missed: Tensor,
    say: Tensor,
    stride: Tensor,
    tuning: Tuning,
    rng: torch.Generator,
) -> ZLabels:
    """Uphill is Q-hat's gradient, plus what that has `missed` at the paths' sites `y`. A head
    learns most where Q-hat picks it."""
    trials = [
        _tried(actor, steps, heads, x, *proposed, y, missed, stride, tuning, rng)
        for heads, proposed in zip(actor.heads, actor.proposed(steps, x), strict=True)
    ]
    worths = [trial.worth[:, 0].view(len(x), -1) for trial in trials]
    worths += [actor.worth(steps, x, 0 * x[:, 0])[:, None]] if actor.waits else []
    shares = (SHARPNESS / actor.fee * torch.cat(worths, 1)).softmax(1).nan_to_num(0)
    picked = (shares + _LEAST_WEIGHT).split([worth.shape[1] for worth in worths], 1)
    parts = [
        _labelled(heads, trial, fees, share.reshape(-1, 1), say, stride * actor.z_hat.spread)
        for heads, trial, fees, share in zip(actor.heads, trials, actor.fees, picked, strict=False)
    ]
    tables = zip(*parts, strict=True)
    return ZLabels(*(torch.cat(each, 1) for each in tables))


def _labelled(
    heads: Heads, trial: _Trial, fees: Tensor, picked: Tensor, say: Tensor, stride: Tensor
) -> ZLabels:
    """A column learns from the first variant if it moves there, and else from one that opens it."""
    gain = (trial.worth - trial.worth[:, :1]).nan_to_num(0)[..., None]
    chance = (SHARPNESS * gain.where(trial.opened, -gain) / fees).sigmoid() * trial.flipped
    weights = torch.ones_like(trial.uphill)
    if (moving := heads.moving(trial.opened)) is not None:
        weights = (chance.sum(2, keepdim=True) + _LEAST_WEIGHT) * (moving & ~moving[:, :1])
        weights[:, 0] = moving[:, 0]
    uphill = (weights * trial.uphill).sum(1) / weights.sum(1).clamp(min=1e-9)
    uphill *= say.repeat_interleave(heads.count)[:, None]
    weight = weights.amax(1) * picked
    usual = ((weight * uphill.square()).sum(0) / weight.sum(0)).sqrt()
    step = (uphill / usual).nan_to_num(0).clamp(-_LONGEST, _LONGEST)
    aim = torch.cat([trial.sizes + step * heads.move.part(stride), chance.sum(1)], 1)
    weight = torch.cat([weight, trial.flipped.any(1) * picked], 1)
    return ZLabels(aim.view(len(say), -1), weight.view(len(say), -1))


def _tried(
    actor: Actor,
    steps: Steps,
    heads: Heads,
    x: Tensor,
    sizes: Tensor,
    logits: Tensor,
    y: Tensor,
    missed: Tensor,
    stride: Tensor,
    tuning: Tuning,
    rng: torch.Generator,
) -> _Trial:
    move = heads.move
    variants = 1 + min(tuning.most_tries, -(-len(heads.gates) // tuning.gates_a_try))
    turns = uniform(x, rng, *logits.shape).argsort(1) + 1
    flipped = turns[:, None] == torch.arange(variants, device=x.device)[:, None]
    opened = (logits > 0)[:, None] ^ flipped
    x, y, missed = (table.repeat_interleave(heads.count * variants, 0) for table in (x, y, missed))
    signs, hair = x.new_tensor(move.signs), 1e-4 * move.part(actor.z_hat.spread)
    unit = 0 * hair if move.sizes.unit is None else move.sizes.unit
    # Between two whole sizes the gradient is a blend of theirs. At zero an effect shows none.
    # So it is across any kink, as at a shared limit, where each side alone would say only to turn.
    blur = unit.maximum(stride * move.part(actor.z_hat.spread))
    tried = sizes + blur * (uniform(x, rng, *sizes.shape) - 0.5)
    tried = tried.where((signs * tried > hair) | (signs == 0), signs * hair)
    tried, wanted = (table.repeat_interleave(variants, 0) for table in (tried, sizes))
    with torch.enable_grad():
        given = allowed(steps, heads, x, tried.requires_grad_(), opened.flatten(0, 1))
        change, reward = actor.made(steps, heads, x, given)
        worth = actor.worth(steps, x + change, reward)
        apart = (x + change.detach() - y) / actor.z_hat.spread
        missed = missed * (-2 * apart.square()).exp()  # it says nothing of a move far from `y`
        total = worth.where(worth.isfinite(), 0).sum() + (change * missed).sum()
        through, free = torch.autograd.grad(total, [tried, given], materialize_grads=True)
    # Beyond a limit there is no gradient, but one that leads back inside counts.
    cut = (tried - given).abs() > (hair + unit) / 2
    uphill = through + free * (cut & ((wanted - given) * free < 0))
    uphill = uphill.masked_fill((signs * wanted < 0) & (signs * uphill < 0), 0)
    uphill = uphill.nan_to_num(0, 0, 0).view(len(sizes), variants, -1)
    return _Trial(sizes, opened, flipped, worth.view(-1, variants), uphill)


def timed(
    actor: Actor, plan: Tensor, aim: Tensor, weight: Tensor, pull: Tensor
) -> tuple[Tensor, Tensor]:
    """Labels whose gates lean towards those of the `plan` at the same step. Else the paths that are
    a little off it would settle on a timing of their own, and draw the rest there."""
    planned, told = (t.repeat_interleave(len(aim) // len(plan), 0) for t in shown(actor, plan))
    pull = pull * told * actor.gates
    total = weight.lerp(torch.ones_like(weight), pull)
    return aim.lerp(planned, (pull / total).nan_to_num(0)), total


def shown(actor: Actor, amounts: Tensor) -> tuple[Tensor, Tensor]:
    """Aims and weights that make the first head of each move give these amounts."""
    aims, weights = [], []
    for heads, (_, sizes) in zip(actor.heads, actor.model.decision.split(amounts), strict=True):
        opened = (sizes != 0).to(sizes) @ heads.gates.T > 0
        moving, size = heads.moving(opened), heads.move.size
        weight = sizes.new_zeros(len(sizes), heads.outputs)
        weight[:, : heads.outputs // heads.count] = 1
        weight[:, :size] *= 1 if moving is None else moving
        if actor.waits or len(actor.heads) > 1:  # Q-hat says where another option is better
            weight *= (sizes != 0).any(1, keepdim=True)
        aims.append(torch.cat([sizes, opened], 1).repeat(1, heads.count))
        weights.append(weight)
    return torch.cat(aims, 1), torch.cat(weights, 1)
