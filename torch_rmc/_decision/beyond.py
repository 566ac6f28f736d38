"""What to do far beyond the region, where no network can be trusted.

Under linear costs a state that is short of the region's edge should move as the edge does, and make
up the difference. With a lead time the difference lies in one coordinate and the order in another.
So both are measured by what they come to once everything on its way has arrived.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._model.decision import project
from .._model.impulses.base import Move
from .._model.model import Model
from .._simulation.arrival import echoes_of

_RIDGES = (1e-9, 1e-4)  # on parts that move at the edge, and on others
_UNEXPLAINED = 0.1  # a share of the difference: more is not one that moves could make up


class Echo(NamedTuple):
    """What a unit of each coordinate, and of each of the move's columns, comes to after calm steps
    of waiting, in widths of the region. The region's `corners` are infinite in coordinates that no
    move reaches."""

    move: Move
    k: int
    corners: Tensor
    of_states: Tensor  # (d, d)
    of_sizes: Tensor  # (size, d)
    anchor: Tensor  # a usual state within the corners

    @staticmethod
    def of(model: Model, k: int, move: Move, low: Tensor, high: Tensor) -> "Echo":
        widths = (high - low).where(high > low, 1)
        strides = model.grain.amax() + widths / 16 * (not move.integer)
        sizes = move.sizes.stride(move.part(widths) / 16 * (not move.integer))
        sizes = sizes * sizes.new_tensor([sign or 1 for sign in move.signs])
        pushes = move.widen(k, model.x0.expand(move.size, -1), sizes.diag())
        # The model is tried on the side that has room: a sale may not be possible at `x0`.
        strides = strides.where(high - model.x0 >= model.x0 - low, -strides)
        echoes = echoes_of(model, k, strides * (pushes != 0))
        reached = (torch.stack(echoes) != 0).any(1).any(0)
        arrived = echoes_of(model, k, (strides * reached).diag(), len(echoes) - 1)[-1]
        of_states = arrived / strides[:, None] / widths
        of_sizes = pushes / sizes[:, None] @ of_states
        corners = torch.stack([low.where(reached, -torch.inf), high.where(reached, torch.inf)])
        return Echo(move, k, corners, of_states, of_sizes, model.x0.clamp(*corners))

    @property
    def stands_for(self) -> Tensor:
        """`(d, size)`: the least sizes that come to the same as a unit of each coordinate."""
        inverse = torch.linalg.pinv(self.of_sizes.cpu(), rtol=1e-6).to(self.of_sizes)
        return self.of_states @ inverse

    def edge(self, x: Tensor) -> Tensor:
        """Coordinates beyond the region are drawn in together, so that they keep their balance. A
        deep backlog with as much on its way is like a small one, and unlike the region's corner."""
        within, unit = x.clamp(*self.corners), self.move.sizes.unit
        beyond, apart = within != x, x - self.anchor
        share = ((within - self.anchor) / apart).where(beyond, 1).amin(1, keepdim=True)
        shift = (share - 1) * apart * beyond
        if unit is not None and self.move.integer:
            shift = (shift / unit.amax()).round() * unit.amax()
        return (x + shift).clamp(*self.corners)

    def made_up(self, x: Tensor, edge: Tensor, sizes: Tensor) -> Tensor:
        """From the `sizes` at the `edge`. No part starts to move, as it may not pay to."""
        short, moving, echoes = (edge - x) @ self.of_states, sizes != 0, self.of_sizes
        products = echoes @ echoes.T
        ridge = products.diagonal().clamp(min=1e-30) * x.new_tensor(_RIDGES)[(~moving).long()]
        systems = products.double() + ridge.double().diag_embed()
        more = torch.linalg.solve_ex(systems, (short @ echoes.T).double()[..., None])[0][..., 0].to(
            x
        )
        left = (more @ echoes - short).abs().sum(1, keepdim=True)
        explained = left <= _UNEXPLAINED * short.abs().sum(1, keepdim=True)
        wanted = sizes + more.where(explained, 0)
        return project(self.move, self.k, x, wanted, wanted * sizes > 0)
