"""A scan of the rewards over the whole range that impulses allow, for distant optima that no path
has met.

Where rewards are concave, a search from the paths climbs to the best. So a *distant optimum* is a
state on the way to which they rise ever faster, and which could pay for the move.
"""

import math
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.calls import unchecked
from .._model.display import abridged
from .._model.model import Model
from .._model.refusals import attempt
from .._runtime.tensors import normal, pick, stream, thin, uniform
from .noise import sobol_points

_WIDTHS = (1000, 30, 1)  # of the paths' range, where moves have no limit; less if the model fails
_MOST_PUSHES = 256  # steps
_POINTS, _NUMBERS, _STEPS = 2**16, 2**18, 16
_NEAREST = 1 / 64  # of that range
_START = 0.1  # of the way: from there on every move pays any fixed cost
_MOST_OPTIMA, _APART = 4, 0.25  # they differ by that share of their distance from the start
_RUNGS = 96  # distances at which a distant optimum's ends are sought


class DistantOptimum(NamedTuple):
    """It is paid for a decision at step `k` that ends in `state`, or about between two corners."""

    k: int
    state: Tensor
    low: Tensor
    high: Tensor


class Scan(NamedTuple):
    """Of `points` states in the `box`, `(2, d)`, along the coordinates that impulses `reach`."""

    box: Tensor
    reach: Tensor
    points: int
    optima: list[DistantOptimum]

    def in_words(self, model: Model) -> str:
        if not self.points:
            return "the model fails far from its paths, so no optima were sought there"
        ranges = (
            f"{model.names.label(i)} from {float(self.box[0, i]):.4g} to "
            f"{float(self.box[1, i]):.4g}"
            for i in self.reach.nonzero()[:, 0].tolist()
        )
        return f"rewards were searched at {self.points:,} states, with {abridged(ranges)}"


def scan(model: Model, x0: Tensor, effort: float = 1, stationary: bool = False) -> Scan:
    for widths in _WIDTHS:
        with unchecked():
            if found := attempt(partial(_Scanner(model, x0, stationary).scan, widths, effort)):
                return found
    return Scan(x0.expand(2, -1), model.controlled, 0, [])


class _Scanner:
    def __init__(self, model: Model, x0: Tensor, stationary: bool) -> None:
        self.model, self.x0, self.stationary = model, x0, stationary
        self.generator, self.states = stream(model.device, "sweep"), model.random_paths.states
        self.seen = torch.stack(torch.cat([x0[None], *self.states]).aminmax(dim=0))
        self.width = (self.seen[1] - self.seen[0]).maximum(model.grain)
        self.width = self.width.where(self.width > 0, x0.abs().clamp(min=1))

    def scan(self, widths: float, effort: float) -> Scan:
        model, (box, reach) = self.model, self._range(widths)
        steps = thin(torch.arange(1 if self.stationary else model.steps, device="cpu"), _STEPS)
        count = min(_POINTS * min(int(reach.sum()), 2), _NUMBERS // max(1, model.dim // 8)) // len(
            steps
        )
        count = max(64, round(count * math.sqrt(min(effort, 16))))
        shares = sobol_points(count * len(steps), model.dim, self.x0)
        found = []
        for k, part in zip(steps.tolist(), shares.split(count), strict=True):
            x = pick(self.states[min(k, len(self.states) - 1)], count, self.generator)
            y = self._spread(k, x, part, box, reach)
            found.append((torch.full_like(x[:, 0], k), x, y, *self._promise(k, x, y)))
        times, x, y, promise, heights = map(torch.cat, zip(*found, strict=True))
        optima: list[DistantOptimum] = []
        while len(optima) < _MOST_OPTIMA and promise[best := int(promise.argmax())] > 0:
            optimum = self._measured(int(times[best]), y[best], heights[best], box, reach)
            near = ((y - y[best]) * reach / self.width).norm(dim=1) <= _APART * (
                (y[best] - self.x0) * reach / self.width
            ).norm()
            promise[near | ((y >= optimum.low) & (y <= optimum.high) | ~reach).all(1)] = 0
            optima.append(optimum)
        return Scan(box, reach, len(y), optima)

    def _range(self, widths: float) -> tuple[Tensor, Tensor]:
        """By paths that take every impulse to its limits, beside one that waits."""
        model, caps = self.model, self.seen + self.x0.new_tensor([[-widths], [widths]]) * self.width
        caps[0] = caps[0].where(~model.positive, self.seen[0] / (1 + widths))
        x, box = self.x0.repeat(1 + 2 * len(model.moves), 1), self.seen
        reach, calm = model.controlled, x.new_zeros(len(x), model.noise_dim)
        for step in range(min(model.steps, _MOST_PUSHES)):
            k, before, pairs = 0 if self.stationary else step, box, x[1:].split(2)
            z = (move.towards(k, pair, caps) for move, pair in zip(model.moves, pairs, strict=True))
            y = x + torch.cat([0 * x[:1], *z])
            x = model.step(k, y, calm).nan_to_num(0).clamp(*caps)
            reach = reach | (x != x[0]).any(0)
            box = torch.stack(torch.cat([box, y, x]).aminmax(dim=0))
            growing = (box - before).abs() > 1e-3 * (box[1] - box[0])
            if step >= model.dim and not (growing & reach).any():
                break
        return box, reach

    def _spread(self, k: int, x: Tensor, shares: Tensor, box: Tensor, reach: Tensor) -> Tensor:
        """Half lie evenly in the box, and half evenly in the log of their distance. A third differ
        from `x` in about one coordinate."""
        kind, few = uniform(x, self.generator, 2, len(x), 1)
        below, above = (((end - x).abs() / (_NEAREST * self.width)).log1p() for end in box)
        place = shares * (below + above) - below
        logged = x + place.sign() * place.abs().expm1() * _NEAREST * self.width
        y = torch.where(kind < 0.5, box[0].lerp(box[1], shares), logged)
        moved = uniform(x, self.generator, *x.shape) * reach
        return self._allowed(
            k, x, y.where(reach & ((few > 1 / 3) | (moved == moved.amax(1, True))), x)
        )

    def _allowed(self, k: int, x: Tensor, y: Tensor) -> Tensor:
        return self.model.inside(k, torch.where(self._whole, x + (y - x).round(), y))

    @cached_property
    def _whole(self) -> Tensor:
        states = torch.cat(self.states)
        return self.model.whole | (
            (states == states.round()).all(0) & (self.seen[1] > self.seen[0])
        )

    def _promise(self, k: int, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The most that each optimum could gain, or zero where there is none. And its height."""
        model = self.model
        way = torch.cat(
            [self._allowed(k, x, x.lerp(y, at)) for at in (_START, (1 + _START) / 2, 1)]
        )
        noise = normal(x, self.generator, len(x), model.noise_dim).clamp(-2, 2).repeat(3, 1)
        earned = self._earned(k, way, noise).view(3, -1)
        paid = torch.zeros_like(earned)
        if not any(move.overlaps for move in model.moves):  # whose parts are slow to tell apart
            paid = model.price(k, starts := x.repeat(3, 1), way - starts).view(3, -1)
        paid = paid.where(paid.isfinite().all(0), 0)  # it takes several moves
        left = model.steps - k
        stay = left if model.discount == 1 else (1 - model.discount**left) / (1 - model.discount)
        near, middle, far = (earned * x.new_tensor([1, stay])[:, None, None] + paid).unbind(1)
        rise, rounding = far - middle, 1e3 * torch.finfo(x.dtype).eps * (far.abs() + near.abs())
        leaps = rise > 2 * (middle - near).clamp(min=0) + rounding
        return ((far - near) * leaps).nan_to_num(0, 0, 0).amax(0), earned[2] - earned[1]

    def _earned(self, k: int, y: Tensor, noise: Tensor) -> Tensor:
        model = self.model
        following, earned = model.transition(k, y, noise)
        if k == model.steps - 1 and not self.stationary:
            earned = earned + model.discount * model.terminal(following)
        return earned + model.running(k, y)

    def _measured(
        self, k: int, y: Tensor, height: Tensor, box: Tensor, reach: Tensor
    ) -> DistantOptimum:
        """It ends, along each coordinate, where half of its height is lost."""
        ends, distance = y.repeat(2, 1), (y - self.x0).abs().maximum(self.width)
        rungs = 2 ** torch.linspace(-12, 0, _RUNGS, device=y.device, dtype=y.dtype)
        for i, side in product(reach.nonzero()[:, 0].tolist(), (0, 1)):
            line = y.repeat(1 + _RUNGS, 1)
            line[1:, i] += (2 * side - 1) * rungs * distance[i]
            line = self._allowed(k, y, line.clamp(*box))
            earned = self._earned(k, line, y.new_zeros(len(line), self.model.noise_dim))
            ends[side, i] = line[(earned >= earned[0] - height.abs() / 2).cumprod(0).sum() - 1, i]
        return DistantOptimum(k, y, *ends)
