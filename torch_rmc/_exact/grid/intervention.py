"""The best impulse under a Q that is tabulated on a grid, by exhaustive search and zooming."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._model.forcing import fine, forced
from ..._model.impulses.base import Move
from ..._model.model import Model
from ..._runtime.tensors import thin
from .interpolation import Grid

_ZOOMS = 11
_MOST_WHOLE_TARGETS = 1024
_MOST_LISTED = 256  # moves in packs


@dataclass(frozen=True)
class TabulatedStep:
    model: Model
    grid: Grid
    k: int
    continuation: Tensor

    def q(self, y: Tensor) -> Tensor:
        return self.model.running(self.k, y) + self.grid.interpolate(self.continuation, y)

    def best(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The optimal move and the value."""
        model, k = self.model, self.k
        z, value = torch.zeros_like(x), model.waiting(k, x, self.q(x))
        for move in self.model.moves:
            rows = move.on_offer(self.k, x).nonzero()[:, 0]
            if not len(rows):
                continue
            moves, values = _Search(self, move, x[rows]).run()
            wins = (values > value[rows]) & (moves != 0).any(1)
            z[rows[wins]], value[rows[wins]] = move.widen(k, x[rows], moves)[wins], values[wins]
        if (stuck := value.isneginf()).any():
            z[stuck], reward = forced(model, k, x[stuck])
            y = (x + z)[stuck]
            value[stuck] = reward + self.q(model.inside(k, y)) - fine(model, k, x[stuck], y)
        return z, value


class _Search:
    def __init__(self, step: TabulatedStep, move: Move, x: Tensor) -> None:
        self.step, self.move, self.x = step, move, x
        self.region = step.grid.low, step.grid.high
        self.lower, self.upper = move.limits_near(step.k, x, *self.region)
        self.rest = self.allowed(torch.zeros_like(self.lower))
        self.z, self.value = self.rest.clone(), self.objective(self.rest)

    def allowed(self, z: Tensor) -> Tensor:
        z = self.move.allowed(z, self.lower, self.upper)
        return self.move.kept(self.step.k, self.x, z, self.region)

    def objective(self, z: Tensor) -> Tensor:
        reward = self.move.reward(self.step.k, self.x, z)
        return self.step.q(self.move.apply(self.step.k, self.x, z)) + reward

    def list_all(self) -> bool:
        """Try every move in packs, if they are few. Nodes need not lie a whole pack apart."""
        unit = self.move.sizes.unit
        if unit is None or not unit.all() or not (self.move.ruled or self.move.spills):
            return False
        counts = [round(span) + 1 for span in ((self.upper - self.lower) / unit).amax(0).tolist()]
        if math.prod(counts) > _MOST_LISTED:
            return False
        self.value = self.value.masked_fill((self.z == 0).all(1), -math.inf)
        for packs in itertools.product(*map(range, counts)):
            self.consider(self.lower + unit * unit.new_tensor(packs))
        return True

    def run(self) -> tuple[Tensor, Tensor]:
        if self.list_all():
            return self.z, self.value
        free = (self.upper > self.lower).any(0).nonzero()[:, 0].tolist()
        candidates = [(self.z, self.value)]
        for count in range(1, len(free) + 1):
            for items in itertools.combinations(free, count):
                self.z, self.value = self.rest, torch.full_like(self.value, -math.inf)
                self.search(list(items))
                candidates.append((self.z, self.value))
        moves, values = map(torch.stack, zip(*candidates, strict=True))
        value, choice = values.masked_fill((moves == 0).all(2), -math.inf).max(0)
        return moves[choice, torch.arange(len(choice), device=choice.device)], value

    def consider(self, z: Tensor) -> None:
        z = self.allowed(z)
        value = self.objective(z)
        wins = (value > self.value) & (z != 0).any(1)
        self.z, self.value = torch.where(wins[:, None], z, self.z), value.where(wins, self.value)

    def search(self, items: list[int]) -> None:
        """The best move that changes `items` alone."""
        move, grid = self.move, self.step.grid
        most = 160 if len(grid.axes) == 1 else 48 if len(items) == 1 else 20
        if move.integer and len(grid.axes) == 1:  # a peak can be one unit wide
            most = _MOST_WHOLE_TARGETS
        axes = [thin(grid.axes[move.coords[item]], most) for item in items]
        self.consider(self.best_node(items, torch.cartesian_prod(*axes).view(-1, len(items))))
        chosen = torch.zeros_like(self.rest[0], dtype=torch.bool)
        chosen[items] = True
        least = [] if move.sizes.least is None else [move.sign * move.sizes.least]
        for limit in (self.lower, self.upper, *least):
            self.consider(torch.where(chosen, limit, self.rest))
        strides = torch.zeros_like(self.z)
        for item, axis in zip(items, axes, strict=True):
            target = self.x[:, move.coords[item]] + self.z[:, item]
            cell = torch.searchsorted(axis, target).clamp(1, len(axis) - 1)
            strides[:, item] = axis[cell] - axis[cell - 1]
        for _ in range(_ZOOMS):
            strides /= 2
            for item in items:
                offset = torch.zeros_like(strides)
                offset[:, item] = move.sizes.stride(strides)[:, item]
                for z in (self.z - offset, self.z + offset):
                    self.consider(z)
            if move.sizes.total is not None and len(items) > 1:  # along the edge of a full load
                offset = move.sizes.stride(strides.amax(1, keepdim=True)) * strides.new_tensor(
                    [1, -1]
                )
                for z in (self.z - offset, self.z + offset):
                    self.consider(z)

    def best_node(self, items: list[int], targets: Tensor) -> Tensor:
        move, coords = self.move, [self.move.coords[item] for item in items]
        others = move.shift(self.x, self.rest)
        others[:, coords] = 0
        lines, line = others.unique(dim=0, return_inverse=True)
        ends = lines[:, None].repeat(1, len(targets), 1)
        ends[:, :, coords] = targets
        table = self.step.q(ends.flatten(0, 1)).view(len(lines), -1)
        best = []
        for rows in torch.arange(len(self.x), device=line.device).split(2**16 // len(targets)):
            wanted = self.rest[rows, None].repeat(1, len(targets), 1)
            wanted[:, :, items] = targets - self.x[rows][:, None, coords]
            z = move.allowed(wanted, self.lower[rows, None], self.upper[rows, None])
            k, x = self.step.k, self.x[rows, None].expand(-1, len(targets), -1)
            if move.spills or move.ruled:  # such a move seldom ends on a node
                z = move.kept(k, x, z, self.region)
                barred = (z == 0).all(2)
                values = self.step.q(move.apply(k, x, z).flatten(0, 1)).view(barred.shape)
            else:
                barred = ((z - wanted).abs() > 0.5 * move.integer).any(2) | (z == 0).all(2)
                values = table[line[rows]]
            values = values + move.reward(k, x.flatten(0, 1), z.flatten(0, 1)).view(barred.shape)
            choice = values.masked_fill(barred, -math.inf).argmax(1)
            best.append(z[torch.arange(len(z), device=z.device), choice])
        return torch.cat(best)
