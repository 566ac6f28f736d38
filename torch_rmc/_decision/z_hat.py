"""Z-hat: a network that learns the search's answers, so that paths need no search."""

from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar

import torch
from torch import Tensor

from .._model.impulses.base import Move
from .._model.model import chunk_rows
from .._model.rows import Rows, in_chunks, may_branch
from .._surrogates.base import Tensors, nested, within
from .._surrogates.network import Perceptron
from .argmax import Offer, argmax, valued
from .maximisers import Maximiser
from .probes import Probes
from .q_function import QFunction
from .search import FEW_ITEMS

_DISTANCES = 128  # to examples, that are held at once for each row of a chunk
_TRUSTED_EXCESS = 0.25  # of the region's width


@dataclass
class ZHat(Maximiser):
    """The network gives the target of each controlled coordinate. Where moving a coordinate has
    a cost of its own, further outputs say whether that coordinate is worth moving."""

    code: ClassVar[int] = 7

    q: QFunction
    move: Move
    network: Perceptron
    # Sites and their best moves. They are kept where those jump, which a smooth fit would smear.
    examples: Tensor | None = None
    # (2, inputs): beyond the inputs that it learnt from, a network may bend any way.
    fence: Tensor | None = None
    polishes: bool = False  # whether its answer is only where a few probes of Q-hat start

    def __post_init__(self) -> None:
        self._warp = self.q.region.warp.select(self.move.index)
        self._encoding = self.q.encoding.with_levels_as_inputs()
        edges = torch.stack([self._encoding.columns(corner, 0) for corner in self.q.region.corners])
        self._fence = edges if self.fence is None else self.fence
        trusted = self.q.region.grown(_TRUSTED_EXCESS)
        self._trusted = (
            self.move.part(trusted.low.minimum(self.q.region.low)),
            self.move.part(trusted.high.maximum(self.q.region.high)),
        )

    def wanted(self, x: Tensor, fence: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each coordinate's move before any limit, and the outputs that choose the coordinates."""
        inputs, size = self._encoding.inputs(self.q.k, x), self.move.size
        outputs = self.network.outputs(inputs if fence is None else inputs.clamp(*fence))
        return self._warp.inverse(outputs[:, :size]) - self.move.part(x), outputs[:, size:]

    def offer(self, x: Tensor) -> Offer:
        wanted, gates = self.wanted(x)
        moves = [_gated(wanted, gates), *self._flipped(wanted, gates), *self._recalled(x)]
        moves, start = self._whole(moves), self.move.part(x)
        inputs = self._encoding.inputs(self.q.k, x)
        if not may_branch():  # within the fence this is the first move again
            offer = self._best(x, [*moves, _gated(*self.wanted(x, self._fence))])
        else:
            offer = self._best(x, moves)
            if rows := Rows((inputs.clamp(*self._fence) != inputs).any(1)):
                at_fence = self._best(rows.of(x), [_gated(*self.wanted(rows.of(x), self._fence))])
                offer = offer.updated(rows, offer.of(rows).or_better(at_fence))
        far = (start.clamp(*self._trusted) != start).any(1)
        if rows := Rows(far | self.polishes):
            offer = offer.updated(rows, self._probed(rows.of(x), offer.of(rows), rows.of(far)))
        return offer

    def hurried(self) -> "ZHat":
        return replace(self, polishes=False)

    def _probed(self, x: Tensor, offer: Offer, far: Tensor) -> Offer:
        """Far from its data the network's guess is worthless, so each part is scanned first."""
        probes, (z, _, value) = Probes(self.q, self.move, x), offer
        if not self.polishes:
            z, value = probes.scanned(z, value)
        elif rows := Rows(far):
            found = Probes(self.q, self.move, rows.of(x)).scanned(rows.of(z), rows.of(value))
            z, value = map(rows.into, (z, value), found)
        step = torch.where(far[:, None], probes.gaps / 2, z.abs() / 5)
        z = probes.polish(z, value, step, [-1, 1], 3, 1 / 2)[0]
        return offer.or_better(valued(self.q, self.move, x, self.move.snapped(self.q.k, x, z)))

    def _whole(self, moves: list[Tensor]) -> list[Tensor]:
        """Where sizes have gaps, those on both sides of the network's answer are tried. So is a
        full load."""
        move, sizes, guess = self.move, self.move.sizes, moves[0]
        if sizes.total is not None:
            load = guess.where(guess * sizes.sign > 0, 0)
            moves = [*moves, (load * sizes.total / load.abs().sum(1, keepdim=True)).nan_to_num(0)]
        if not sizes.coarse or move.size > (FEW_ITEMS if move.ruled else 1):
            return moves
        sides = torch.stack(sizes.bracket(guess), 2).unbind(1)
        return [
            *(torch.stack(corner, 1) for corner in product(*(s.unbind(1) for s in sides))),
            *moves[1:],
        ]

    def _flipped(self, wanted: Tensor, gates: Tensor) -> list[Tensor]:
        """A tiny network can swing between its sites, and a wrong gate costs a whole item's cost.
        So with few items each is also tried the other way."""
        if not 0 < gates.shape[1] <= FEW_ITEMS:
            return []
        flips = 1 - 2 * torch.eye(gates.shape[1], device=gates.device, dtype=gates.dtype)
        return [_gated(wanted, gates * flip) for flip in flips]

    def _recalled(self, x: Tensor) -> list[Tensor]:
        """The size and the target of the nearest example."""
        if self.examples is None:
            return []
        sites, sizes = self.examples.split([x.shape[1], self.move.size], 1)
        here, there = (
            self.network.standardise(self._encoding.inputs(self.q.k, y)) for y in (x, sites)
        )
        norms, rows = there.square().sum(1), _DISTANCES * chunk_rows(self.q.model) // len(there)
        parts = in_chunks(here, rows)
        nearest = torch.cat(
            [torch.addmm(norms, part, there.T, alpha=-2).argmin(1) for part in parts]
        )
        size = sizes[nearest]
        return [size, (size + self.move.part(sites[nearest] - x)) * (size != 0)]

    def _best(self, x: Tensor, moves: list[Tensor]) -> Offer:
        move, k, z = self.move, self.q.k, torch.stack(moves, 1)
        limits = move.limits(k, x)
        # A coordinate that is to stay does so even outside the region, if its limits let it.
        rest = move.allowed(torch.zeros_like(moves[0]), *limits)[:, None]
        near = move.limits_near(k, x, *self.q.region.corners, limits)
        lower, upper = (limit[:, None].where(z != 0, rest) for limit in near)
        return argmax(self.q, move, x, move.allowed(z, lower, upper))

    def tensors(self) -> Tensors:
        flag = self.q.model.x0.new_ones(1) if self.polishes else None
        optional = {"examples": self.examples, "fence": self.fence, "polishes": flag}
        given = {name: tensor for name, tensor in optional.items() if tensor is not None}
        return nested("network", self.network.tensors()) | given

    @classmethod
    def restore(cls, q: QFunction, move: Move, tensors: Tensors) -> "ZHat":
        network = Perceptron.restore(within("network", tensors))
        examples, fence = tensors.get("examples"), tensors.get("fence")
        return cls(q, move, network, examples, fence, "polishes" in tensors)


def _gated(z: Tensor, gates: Tensor) -> Tensor:
    return z * (gates > 0) if gates.shape[1] else z
