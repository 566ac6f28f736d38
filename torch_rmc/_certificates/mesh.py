"""Values on a mesh over the coordinates that impulses can influence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

SAME = 1e-9  # values closer than this share of their size differ by rounding alone
_SHEER = 100  # how much steeper a cliff is than its cell's chord
_ISOLATED = 8  # how much more the values bend at a jump than one node away


class Misfit(Exception):
    """A coordinate has done what the mesh took it to be unable to do."""

    def __init__(self, coord: int) -> None:
        self.coord = coord


class Place(NamedTuple):
    """A node, and the share of the way to the next. On the node itself there is no share."""

    node: Tensor
    share: Tensor | None = None


@dataclass(frozen=True)
class Axis:
    """The nodes of an `exact` axis are all the values that its coordinate can take."""

    coord: int
    nodes: Tensor
    exact: bool
    dense: tuple[float, float] = (-math.inf, math.inf)

    @cached_property
    def cells(self) -> Tensor:
        return self.nodes.diff()

    def locate(self, values: Tensor) -> Place:
        nodes, values = self.nodes, values.contiguous()
        if self.exact:
            node = torch.bucketize(values, nodes[:-1] + self.cells / 2)
            if ((values - nodes[node]).abs() > SAME * nodes.abs().max()).any():
                raise Misfit(self.coord)
            return Place(node)
        node = torch.bucketize(values, nodes[1:-1], right=True)
        return Place(node, (values - nodes.take(node)).div_(self.cells.take(node)).clamp_(0, 1))

    def spacing(self, values: Tensor) -> Tensor:
        """The widest of the cells at and beside each value."""
        widest = max_pool1d(self.cells[None], 3, 1, 1)[0]
        return widest[self.locate(values).node]


@dataclass(frozen=True)
class Mesh:
    axes: Sequence[Axis]

    @cached_property
    def shape(self) -> list[int]:
        return [len(axis.nodes) for axis in self.axes]

    @cached_property
    def coords(self) -> list[int]:
        return [axis.coord for axis in self.axes]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def states(self, others: Tensor) -> Tensor:
        """`(n, nodes, d)`: every node, with the other coordinates of each row of `others`."""
        points = torch.cartesian_prod(*(axis.nodes for axis in self.axes)).view(len(self), -1)
        states = others[:, None].repeat(1, len(self), 1)
        states[..., self.coords] = points
        return states

    def corners(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Of the states that it can read. Only axes that are not exact have ends."""
        low, high = (like.new_full(like.shape[-1:], end) for end in (-math.inf, math.inf))
        for axis in self.axes:
            if not axis.exact:
                low[axis.coord], high[axis.coord] = axis.nodes[0], axis.nodes[-1]
        return low, high

    def locate(self, x: Tensor) -> list[Place]:
        return [axis.locate(x[..., axis.coord]) for axis in self.axes]


class _Shape(NamedTuple):
    """What each cell adds to its chord at a share `s` of the way:
    `bend·s·(s − 1) + min(rise·s, fall·(1 − s))`."""

    bend: Tensor
    rise: Tensor
    fall: Tensor
    jump: Tensor  # its height, where a cliff cannot be a smooth change of curvature


class Tables:
    """Several functions on one mesh, one a row.

    A smooth function is read from parabolas. A best target often lies on a peak's corner or a
    cliff's edge between two nodes, so those are rebuilt from the slopes beside them, erring high.
    Beyond an axis's dense part the reading is linear, as a curve could swing far in such cells.
    """

    def __init__(self, mesh: Mesh, values: Tensor, linear: bool = False) -> None:
        self.mesh, self.values, self.linear = mesh, values.contiguous(), linear
        self._strides = [math.prod(mesh.shape[i + 1 :]) for i in range(len(mesh.shape))]
        self._shapes: dict[int, _Shape] = {}

    def __call__(self, x: Tensor) -> Tensor:
        """At states `(rows, …, d)`."""
        return self.read(self.mesh.locate(x))

    def read(self, places: Sequence[Place]) -> Tensor:
        """At a place on each axis. Their shapes broadcast, and start with the rows."""
        first, shares = self._cells(places)
        result = self._straight(self.values, first, shares)
        for i, share in () if self.linear else shares.items():
            across, rest = {j: other for j, other in shares.items() if j != i}, 1 - share
            parts = self._shape(i)[:3]
            bend, rise, fall = (self._straight(part, first, across) for part in parts)
            result += (
                rise.mul_(share).minimum(fall.mul_(rest)).addcmul_(bend, share * rest, value=-1)
            )
        return result

    def jumps(self, places: Sequence[Place]) -> Tensor:
        """The height of any jump in the cells of these places."""
        first, shares = self._cells(places)
        heights = self.values.new_zeros(first.shape)
        for i in shares:
            across = {j: other for j, other in shares.items() if j != i}
            heights += self._straight(self._shape(i).jump, first, across)
        return heights

    def _cells(self, places: Sequence[Place]) -> tuple[Tensor, dict[int, Tensor]]:
        """Their first nodes, and the shares along each axis that has any."""
        first = places[-1].node
        for place, stride in zip(places[:-1], self._strides, strict=False):
            first = first + place.node * stride
        return first, {i: place.share for i, place in enumerate(places) if place.share is not None}

    def _straight(self, table: Tensor, first: Tensor, shares: dict[int, Tensor]) -> Tensor:
        if not shares:
            return table.gather(1, first.flatten(1)).view(first.shape)
        (i, share), *rest = shares.items()
        low = self._straight(table, first, dict(rest))
        return low.lerp_(self._straight(table[:, self._strides[i] :], first, dict(rest)), share)

    def _shape(self, i: int) -> _Shape:
        if i not in self._shapes:
            values = self.values.view(-1, *self.mesh.shape).movedim(i + 1, -1)
            axis = self.mesh.axes[i]
            dense = (axis.nodes[1:] > axis.dense[0]) & (axis.nodes[:-1] < axis.dense[1])
            parts = (pad(part.where(dense, 0), (0, 1)) for part in _cell_shapes(values, axis.cells))
            self._shapes[i] = _Shape(*(p.movedim(-1, i + 1).flatten(1) for p in parts))
        return self._shapes[i]


def _cell_shapes(values: Tensor, cells: Tensor) -> _Shape:
    """Along the last axis, from the curvature at the two nodes on either side of each cell."""
    pairs = cells[1:] + cells[:-1]
    curvature, pairs = pad((values.diff() / cells).diff() / pairs, (2, 2)), pad(pairs, (1, 1))
    far_left, left, right, far_right = (curvature[..., i : i + len(cells)] for i in range(4))
    smooth = torch.where(left.sign() * right > 0, 2 / (1 / left + 1 / right), 0)
    beside = far_left.maximum(far_right).clamp(max=0)
    corner = beside > smooth / 2
    bend = torch.where(corner, beside, smooth)
    rise, fall = (bend - left) * pairs[:-1] * cells, (bend - right) * pairs[1:] * cells
    # At a cliff the high side goes on across the cell.
    cliff = rise.abs().minimum(fall.abs()) * (left.sign() * right < 0)
    isolated = left.abs().minimum(right.abs()) > _ISOLATED * far_left.abs().maximum(far_right.abs())
    return _Shape(
        bend * cells**2,
        torch.where(corner, rise, cliff.where(left < 0, _SHEER * cliff)),
        torch.where(corner, fall, cliff.where(right < 0, _SHEER * cliff)),
        cliff * isolated,
    )
