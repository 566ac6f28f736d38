"""What is done in a state where waiting would break the bounds and no better move is known."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.errors import ModelError
from .bounds import Box
from .model import Model
from .rows import Rows
from .viability import out_of_reach

_FINE = 10  # in the rewards of a whole path


class Forced(NamedTuple):
    z: Tensor
    reward: Tensor


def forced(model: Model, k: int, x: Tensor) -> Forced:
    """The least move into the safe box. Failing that, the one that comes nearest, and keeps at
    least this step's own bounds if any does."""
    amounts, reward = forced_amounts(model, k, x)
    return Forced(model.decision.change(k, x.detach(), amounts), reward)


def forced_amounts(model: Model, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
    """Those of `forced`, and their reward."""
    amounts, reward = x.new_zeros(len(x), model.decision.parts), x.new_zeros(len(x))
    stuck = model.barred(k, x)
    for box in dict.fromkeys([model.safe, model.hard, None]):  # the first two may be one
        if not (rows := Rows(stuck)):
            break
        nearest = _nearest(model, box, k, rows.of(x).detach())
        amounts, reward, stuck = map(rows.into, (amounts, reward, stuck), nearest)
    return amounts, reward


def _nearest(model: Model, box: Box | None, k: int, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The amounts, their reward, and the states that still have none."""
    safe, decision = model.safe, model.decision
    assert safe is not None
    goal, reward = safe.inside(k, x), x.new_zeros(len(x))
    amounts = x.new_zeros(len(x), decision.parts)

    def nearness(y: Tensor) -> Tensor:
        left = (safe.inside(k, y) - y) / (goal - x).abs().amax(1, keepdim=True)
        return -left.abs().sum(1)

    best = nearness(x).masked_fill(box.outside(k, x), -math.inf) if box else nearness(x)
    for move in model.moves:
        lower, upper = move.limits_in(box, k, x)
        offered = (lower <= upper).all(1, keepdim=True)
        size = move.allowed(move.part(goal - x), lower, upper).where(offered, 0)
        size = move.kept_in(box, k, x, size).where(offered, 0)
        moving, change = (size != 0).any(1, keepdim=True), move.widen(k, x, size)
        paid = move.rewards(k, x, size[:, None], moving)[:, 0]
        score = paid if box is model.safe else nearness(x + change).where(moving[:, 0], -math.inf)
        wins = score > best
        amounts = torch.where(wins[:, None], decision.placed(move, size), amounts)
        reward, best = torch.where(wins, paid, reward), best.maximum(score)
    return amounts, reward, ~(best > -math.inf)


def fine(model: Model, k: int, x: Tensor, y: Tensor) -> Tensor:
    """What training and bounds charge for a dead end, so that policies keep clear of it. One that
    no safe state leads to goes free, as a cliff there would spoil the values beside it."""
    assert model.safe is not None
    unreachable = (out_of_reach(model, model.safe, k, x) & model.assured(k)).any(2).any(1)
    return (model.barred(k, y) & ~unreachable).to(x) * (_FINE * model.random_paths.stake)


def complying(model: Model, k: int, x: Tensor, z: Tensor, reward: Tensor) -> Forced:
    """The moves `z`, but forced ones where they end outside the safe box. The reward is less any
    fine."""
    if model.safe is None or not (rows := Rows(model.barred(k, x + z))):
        return Forced(z, reward)
    least, paid = forced(model, k, x := rows.of(x))
    return Forced(rows.into(z, least), rows.into(reward, paid - fine(model, k, x, x + least)))


def require_kept(model: Model, k: int, x: Tensor, z: Tensor) -> None:
    if model.hard is None or not len(rows := model.hard.outside(k, x + z).nonzero()[:, 0]):
        return
    x, z = x[rows[:1]], z[rows[:1]]
    where, nearest = f"at step {k} in state {model.names.state(x[0])}", x + forced(model, k, x).z
    if model.hard.outside(k, nearest):
        raise ModelError(
            f"no allowed move keeps the bounds {where}: the nearest leaves "
            f"{model.hard.in_words(k, nearest[0], model.names)}. "
            "Widen the bounds, or allow larger impulses"
        )
    raise ModelError(
        f"the policy chose z = {z[0].tolist()} {where}, which leaves "
        + model.hard.in_words(k, (x + z)[0], model.names)
    )
