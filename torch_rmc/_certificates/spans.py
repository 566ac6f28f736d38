"""Where a mesh needs nodes: densely where paths go, and sparsely wherever else they could."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._model.absorption import absorbing_levels
from .._model.model import Model
from .._runtime.tensors import normal, pick, stream, thin
from .._simulation.distant_optima import Scan
from .mesh import SAME, Axis
from .tracks import Tracks

_FEW = 64  # values
_MARGIN = 0.1  # of the width that paths cover, on each side
_KNOTS = 16
_EXTREME_PATHS = 32
_FAR_NOISE = 5
_SURROUNDINGS = 4  # of an island, in its widths


@dataclass(frozen=True)
class Span:
    """One coordinate. `knots` are quantiles of its paths, and `ends` are as far as it can go.
    `marks` are values that recur, the commonest first: with `exact`, they are all there are."""

    coord: int
    knots: list[float]
    ends: tuple[float, float]
    marks: list[float]
    whole: bool
    exact: bool
    islands: list[tuple[float, float]]  # around distant optima, which get nodes of their own

    @property
    def logged(self) -> bool:
        return self.ends[0] > 0 and self.knots[-1] > 8 * self.knots[0]

    def holds(self, x: Tensor) -> Tensor:
        """Whether the states lie where the nodes are dense."""
        low, high = self.ends if self.exact else self._core()
        values = x[..., self.coord]
        return (values >= low) & (values <= high)

    def axis(self, count: int, like: Tensor) -> Axis:
        """With about `count` nodes, unless it is exact."""
        if self.exact:
            return Axis(self.coord, like.new_tensor(sorted(self.marks)), True)
        marks, spread = np.array([*self.ends, *self.marks[: count // 2]]), self._spread(count)
        apart = np.abs(spread[:, None] - marks).min(1) > 1e-3 * np.gradient(spread)
        nodes = np.concatenate([marks, spread[apart].round() if self.whole else spread[apart]])
        low, high = self._core()
        rounding = SAME * (high - low)
        dense = low + rounding, high - rounding
        return Axis(self.coord, like.new_tensor(np.unique(nodes)), False, dense)

    def _core(self) -> tuple[float, float]:
        low, high = self.knots[0], self.knots[-1]
        if self.logged:
            low, high = low / (high / low) ** _MARGIN, high * (high / low) ** _MARGIN
        else:
            low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        return max(low, self.ends[0]), min(high, self.ends[1])

    def _spread(self, count: int) -> np.ndarray:
        """Two thirds of the core's nodes are even, and a third follow the paths. Beyond the core
        the cells grow by a constant factor."""
        scale = np.log if self.logged else np.asarray
        (low, high), (least, most) = scale(self._core()), scale(self.ends)
        knots = np.unique([low, *scale(self.knots), high])
        shares = np.linspace(0, 1, len(knots)) + 2 * (knots - low) / (high - low)
        inner = count * 3 // 4
        parts, cell = [np.interp(np.linspace(0, 3, inner + 1), shares, knots)], (high - low) / inner
        for edge, end in ((low, least), (high, most)):
            outer = min(count // 8, int(abs(end - edge) / cell))
            if outer:
                distances = np.geomspace(cell, abs(end - edge), outer + 1)[:-1]
                parts.append(edge + np.sign(end - edge) * distances)
        nodes = np.concatenate(parts)
        parts = [np.exp(nodes) if self.logged else nodes]
        for first, last in self.islands:
            if ((parts[0] >= first) & (parts[0] <= last)).sum() >= count // 8:
                continue
            away = (last - first) * np.geomspace(1 / count, _SURROUNDINGS, count // 8)
            parts += [first - away, np.linspace(first, last, count // 4), last + away]
        return np.unique(np.concatenate(parts).clip(*self.ends))


@dataclass(frozen=True)
class Survey:
    """What is known of where the model goes: the `paths` of a policy, `explored` states, and the
    range that was `scanned` for distant optima."""

    model: Model
    paths: Tracks
    explored: Tensor
    scanned: Scan

    def spans(
        self, wide: Collection[int], coords: list[int], extra: Tensor, widths: float, signed: bool
    ) -> list[Span]:
        """Those in `wide` are known to take many values, and `extra` states count as the paths'.

        The ends lie at most `widths` times the paths' width beyond them. Without `signed`, a
        coordinate that was never negative is taken to stay so.
        """
        model, visited = self.model, torch.cat([thin(self.paths.states(), 2**16), extra])
        seen = torch.cat([visited, self.explored])
        whole = (seen == seen.round()).all(0)
        low, high = seen.aminmax(dim=0)
        room = widths * torch.where(high > low, high - low, high.abs().clamp(min=1))
        caps = torch.stack([low - room, high + room])
        positive = model.positive if signed else low >= 0
        caps[0] = torch.where(positive & (low >= 0), (low / (1 + widths)).maximum(caps[0]), caps[0])
        caps = torch.where(whole, torch.stack([caps[0].ceil(), caps[1].floor()]), caps)
        for optimum in self.scanned.optima:
            around = optimum.low.lerp(optimum.high, caps.new_tensor([[-1], [2]])).clamp(
                *self.scanned.box
            )
            caps = torch.stack(
                torch.cat([caps, torch.where(whole, around.round(), around)]).aminmax(dim=0)
            )
        reached = torch.cat([seen, self._farthest(coords, caps)])
        levels, spans = absorbing_levels(model, thin(seen, 4096)), []
        for i in coords:
            values = _distinct(reached[:, i])[0]
            exact = len(values) == 1 or (takes_few(values) and i not in wide)
            ends = float(values[0]), float(values[-1])
            marks = values.tolist() if exact else _marks(seen[:, i], self._jumps(levels, i), ends)
            own_whole = bool((values == values.round()).all())
            knots = _knots(visited[:, i], seen[:, i], reached[:, i])
            islands = [
                (float(optimum.low[i]), float(optimum.high[i])) for optimum in self.scanned.optima
            ]
            spans.append(Span(i, knots, ends, marks, own_whole, exact, islands))
        return spans

    def _jumps(self, absorbing: Tensor, i: int) -> list[tuple[float, int]]:
        """Values of coordinate `i` at which the value may jump, and the side on which it does: at
        an absorbing level, and where a bound starts to force an impulse."""
        jumps = list(zip(absorbing[:, i].tolist(), (1, -1), strict=True))
        for side, way in enumerate((-1, 1)) if self.model.safe else ():
            assert self.model.safe is not None
            limits = thin(self.model.safe.table[:, side, i].unique(), _KNOTS)
            jumps += [(limit, way) for limit in limits.tolist()]
        return [(level, way) for level, way in jumps if math.isfinite(level)]

    def _farthest(self, coords: list[int], caps: Tensor) -> Tensor:
        """The extreme states of paths that take every impulse to its limits, in violent noise."""
        model, generator = self.model, stream(self.model.device, "scouts")
        x, reached = self.paths.before[0, :1].repeat(_EXTREME_PATHS, 1), []
        for k in range(model.steps):
            moves = [move.towards(k, x, cap.expand_as(x)) for move in model.moves for cap in caps]
            y = torch.cat([x, *(x + z for z in moves)])
            noise = _FAR_NOISE * normal(y, generator, len(y), model.noise_dim).clamp(-1, 1)
            following = model.step(k, y, noise)[:, coords].clamp(*caps[:, coords])
            reached.append(y[torch.cat([y.argmin(0)[coords], y.argmax(0)[coords]])])
            extreme = following[torch.cat([following.argmin(0), following.argmax(0)])]
            x = pick(self.paths.before[min(k + 1, model.steps - 1)], _EXTREME_PATHS, generator)
            x[:, coords] = torch.cat([*[extreme] * 4, pick(following, _EXTREME_PATHS, generator)])[
                :_EXTREME_PATHS
            ]
            reached.append(x[: len(extreme)])
        return torch.cat(reached)


def takes_few(values: Tensor) -> bool:
    return len(_distinct(values)[0]) <= _FEW


def _distinct(values: Tensor) -> tuple[Tensor, Tensor]:
    """Sorted, with how often each occurs. Values that differ by rounding count as one."""
    values, counts = values.unique(return_counts=True)
    starts = torch.ones_like(values, dtype=torch.bool)
    starts[1:] = values.diff() > SAME / 1e3 * values.abs().max()
    totals = counts.new_zeros(int(starts.sum())).index_add_(0, starts.cumsum(0) - 1, counts)
    return values[starts], totals


def _marks(seen: Tensor, jumps: list[tuple[float, int]], ends: tuple[float, float]) -> list[float]:
    """Both sides of each of the `jumps` come first."""
    values, counts = _distinct(seen)
    nudge, sides = 100 * SAME * float(values[-1] - values[0]), []
    for level, way in jumps:
        sides += [level, level + way * (1 if (seen.frac() == 0).all() else nudge)]
    order = counts.argsort(descending=True, stable=True)
    common = values[order][counts[order] > max(8, len(seen) // 1000)]
    return [mark for mark in [*sides, *common.tolist()] if ends[0] < mark < ends[1]]


def _knots(*samples: Tensor) -> list[float]:
    """The quantiles of the first sample that has any width."""
    for sample in samples:
        ordered = sample.sort().values
        rare = len(ordered) // 4096
        knots = thin(ordered[rare : len(ordered) - rare], _KNOTS + 1)
        if knots[-1] - knots[0] > SAME * ordered.abs().max():
            return knots.tolist()
    return [float(ordered[0]), float(ordered[-1])]
