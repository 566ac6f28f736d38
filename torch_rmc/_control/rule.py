"""The decision at one step: act where `M > Q`, by the best impulse."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.model import Model
from .._model.moves import LinearMove, Move, ResetMove
from .._surrogates.base import Surrogate, Tensors, nested, within
from .common_target import CommonTarget
from .first_order import FirstOrder
from .movers import DirectSearch, FixedTarget, Idle, Mover, Offer, better_offer
from .q_function import QFunction, chunk_rows
from .region import Region
from .z_hat import ZHat


class Decision(NamedTuple):
    z: Tensor  # (n, d), and exactly zero where one waits
    reward: Tensor  # κ
    value: Tensor | None  # V-hat, which a rule given as a plain function lacks


@dataclass(frozen=True)
class Rule:
    q: QFunction
    movers: list[Mover]

    def decide(self, x: Tensor) -> Decision:
        return Decision(*self.outcome(x))

    def value(self, x: Tensor) -> Tensor:
        return self.outcome(x).value

    def outcome(self, x: Tensor) -> Offer:
        rows = 4 * chunk_rows(self.q.model)
        if len(x) <= rows:
            return self._decide(x)
        return Offer(*map(torch.cat, zip(*map(self._decide, x.split(rows)), strict=True)))

    def _decide(self, x: Tensor) -> Offer:
        wait = self.q(x)
        offer = self.best_offer(x, wait)
        acts = offer.value > wait
        # Beyond the trained region Q-hat is a guess. Whoever would act at its edge acts there too.
        edge = x.clamp(*self._far_edges)
        doubtful = ((edge != x).any(1) & ~acts).nonzero()[:, 0]
        if len(doubtful):
            beyond, edge = x[doubtful], edge[doubtful]
            both = self.best_offer(torch.cat([beyond, edge]))
            (z, _), (reward, _), (value, at_edge) = (part.chunk(2) for part in both)
            inwards = ((edge - beyond) * z > 0).any(1) & (value > -math.inf)
            acts[doubtful] = (at_edge > self.q(edge)) & inwards
            offer.z[doubtful], offer.reward[doubtful], offer.value[doubtful] = z, reward, value
        return Offer(
            torch.where(acts[:, None], offer.z, 0),
            torch.where(acts, offer.reward, 0),
            torch.where(acts, offer.value, wait),
        )

    @cached_property
    def _far_edges(self) -> tuple[Tensor, Tensor]:
        """The region's edges from beyond which some impulse leads back."""
        region, (lowered, raised) = self.q.region, self.q.model.pushed
        return region.low.where(raised, -math.inf), region.high.where(lowered, math.inf)

    def best_offer(self, x: Tensor, to_beat: Tensor | None = None) -> Offer:
        """The best impulse given that one acts. Offers below `to_beat` may be left out."""
        if to_beat is None:
            to_beat = x.new_full((len(x),), -math.inf)
        best = None
        for mover in self.movers:
            offer = _ask(mover, x, mover.worth_asking(x, to_beat))
            offer = offer._replace(z=mover.move.widen(x, offer.z))
            best = offer if best is None else better_offer(best, offer)
        assert best is not None
        return best

    def tensors(self) -> Tensors:
        found = {"region": self.q.region.tensor()} | nested("q", self.q.continuation.tensors())
        for i, mover in enumerate(self.movers):
            kind = torch.tensor(_KINDS.index(type(mover)), device=self.q.model.device)
            found |= nested(f"move{i}", mover.tensors() | {"kind": kind})
        return found

    @staticmethod
    def restore(model: Model, k: int, surrogate: Surrogate, tensors: Tensors) -> "Rule":
        tensors = {name: tensor.to(model.device, copy=True) for name, tensor in tensors.items()}
        continuation = surrogate.restore(within("q", tensors))
        q = QFunction(model, k, continuation, Region.restore(tensors["region"]))
        moves = enumerate(model.moves)
        return Rule(q, [_restore(q, move, within(f"move{i}", tensors)) for i, move in moves])


def needs_search(model: Model, move: Move) -> bool:
    """Whether the best impulse differs from state to state in a way that must be searched for."""
    return not (isinstance(move, ResetMove) or (isinstance(move, LinearMove) and model.dim == 1))


def _ask(mover: Mover, x: Tensor, where: Tensor | None) -> Offer:
    if where is None:
        return mover.offer(x)
    rows = where.nonzero()[:, 0]
    whole = Idle(mover.q, mover.move).offer(x)
    if len(rows):
        for column, part in zip(whole, mover.offer(x[rows]), strict=True):
            column[rows] = part
    return whole


# Stored files hold these positions.
_KINDS = (FixedTarget, FirstOrder, ZHat, DirectSearch, Idle, CommonTarget)


def _restore(q: QFunction, move: Move, tensors: Tensors) -> Mover:
    kind = _KINDS[int(tensors["kind"])]
    if kind is ZHat:
        return ZHat.restore(q, move, tensors)
    if kind is FirstOrder and isinstance(move, LinearMove):
        return FirstOrder(q, move, tensors["targets"])
    if kind is CommonTarget and isinstance(move, LinearMove):
        return CommonTarget(q, move, tensors["target"])
    return kind(q, move)  # type: ignore[call-arg, arg-type]
