"""Teaching Z-hat the search's answers at the sites."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.impulses.base import Move
from .._model.impulses.linear import LinearMove
from .._model.rows import Rows
from .._runtime.processes import Processes
from .._runtime.tensors import thin
from .._surrogates.base import location_and_scale
from .._surrogates.network import Perceptron
from .common_target import CommonTarget, corner_of, has_common_target
from .inputs import Encoding
from .maximisers import Idle, Maximiser
from .q_function import QFunction
from .region import Region
from .search import FOR_LABELS, BestMove, Care, search
from .z_hat import ZHat

_MOST_EXAMPLES = 384
_WORTH_POLISHING = 1e-3  # a shortfall, with one column. Each column takes probes of its own.


class Standards(NamedTuple):
    """The shortfalls against the search beyond which a cheaper maximiser will not do."""

    common_target: float
    checked_sites: int  # where the common target is put to that test
    smooth_fit: float
    care: Care = FOR_LABELS  # of that search


class ZHatReport(NamedTuple):
    loss: float = 0
    shortfall: float = 0


def learn_z_hat(
    q: QFunction,
    move: Move,
    sites: Tensor,
    previous: Maximiser | None,
    fit: Callable[[Tensor, Tensor, Tensor, Perceptron | None], Perceptron],
    standards: Standards,
    processes: Processes,
) -> tuple[Maximiser, ZHatReport]:
    x = sites[move.on_offer(q.k, sites)] if move.conditional else sites
    if not len(x):
        return Idle(q, move), ZHatReport()
    earlier = previous if isinstance(previous, ZHat) else None
    if isinstance(move, LinearMove) and has_common_target(move):
        common, shortfall = _common_target(q, move, x, previous, standards.checked_sites)
        if processes.agree(shortfall < standards.common_target):
            return common, ZHatReport(0, shortfall)
    best = _shared_search(q, move, x, earlier, standards.care, processes)
    wait = _waiting(q, x, best.value)
    gain = (best.value - wait) * (best.z != 0).any(1)
    gated = bool(((best.z != best.wanted) & (best.z != 0).any(1, keepdim=True)).any())
    rows = _worth_learning(move.acts(best.wanted), gain, gated)
    if not len(rows):
        return Idle(q, move), ZHatReport()
    labels = _labels(q, move, x[rows], BestMove(*(part[rows] for part in best)), gated)
    # Targets that barely vary are fitted to the precision that matters, not to their own noise.
    least_scale = torch.ones_like(labels[0])
    least_scale[: move.size] = location_and_scale(move.part(q.region.warp(sites)))[1] / 2
    encoding = q.encoding.with_levels_as_inputs()
    inputs = encoding.inputs(q.k, x[rows])
    network = fit(inputs, labels, least_scale, earlier.network if earlier else None)
    loss = float(((network.outputs(inputs) - labels) / network.scaling.y_scale).square().mean())
    maximiser = ZHat(q, move, network, fence=_fence(encoding, inputs, q.region))
    trial, shortfall = maximiser, _shortfall(maximiser, x, best, wait)
    if shortfall > standards.smooth_fit:
        known = torch.cat([x, best.z], 1)[rows]
        maximiser = replace(maximiser, examples=thin(known, _MOST_EXAMPLES))
        if len(unseen := rows[1::2]):  # no examples to the trial, as a path's states will not be
            trial = replace(maximiser, examples=known[::2])
            x, best, wait = x[unseen], BestMove(*(part[unseen] for part in best)), wait[unseen]
            shortfall = _shortfall(trial, x, best, wait)
    if standards.care == FOR_LABELS and shortfall > _WORTH_POLISHING * math.sqrt(move.size):
        maximiser = replace(maximiser, polishes=True)
        shortfall = _shortfall(replace(trial, polishes=True), x, best, wait)
    return maximiser, ZHatReport(loss, shortfall)


def _waiting(q: QFunction, x: Tensor, acting: Tensor) -> Tensor:
    """What waiting is worth. Where it is not allowed, clearly less than `acting`."""
    wait = q(x)
    if q.model.safe is None:
        return wait
    forced = q.model.barred(q.k, x) & acting.isfinite()
    return torch.where(forced, acting - wait.std(correction=0) - 1e-6 * acting.abs(), wait)


def _fence(encoding: Encoding, inputs: Tensor, region: Region) -> Tensor:
    """The range of the inputs that are factors. Along the others most states beyond their range
    wait, but those beyond the region may be made to act, so the region's edges serve."""
    steered = encoding.model.controlled
    if encoding.fence is not None:
        steered = steered | encoding.fence[0].isfinite()
    edges = torch.stack([encoding.columns(corner, 0) for corner in region.corners])
    learnt = torch.stack(inputs.aminmax(dim=0))
    return torch.where(encoding.columns(steered.to(inputs), 0) != 0, edges, learnt)


def _shared_search(
    q: QFunction, move: Move, x: Tensor, earlier: ZHat | None, care: Care, processes: Processes
) -> BestMove:
    shared = len(x) >= processes.size
    mine = processes.mine(x) if shared else x
    guess = earlier.wanted(mine)[0] if earlier and move.size > 1 else None
    best = search(q, move, mine, guess, care)
    if not shared or processes.size == 1:
        return best
    table = processes.gather(torch.column_stack(best))
    z, value, wanted, item_gain = table.split([move.size, 1, move.size, move.size], 1)
    return BestMove(z, value[:, 0], wanted, item_gain)


def _worth_learning(moving: Tensor, gain: Tensor, gated: bool) -> Tensor:
    """The sites that act, and the ones closest to acting if those are few."""
    if not gated:
        count = max(int((gain > 0).sum()) * 5 // 4, len(gain) // 4, 1)
        order = gain.masked_fill(~moving, -math.inf).sort(descending=True).values
        moving &= gain >= order[min(count, len(gain)) - 1]
    return moving.nonzero()[:, 0]


def _labels(q: QFunction, move: Move, x: Tensor, best: BestMove, gated: bool) -> Tensor:
    start, still = move.part(x), best.wanted == 0
    targets = start + best.wanted
    if isinstance(move, LinearMove) and move.moves_all:
        # The target is common to all states. Those already past it learn it too, not a kink.
        common = targets.masked_fill(still, math.nan).nanquantile(0.5, 0, interpolation="lower")
        targets = torch.where(still & (move.sign * (start - common) > 0), common, targets)
    targets = q.region.warp.select(move.index)(targets)
    if not gated:
        return targets
    cost = -best.item_gain.amin(0).clamp(max=0)
    cost = torch.where(cost > 0, cost, best.item_gain.abs().mean(0)).clamp(min=1e-30)
    return torch.cat([targets, (best.item_gain / cost).masked_fill(still, -1).asinh()], 1)


def _common_target(
    q: QFunction, move: LinearMove, x: Tensor, previous: Maximiser | None, checked: int
) -> tuple[CommonTarget, float]:
    """The maximiser that needs no network, and its shortfall against the search."""
    earlier = CommonTarget(q, move, previous.target) if isinstance(previous, CommonTarget) else None
    if earlier and not move.ruled:  # one search, whose time hardly depends on its rows, does both
        sites, wait = _keenest(earlier, x, checked)
        starts = torch.cat([corner_of(move, x), sites])
        best = search(q, move, starts, earlier.target - starts)
        maximiser = CommonTarget(q, move, starts[0] + best.z[0])
        return maximiser, _shortfall(maximiser, sites, BestMove(*(part[1:] for part in best)), wait)
    maximiser = CommonTarget.find(q, move, x, earlier.target if earlier else None)
    sites, wait = _keenest(maximiser, x, checked)
    return maximiser, _shortfall(
        maximiser, sites, search(q, move, sites, maximiser.target - sites), wait
    )


def _keenest(maximiser: Maximiser, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Some of the states that gain most from `maximiser`, and what waiting is worth there."""
    offered = maximiser.offer(x).value
    wait = _waiting(maximiser.q, x, offered)
    rows = thin((offered - wait).topk(min(len(x), max(len(x) // 4, 8))).indices, count)
    return x[rows], wait[rows]


def _shortfall(maximiser: Maximiser, x: Tensor, best: BestMove, wait: Tensor) -> float:
    """What Z-hat loses against the search, as a share of what the impulses cost and gain."""
    if not (acts := Rows((best.value > wait) & (best.z != 0).any(1))):
        return 0
    x, z, value, wait = map(acts.of, (x, best.z, best.value, wait))
    lost = (value - maximiser.offer(x).value.maximum(wait)).clamp(min=0)
    stakes = maximiser.move.reward(maximiser.q.k, x, z).abs() + (value - wait)
    return float((lost / (stakes + stakes.median())).mean() * 2)
