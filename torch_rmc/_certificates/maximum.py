"""The best of all allowed impulses: every whole size or every node, the limits, and a zoom."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.forcing import fine, forced
from .._model.impulses.base import Move
from .._model.model import Model
from .mesh import Axis, Misfit, Place, Tables

_AT_ONCE = 2**19  # candidates
_PROBES, _ZOOMS, _SHRINK = (-0.75, -0.5, -0.25, 0.25, 0.5, 0.75), 3, 4
_MOST_ZOOMS = 14  # for a kink, where a near miss costs its distance and not the square of it
_TINY = _SHRINK**-_ZOOMS  # of a cell


class Best(NamedTuple):
    z: Tensor
    value: Tensor


class Prospects:
    """`π·dt` plus a `continuation`, for the states `(rows, …, d)` after one step's decision.

    A search goes on until what it may still miss is under `precision`, in the mean.
    """

    def __init__(
        self, model: Model, k: int, continuation: Tables, nodes: Tensor, precision: float
    ) -> None:
        self.model, self.k, self.continuation = model, k, continuation
        self.mesh, self.precision = continuation.mesh, precision
        self.at_nodes = Tables(self.mesh, self._running(nodes) + continuation.values)

    def __call__(self, y: Tensor) -> Tensor:
        return self._running(y) + self.continuation(y)

    def best(self, x: Tensor) -> Best:
        """The most that `κ` and these values can add up to, from the states `(rows, n, d)`."""
        lengths = dict(zip(self.mesh.coords, self.mesh.shape, strict=True))
        widest = max(math.prod(lengths[i] for i in move.coords) for move in self.model.moves)
        at_once = max(1, _AT_ONCE // (len(x) * widest))
        parts = [self._best(part.contiguous()) for part in x.split(at_once, 1)]
        return Best(*(torch.cat(part, 1) for part in zip(*parts, strict=True)))

    def _best(self, x: Tensor) -> Best:
        model, k = self.model, self.k
        best = Best(torch.zeros_like(x), model.waiting(k, x, self(x)))
        for move in model.moves:
            z, value = _Search(self, move, x).best()
            best = _better(best, Best(move.widen(k, x, z * value.isfinite()[..., None]), value))
        if model.safe and (stuck := best.value.isneginf()).any():
            best.z[stuck], reward = forced(model, k, x[stuck])
            reward -= fine(model, k, x[stuck], (x + best.z)[stuck])
            best.value[stuck] = reward + self(model.inside(k, x + best.z))[stuck]
        return best

    def _running(self, y: Tensor) -> Tensor:
        return self.model.running(self.k, y.flatten(0, -2)).view(y.shape[:-1])


class _Options(NamedTuple):
    """Sizes `(rows, n, c)` in one coordinate, and where they lead."""

    sizes: Tensor
    place: Place
    allowed: Tensor | None = None  # all, by default
    complete: bool = False  # whether there are no others


class _Search:
    def __init__(self, prospects: Prospects, move: Move, x: Tensor) -> None:
        self.prospects, self.move, self.x, self.k = prospects, move, x, prospects.k
        mesh, self.start = prospects.mesh, move.part(x)
        self.axes = [mesh.axes[mesh.coords.index(i)] for i in move.coords]
        lower, upper = (limit.view_as(self.start) for limit in self._limits())
        self.offered = (lower <= upper).all(2)
        lower, upper = (limit.where(self.offered[..., None], 0) for limit in (lower, upper))
        self.region = mesh.corners(x)
        self.lower, self.upper = move.sizes.narrowed(
            lower, upper, *move.aims(self.k, x, *self.region)
        )
        self.rest = self._allowed(torch.zeros_like(lower)[:, :, None])[:, :, 0]

    def _limits(self) -> Iterator[Tensor]:
        return (limit.contiguous() for limit in self.move.limits(self.k, self.x.flatten(0, 1)))

    def best(self) -> Best:
        options = [self._options(j, axis) for j, axis in enumerate(self.axes)]
        loose = [j for j, option in enumerate(options) if not option.complete]
        best = self._scan(options)
        # Leaving a coordinate alone may save a cost, and need not end on a node.
        for count in range(1, min(len(loose) + 1, len(options))):
            for idle in combinations(loose, count):
                some = [
                    self._resting(j) if j in idle else option for j, option in enumerate(options)
                ]
                best = _better(best, self._scan(some))
        if not loose:
            return self._best_of(best.z[:, :, None])
        # The scan interpolates the running reward, which from here on is exact.
        best = best._replace(value=torch.full_like(best.value, -math.inf))
        steps = {j: self._spacing(j, self.rest) for j in loose}
        for j in loose:
            near = [self.rest[..., j] + way * self._least(j, _TINY * steps[j]) for way in (-1, 1)]
            if (least := self.move.sizes.least) is not None:
                near.append(torch.full_like(near[0], self.move.sign) * least[j])
            ends = [best.z[..., j], self.lower[..., j], self.upper[..., j], *near]
            best = _better(best, self._best_of(self._with_sizes(best, j, torch.stack(ends, 2))))
        steps = {j: self._spacing(j, best.z) for j in loose}
        for zoom in range(1, _MOST_ZOOMS + 1):
            doubt = torch.zeros_like(best.value)
            for j in loose:
                stride = self._least(j, steps[j] / _SHRINK**zoom) * _SHRINK
                probes = best.z[..., j, None] + stride[..., None] * self.x.new_tensor(_PROBES)
                z, values = self._tried(self._with_sizes(best, j, probes))
                if zoom >= _ZOOMS:
                    doubt += self._doubt(j, z, values) * (stride < steps[j])
                best = _better(best, _top(z, values))
            if zoom >= _ZOOMS and not float(doubt.mean()) > self.prospects.precision:
                break
        return best

    def _doubt(self, j: int, z: Tensor, values: Tensor) -> Tensor:
        """About what may lie between the probes: how far a peak's gentler side rises in a quarter
        of their spacing. The sparse ends of the mesh, where values can be huge, are left out."""
        gaps, (low, high) = z[..., j].diff(dim=2), self.axes[j].dense
        falling, rising = (values.diff(dim=2) / gaps).nan_to_num_(0, 0, 0).aminmax(dim=2)
        target = self.start[..., j] + z[..., 0, j]
        slope = rising.minimum(-falling).clamp_(min=0) * ((target >= low) & (target <= high))
        return slope * gaps[..., 0] / 4

    def _options(self, j: int, axis: Axis) -> _Options:
        start, lower, upper = (part[..., j, None] for part in (self.start, self.lower, self.upper))
        rules, nodes = self.move.sizes.of(j), axis.nodes
        unit = 1 if rules.unit is None else float(rules.unit)
        span = float((upper - lower).max()) / unit
        if span == 0 or (self.move.integer and span < len(nodes)):
            counts = torch.arange(
                math.ceil(span - 1e-6) + 1, device=lower.device, dtype=lower.dtype
            )
            sizes = rules.each(lower + unit * counts, lower, upper)
            return _Options(sizes, axis.locate(start + sizes), complete=True)
        if axis.exact:
            raise Misfit(axis.coord)
        first, last = (torch.bucketize(start + limit, nodes) for limit in (lower, upper))
        band = first + torch.arange(int((last - first).max()) + 1, device=first.device)
        wanted = nodes.take(band.clamp_(max=len(nodes) - 1)).sub_(start)
        sizes = rules.each(wanted, lower, upper)
        if self.move.integer:
            return _Options(sizes, axis.locate(start + sizes))
        return _Options(sizes, Place(band), sizes == wanted)

    def _resting(self, j: int) -> _Options:
        sizes = self.rest[..., j, None]
        return _Options(sizes, self.axes[j].locate(self.start[..., j, None] + sizes))

    def _scan(self, options: list[_Options]) -> Best:
        """Every combination of the coordinates' options."""
        rows, mesh = self.x.shape[:2], self.prospects.mesh

        def along(j: int, part: Tensor) -> Tensor:
            return part.view(*rows, *(-1 if i == j else 1 for i in range(len(options))))

        if self.move.spills:  # such a move leaves the lines of the mesh
            every = torch.broadcast_tensors(*(along(j, o.sizes) for j, o in enumerate(options)))
            return self._best_of(self._allowed(torch.stack(every, -1).flatten(2, -2)))
        places = []
        for axis in mesh.axes:
            j = self.move.coords.index(axis.coord) if axis.coord in self.move.coords else -1
            node, share = options[j].place if j >= 0 else axis.locate(self.x[..., axis.coord])
            places.append(Place(along(j, node), None if share is None else along(j, share)))
        values = self.prospects.at_nodes.read(places)
        for j, option in enumerate(options):
            if option.allowed is not None:
                values.masked_fill_(~along(j, option.allowed), -math.inf)
        sizes = [along(j, option.sizes).expand_as(values) for j, option in enumerate(options)]
        z = torch.stack(sizes, -1).flatten(2, -2)
        return self._best_of(z, values.flatten(2))

    def _with_sizes(self, best: Best, j: int, sizes: Tensor) -> Tensor:
        z = best.z[:, :, None].repeat(1, 1, sizes.shape[2], 1)
        z[..., j] = sizes
        return self._allowed(z)

    def _best_of(self, z: Tensor, values: Tensor | None = None) -> Best:
        return _top(*self._tried(z, values))

    def _tried(self, z: Tensor, values: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The moves `(rows, n, c, size)` as they can be made, and the `values` that they lead to
        with their rewards added."""
        x = self.x
        if values is None:
            starts, z = x[:, :, None].expand(*z.shape[:3], -1), z * self.offered[..., None, None]
            z = self.move.kept(self.k, starts, z, self.region) * self.offered[..., None, None]
            values = self.prospects(self.move.apply(self.k, starts, z))
        allowed = (z != 0).any(3) & self.offered[..., None] & (values > -math.inf)
        if self.move.sizes.total is not None:
            allowed &= self.move.sizes.fits(z)
        rewards = self.move.rewards(self.k, *(part.flatten(0, 1) for part in (x, z, allowed)))
        return z, values + rewards.view_as(values)

    def _allowed(self, z: Tensor) -> Tensor:
        return self.move.allowed(z, self.lower[:, :, None], self.upper[:, :, None])

    def _spacing(self, j: int, z: Tensor) -> Tensor:
        return self.axes[j].spacing(self.start[..., j] + z[..., j])

    def _least(self, j: int, step: Tensor) -> Tensor:
        return self.move.sizes.of(j).stride(step)


def _top(z: Tensor, values: Tensor) -> Best:
    value, choice = values.max(2)
    return Best(z.take_along_dim(choice[..., None, None], 2)[:, :, 0], value)


def _better(first: Best, second: Best) -> Best:
    wins = second.value > first.value
    return Best(torch.where(wins[..., None], second.z, first.z), first.value.maximum(second.value))
