"""Z-hat: a network that learns the search's answers, so that paths need no search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.moves import LinearMove, Move
from .._runtime import thin
from .._surrogates.base import Tensors, location_and_scale, nested, within
from .._surrogates.mlp import FEW_DIMENSIONS
from .._surrogates.network import Network
from .._team import Team
from .common_target import CommonTarget, has_common_target
from .movers import Idle, Mover, Offer
from .q_function import QFunction
from .search import Found, reach, search

_TOLERATED_SHORTFALL = 2e-4
_MOST_EXAMPLES = 384


class ZHatReport(NamedTuple):
    loss: float = 0
    shortfall: float = 0


@dataclass
class ZHat(Mover):
    """The network gives the target of each controlled coordinate. Where moving a coordinate has
    a cost of its own, further outputs say whether that coordinate is worth moving."""

    q: QFunction
    move: Move
    network: Network
    # Sites and their best moves. They are kept where those jump, which a smooth fit would smear.
    examples: Tensor | None = None

    def __post_init__(self) -> None:
        self._warp = self.q.region.warp.select(self.move.index)

    def wanted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each coordinate's move before any limit, and the outputs that choose the coordinates."""
        outputs, size = self.network.outputs(x), self.move.size
        return self._warp.inverse(outputs[:, :size]) - self.move.part(x), outputs[:, size:]

    def offer(self, x: Tensor) -> Offer:
        z, gates = self.wanted(x)
        moves = [z * (gates > 0) if gates.shape[1] else z]
        if self.examples is not None:
            sites, sizes = self.examples.split([x.shape[1], self.move.size], 1)
            here, there = self.network.standardise(x), self.network.standardise(sites)
            nearest = torch.addmm(there.square().sum(1), here, there.T, alpha=-2).argmin(1)
            size = sizes[nearest]
            moves += [size, (size + self.move.part(sites[nearest] - x)) * (size != 0)]
        lower, upper = reach(self.q, self.move, x)
        # A coordinate that is to stay does so even outside the region, if its limits let it.
        rest = self.move.allowed(torch.zeros_like(z), *self.move.limits(self.q.k, x))
        allowed = (torch.where(z == 0, rest, self.move.allowed(z, lower, upper)) for z in moves)
        return self.assess(x, *allowed)

    def tensors(self) -> Tensors:
        examples = {} if self.examples is None else {"examples": self.examples}
        return nested("network", self.network.tensors()) | examples

    @staticmethod
    def restore(q: QFunction, move: Move, tensors: Tensors) -> "ZHat":
        network = Network.restore(within("network", tensors))
        return ZHat(q, move, network, tensors.get("examples"))


def learn_z_hat(
    q: QFunction,
    move: Move,
    sites: Tensor,
    previous: Mover | None,
    fit: Callable[[Tensor, Tensor, Tensor, Network | None], Network],
    team: Team,
) -> tuple[Mover, ZHatReport]:
    x = sites[move.on_offer(q.k, sites)] if move.conditional else sites
    if not len(x):
        return Idle(q, move), ZHatReport()
    earlier = previous if isinstance(previous, ZHat) else None
    if isinstance(move, LinearMove) and has_common_target(move):
        common, shortfall = _common_target(q, move, x, previous)
        # In many dimensions, much of what the search finds beyond it is the network's noise.
        if team.agree(shortfall < (_TOLERATED_SHORTFALL if x.shape[1] <= FEW_DIMENSIONS else 0.01)):
            return common, ZHatReport(0, shortfall)
    found = _shared_search(q, move, x, earlier, team)
    wait = q(x)
    gain = (found.value - wait) * (found.z != 0).any(1)
    gated = bool(((found.z != found.wanted) & (found.z != 0).any(1, keepdim=True)).any())
    rows = _worth_learning(found, gain, gated)
    if not len(rows):
        return Idle(q, move), ZHatReport()
    labels = _labels(q, move, x[rows], Found(*(part[rows] for part in found)), gated)
    # Targets that barely vary are fitted to the precision that matters, not to their own noise.
    least_scale = torch.ones_like(labels[0])
    least_scale[: move.size] = location_and_scale(move.part(q.region.warp(sites)))[1] / 2
    network = fit(x[rows], labels, least_scale, earlier.network if earlier else None)
    loss = float(((network.outputs(x[rows]) - labels) / network.scaling.y_scale).square().mean())
    mover = ZHat(q, move, network)
    shortfall = _shortfall(mover, x, found, wait)
    if shortfall > _TOLERATED_SHORTFALL and x.shape[1] <= FEW_DIMENSIONS:
        examples = thin(torch.cat([x, found.z], 1)[rows], _MOST_EXAMPLES)
        # Judged on sites that are not among the examples, as a path's states will not be.
        unseen = Found(*(part[rows[1::2]] for part in found))
        trial = replace(mover, examples=torch.cat([x, found.z], 1)[rows[::2]])
        if len(unseen.z):
            shortfall = _shortfall(trial, x[rows[1::2]], unseen, wait[rows[1::2]])
        mover = replace(mover, examples=examples)
    return mover, ZHatReport(loss, shortfall)


def _shared_search(q: QFunction, move: Move, x: Tensor, earlier: ZHat | None, team: Team) -> Found:
    shared = len(x) >= team.size
    mine = team.mine(x) if shared else x
    found = search(q, move, mine, earlier.wanted(mine)[0] if earlier and move.size > 1 else None)
    if not shared or team.size == 1:
        return found
    table = team.gather(torch.column_stack(found))
    z, value, wanted, item_gain = table.split([move.size, 1, move.size, move.size], 1)
    return Found(z, value[:, 0], wanted, item_gain)


def _worth_learning(found: Found, gain: Tensor, gated: bool) -> Tensor:
    """The sites that act, and the ones closest to acting if those are few."""
    moving = (found.wanted != 0).any(1)
    if not gated:
        count = max(int((gain > 0).sum()) * 5 // 4, len(gain) // 4, 1)
        order = gain.masked_fill(~moving, -math.inf).sort(descending=True).values
        moving &= gain >= order[min(count, len(gain)) - 1]
    return moving.nonzero()[:, 0]


def _labels(q: QFunction, move: Move, x: Tensor, found: Found, gated: bool) -> Tensor:
    start, still = move.part(x), found.wanted == 0
    targets = start + found.wanted
    if isinstance(move, LinearMove) and move.moves_all:
        # The target is common to all states. Those already past it learn it too, not a kink.
        common = targets.masked_fill(still, math.nan).nanmedian(0).values
        targets = torch.where(still & (move.sign * (start - common) > 0), common, targets)
    targets = q.region.warp.select(move.index)(targets)
    if not gated:
        return targets
    cost = -found.item_gain.amin(0).clamp(max=0)
    cost = torch.where(cost > 0, cost, found.item_gain.abs().mean(0)).clamp(min=1e-30)
    return torch.cat([targets, (found.item_gain / cost).masked_fill(still, -1).asinh()], 1)


def _common_target(
    q: QFunction, move: LinearMove, x: Tensor, previous: Mover | None
) -> tuple[CommonTarget, float]:
    """The mover that needs no network, and its shortfall against the search."""
    earlier = previous.target if isinstance(previous, CommonTarget) else None
    mover = CommonTarget.find(q, move, x, earlier)
    wait = q(x)
    acting = (mover.offer(x).value - wait).topk(min(len(x), max(len(x) // 4, 8))).indices
    rows = thin(acting, 128 if x.shape[1] <= FEW_DIMENSIONS else 24)
    found = search(q, move, x[rows], mover.target - x[rows])
    return mover, _shortfall(mover, x[rows], found, wait[rows])


def _shortfall(mover: Mover, x: Tensor, found: Found, wait: Tensor) -> float:
    """What Z-hat loses against the search, as a share of what the impulses cost and gain."""
    acts = (found.value > wait) & (found.z != 0).any(1)
    if not acts.any():
        return 0
    x, z, value, wait = x[acts], found.z[acts], found.value[acts], wait[acts]
    lost = (value - mover.offer(x).value.maximum(wait)).clamp(min=0)
    stakes = mover.move.reward(mover.q.k, x, z).abs() + (value - wait)
    return float((lost / (stakes + stakes.median())).mean() * 2)
