"""Linear costs in one dimension: the targets solve `Q-hat'(S) = unit cost`, once a step."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from .._model.autograd import gradient_of
from .._model.impulses.linear import LinearMove
from .._surrogates.base import Tensors
from .argmax import Offer, argmax
from .maximisers import Maximiser
from .q_function import QFunction
from .region import Region

_SCAN_POINTS = 257
_ZOOM_POINTS = 257
_MOST_TARGETS = 16


class FirstOrder(Maximiser):
    code: ClassVar[int] = 1
    move: LinearMove

    def __init__(self, q: QFunction, move: LinearMove, targets: Tensor) -> None:
        super().__init__(q, move)
        self.targets = targets
        self.at_targets = q(targets[:, None])

    def offer(self, x: Tensor) -> Offer:
        move = self.move
        moves = self.targets - x
        if move.ruled:  # the best size lies next to a target, or at the limit on the way to one
            lower, upper = move.limits(self.q.k, x)
            sides = move.sizes.bracket(moves) if move.integer else [moves]
            return argmax(self.q, move, x, torch.cat(sides, 1).clamp(lower, upper)[..., None])
        values = torch.addcmul(self.at_targets, move.slope, moves, value=-1)
        if moves.shape[1] > 1:
            values, best = values.masked_fill(move.sign * moves <= 0, -math.inf).max(1, True)
            moves = moves.gather(1, best)
        lower, upper = move.limits(self.q.k, x)
        if move.integer:
            whole = torch.cat([moves.floor(), moves.ceil()], 1)
            return argmax(self.q, move, x, whole.clamp(lower, upper)[..., None])
        z = moves.clamp(lower, upper)
        reward = move.reward(self.q.k, x, z)
        value = values.addcmul(move.slope, z).masked_fill_(z == 0, -math.inf)
        return Offer(z, reward, value[:, 0] + reward)

    def tensors(self) -> Tensors:
        return {"targets": self.targets}


def find_targets(q: QFunction, move: LinearMove, sites: Tensor, rough: bool) -> Tensor:
    """Every local maximum of `Q-hat(y) − slope·y`, ends included, that some state would choose."""
    low, high = (end.clamp(move.low, move.high) for end in q.region.corners)
    if move.box:
        low, high = (end.clamp(*move.box.at(q.k)) for end in (low, high))
    origin = sites[0]
    on_lattice = move.integer and bool(((sites - origin).frac() == 0).all())
    if on_lattice:
        low, high = origin + (low - origin).ceil(), origin + (high - origin).floor()

    def snapped(y: Tensor) -> Tensor:
        return (origin + (y - origin).round() if on_lattice else y).clamp(low, high)

    def net(y: Tensor) -> Tensor:
        return q(y.reshape(-1, 1)).view(y.shape) - move.slope * y

    scan = Region(low, high, q.region.warp).diagonal(_SCAN_POINTS)[:, 0]
    scan = snapped(scan).unique_consecutive()
    values = net(scan)
    peaks = (_highest_peaks(values) if move.ruled else _undominated_peaks(values, move.sign))[
        :, None
    ]
    left, best, right = _with_neighbours(scan.expand(len(peaks), -1), peaks)
    if rough:
        return best[:, 0]
    # Zooming needs no gradient, so it also finds kinks and steps.
    fractions = torch.linspace(0, 1, _ZOOM_POINTS, device=low.device, dtype=low.dtype)
    points = snapped(left.lerp(right, fractions))
    if on_lattice:
        return points.gather(1, net(points).argmax(1, keepdim=True))[:, 0]
    with torch.enable_grad():
        excess = gradient_of(values := net(points.requires_grad_()), points)
    top = values.argmax(1, keepdim=True)
    left, best, right = _with_neighbours(points.detach(), top)
    rising, _, falling = _with_neighbours(excess, top)
    before, _, after = _with_neighbours(values.detach(), top)
    interior = (rising > 0) & (falling < 0)
    # Where the slope is zero, and where the two tangents meet, as they would at a kink.
    shares = torch.cat([rising, (after - before) / (right - left) - falling], 1) / (
        rising - falling
    )
    roots = left.lerp(right, shares.nan_to_num(0.5).clamp(0, 1)).where(interior, best)
    roots = torch.cat([roots.clamp(low, high), best], 1)
    values = net(roots)
    values[:, 0] += 16 * torch.finfo(values.dtype).eps * values[:, 0].abs()  # the root wins ties
    return roots.gather(1, values.argmax(1, keepdim=True))[:, 0]


def _with_neighbours(points: Tensor, index: Tensor) -> tuple[Tensor, ...]:
    around = (index + torch.arange(-1, 2, device=index.device)).clamp_(0, points.shape[1] - 1)
    return points.gather(1, around).tensor_split(3, 1)


def _highest_peaks(values: Tensor) -> Tensor:
    """Where sizes are limited, a peak may be the best in reach without being the best."""
    padded = torch.nn.functional.pad(values, (1, 1), value=-math.inf)
    peaks = ((values > padded[:-2]) & (values >= padded[2:])).nonzero()[:, 0]
    return peaks[values[peaks].argsort(descending=True)[:_MOST_TARGETS]]


def _undominated_peaks(values: Tensor, sign: int) -> Tensor:
    """The peaks that beat everything further in the impulse's direction."""
    ahead = values if sign > 0 else values.flip(0)
    best_from_here = ahead.flip(0).cummax(0).values.flip(0)
    behind = torch.cat([ahead[:1] - math.inf, ahead[:-1]])
    peaks = ((ahead >= best_from_here) & (ahead > behind)).nonzero()[:_MOST_TARGETS, 0]
    return peaks if sign > 0 else len(values) - 1 - peaks
