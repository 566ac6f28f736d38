"""The best impulse under a Q that is tabulated on a grid, by exhaustive search and zooming."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._model.model import Model
from .._model.moves import Move
from .._runtime import thin
from .lattice import Lattice

_ZOOMS = 11


@dataclass(frozen=True)
class TabulatedStep:
    model: Model
    lattice: Lattice
    k: int
    continuation: Tensor

    def q(self, y: Tensor) -> Tensor:
        return self.model.running(self.k, y) + self.lattice.interpolate(self.continuation, y)

    def best(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The optimal move and the value."""
        z, value = torch.zeros_like(x), self.q(x)
        for move in self.model.moves:
            rows = move.on_offer(self.k, x).nonzero()[:, 0]
            if not len(rows):
                continue
            moves, values = _Search(self, move, x[rows]).run()
            wins = (values > value[rows]) & (moves != 0).any(1)
            z[rows[wins]], value[rows[wins]] = move.widen(x[rows], moves)[wins], values[wins]
        return z, value


class _Search:
    def __init__(self, step: TabulatedStep, move: Move, x: Tensor) -> None:
        self.step, self.move, self.x = step, move, x
        lower, upper = move.limits(step.k, x)
        low, high = move.part(step.lattice.low - x), move.part(step.lattice.high - x)
        if move.integer:
            low, high = (low - 1e-9).ceil(), (high + 1e-9).floor()
        self.lower, self.upper = low.clamp(lower, upper), high.clamp(lower, upper)
        self.rest = move.allowed(torch.zeros_like(lower), self.lower, self.upper)
        self.z, self.value = self.rest.clone(), self.objective(self.rest)

    def objective(self, z: Tensor) -> Tensor:
        reward = self.move.reward(self.step.k, self.x, z)
        return self.step.q(self.move.apply(self.x, z)) + reward

    def run(self) -> tuple[Tensor, Tensor]:
        free = (self.upper > self.lower).any(0).nonzero()[:, 0].tolist()
        found = [(self.z, self.value)]
        for count in range(1, len(free) + 1):
            for items in itertools.combinations(free, count):
                self.z, self.value = self.rest, torch.full_like(self.value, -math.inf)
                self.search(list(items))
                found.append((self.z, self.value))
        moves, values = map(torch.stack, zip(*found, strict=True))
        value, choice = values.masked_fill((moves == 0).all(2), -math.inf).max(0)
        return moves[choice, torch.arange(len(choice), device=choice.device)], value

    def consider(self, z: Tensor) -> None:
        z = self.move.allowed(z, self.lower, self.upper)
        value = self.objective(z)
        wins = (value > self.value) & (z != 0).any(1)
        self.z, self.value = torch.where(wins[:, None], z, self.z), value.where(wins, self.value)

    def search(self, items: list[int]) -> None:
        """The best move that changes `items` alone."""
        move, lattice = self.move, self.step.lattice
        most = 160 if len(lattice.axes) == 1 else 48 if len(items) == 1 else 20
        axes = [thin(lattice.axes[move.coords[item]], most) for item in items]
        self.consider(self.best_node(items, torch.cartesian_prod(*axes).view(-1, len(items))))
        chosen = torch.zeros_like(self.rest[0], dtype=torch.bool)
        chosen[items] = True
        for limit in (self.lower, self.upper):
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
                offset[:, item] = strides[:, item].clamp(min=1 if move.integer else 0)
                for z in (self.z - offset, self.z + offset):
                    self.consider(z)

    def best_node(self, items: list[int], targets: Tensor) -> Tensor:
        move, coords = self.move, [self.move.coords[item] for item in items]
        others = move.apply(self.x, self.rest)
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
            barred = ((z - wanted).abs() > 0.5 * move.integer).any(2) | (z == 0).all(2)
            x = self.x[rows].repeat_interleave(len(targets), 0)
            values = table[line[rows]] + move.reward(self.step.k, x, z.flatten(0, 1)).view(
                barred.shape
            )
            choice = values.masked_fill(barred, -math.inf).argmax(1)
            best.append(z[torch.arange(len(z), device=z.device), choice])
        return torch.cat(best)
