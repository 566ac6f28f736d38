"""What later bounds ask of earlier steps: a store that must be full by a date starts in time.

Going back from the horizon, each coordinate's bound is drawn in to the last value from which, at
the worst noise, its impulses can still meet the next step's. That is done only where the answer is
the same whatever the other coordinates hold and however far the noise is followed. Then it rules
out no policy that is sure to keep the bounds.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.tensors import normal, stream, thin
from .bounds import Box
from .checked import CheckedProblem
from .refusals import Refusal

_TAILS = (5.2, 7)  # a noise that still differs between these has no worst case
_CONTEXTS, _PROBES, _MOST_ATOMS = 6, 32, 1024
_POINTS, _ZOOMS, _WIDENINGS = 17, 14, 24
_LONG = 512  # steps, beyond which a box that has stopped changing is taken to stay so


class Viability(NamedTuple):
    box: Box
    assured: Tensor  # (steps, 2, d): the sides that the box of the step before leaves in reach


def viability(model: CheckedProblem, hard: Box, contexts: list[Tensor]) -> Viability:
    table = hard.table.expand(model.steps, -1, -1).clone()
    assured = torch.zeros_like(table, dtype=torch.bool)
    given, safe = Viability(hard, assured.clone()), Box(table, model.x0, hard.stride)
    noise, still = extreme_noise(model), 0
    for k in reversed(range(model.steps - 1)):
        if still > 8 and model.steps > _LONG and torch.equal(hard.at(k), hard.at(k + 1)):
            table[k], assured[k + 1] = table[k + 1], assured[k + 2]
            continue
        others = thin(contexts[min(k, len(contexts) - 1)], _CONTEXTS)
        for side, i in _in_doubt(model, safe, k + 1, others).nonzero().tolist():
            with Refusal():  # the model need not answer for the states that are tried
                edge = _Probe(model, safe, k, others, noise, side, i).edge()
                if edge is not None:
                    table[k, side, i], assured[k + 1, side, i] = edge, True
        if (table[k, 0] > table[k, 1]).any():
            return given
        still = still + 1 if torch.equal(table[k], table[k + 1]) else 0
    if out_of_reach(model, safe, 0, model.x0[None]).any():
        return given
    return Viability(Box(table, model.x0, hard.stride), assured)


def out_of_reach(model: CheckedProblem, box: Box, k: int, x: Tensor) -> Tensor:
    """`(n, 2, d)`: the sides of the box that no impulse takes a coordinate to, even alone."""
    (lowest, highest), (low, high) = _reach(model, k, x), box.at(k)
    return torch.stack([highest < low - box.slack, lowest > high + box.slack], 1)


def _reach(model: CheckedProblem, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
    lowest = highest = x
    for move in model.moves:
        lower, upper = move.limits_in(None, k, x)
        offered = (lower <= upper).all(1, keepdim=True)
        lowest = lowest.minimum(move.shift(x, lower.where(offered, 0)))
        highest = highest.maximum(move.shift(x, upper.where(offered, 0)))
    return lowest.where(~model.spilled, -math.inf), highest.where(~model.spilled, math.inf)


def _in_doubt(model: CheckedProblem, box: Box, k: int, x: Tensor) -> Tensor:
    """`(2, d)`: the sides that have a bound, and no unlimited impulse to meet it."""
    lowest, highest = _reach(model, k, x)
    return box.at(k).isfinite() & torch.stack([highest, lowest]).isfinite().any(1)


def extreme_noise(model: CheckedProblem) -> Tensor:
    """`(tails, probes, dim)`: each noise at its ends or its atoms, alone and with the others."""
    x0, dim = model.x0, model.noise_dim
    alone = torch.eye(dim, device=x0.device, dtype=x0.dtype)
    mixed = normal(x0, stream(x0.device, "extremes"), _PROBES * (dim > 1), dim).sign()
    ways = torch.cat([alone, x0.new_ones(1, dim), mixed])
    probes = [ways * _TAILS[-1], -ways * _TAILS[-1]]
    for way, law in zip(alone, model.laws, strict=True):
        if law and law.atoms:
            probes.append(thin(x0.new_tensor(law.atoms.points), _MOST_ATOMS)[:, None] * way)
    bounded = x0.new_tensor([law.bounded if law else (0, 0) for law in model.laws]).view(dim, 2)
    tails = [(bounded.T * _TAILS[-1]).clamp(min=tail) for tail in _TAILS]
    return torch.stack([torch.cat(probes).clamp(-below, above) for below, above in tails])


class _Probe(NamedTuple):
    """One `side` of coordinate `i` at step `k`, with the `others` as in each of some states."""

    model: CheckedProblem
    box: Box
    k: int
    others: Tensor
    noise: Tensor
    side: int
    i: int

    def edge(self) -> float | None:
        """The outermost value that is safe, if all the states and tails agree on one."""
        outwards, ends = 2 * self.side - 1, self.box.at(self.k)[:, self.i].tolist()
        bound, goal = ends[self.side], float(self.box.at(self.k + 1)[self.side, self.i])
        if math.isfinite(bound) and self._safe([bound]).all():
            return bound
        start, width = min(max(goal, ends[0]), ends[1]), (abs(goal) or 1) / 64
        for _ in range(_WIDENINGS):
            inner, outer = (
                min(max(start + way * width, ends[0]), ends[1]) for way in (-outwards, outwards)
            )
            safe = self._safe([inner, outer])
            if safe[0].all() and not safe[1].any():
                return self._between(inner, outer)
            if (safe.any(1) != safe.all(1)).any():
                return None
            width *= 4
        return None

    def _between(self, inner: float, outer: float) -> float | None:
        precision = 1e-6 * max(abs(inner), abs(outer))
        for _ in range(_ZOOMS):
            points = [inner + (outer - inner) * j / (_POINTS - 1) for j in range(_POINTS)]
            safe = self._safe(points)
            count, most = int(safe.all(1).cumprod(0).sum()), int(safe.any(1).cumprod(0).sum())
            if (most - count - 1) * abs(outer - inner) / _POINTS > precision:
                return None
            count = min(max(count, 1), _POINTS - 1)
            inner, outer = points[count - 1], points[count]
        tidy = round(inner, 9 - math.floor(math.log10(1e6 * precision)))
        return tidy if abs(tidy - inner) < 1e-7 * precision else inner

    def _safe(self, values: list[float]) -> Tensor:
        """`(values, states × tails)`."""
        model, (tails, probes, _) = self.model, self.noise.shape
        y = self.others.repeat_interleave(tails * probes, 0).repeat(len(values), 1, 1)
        y[..., self.i] = y.new_tensor(values)[:, None]
        noise = self.noise.flatten(0, 1).repeat(len(values) * len(self.others), 1)
        following = model.step(self.k, y.flatten(0, 1), noise)
        reached = _reach(model, self.k + 1, following)[1 - self.side][:, self.i]
        short = (reached - self.box.at(self.k + 1)[self.side, self.i]) * (2 * self.side - 1) > 0
        return ~short.view(len(values), -1, probes).any(2)
