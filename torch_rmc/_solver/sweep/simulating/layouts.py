"""Ways to spread the sites: evenly over a small box, or around the paths in a large one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...._decision.region import Region
from ...._model.model import Model
from ...._runtime.tensors import normal, pick, thin, uniform
from ...._simulation.simple import towards
from .rollouts import PLAIN, PROMPT, ROLES

_CELLS = (64, 20, 8)  # along each axis, by dimension
_MOST_REPEATS = 24
_SCATTERED_IMPULSES = 0.7  # the share of a straying path's impulses that miss their target


class Surroundings(NamedTuple):
    """What candidates are drawn from: the states that a step `holds`, a sample of those at nearby
    steps, and pairs `(before, after)`. `places` gives what a network sees of states."""

    k: int
    holds: Tensor
    states: Tensor
    before: Tensor
    after: Tensor
    box: Region
    places: Callable[[Tensor], Tensor]


class Layout(ABC):
    widening: float  # how much more noise the straying paths get
    candidates_per_site: int  # in sites
    aiming: int  # the roles whose impulses do not stray beyond the policy's own targets

    def wakes(self, model: Model, x: Tensor, role: Tensor, due: Tensor) -> Tensor:
        """Which of the late paths that are `due` to act do so."""
        return due

    def stray_goals(
        self, model: Model, x: Tensor, z: Tensor, role: Tensor, led: bool, rng: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Where each path would stray to, and the least chance that it does."""
        low, high = (x + z)[: _first(PLAIN, role)].aminmax(dim=0)
        return low + uniform(x, rng, *x.shape) * (high - low), x.new_zeros(len(x))

    @abstractmethod
    def fill(self, model: Model, around: Surroundings, rng: torch.Generator) -> Tensor:
        """States of the surroundings, and others that impulses from them reach in the box."""

    @abstractmethod
    def arrange(self, places: Tensor, local: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        """An order for the states at `places`, and their chances of being a site in that order.
        The first `local` of them come from the step's own paths."""


class Even(Layout):
    widening, candidates_per_site, aiming = 0.5, 8, PROMPT

    def wakes(self, model: Model, x: Tensor, role: Tensor, due: Tensor) -> Tensor:
        # Some wait until they leave the others' range. That fills the corners of the region,
        # where an error in Q-hat would otherwise make waiting look best and spread from there.
        low, high = x[: _first(PROMPT, role)].aminmax(dim=0)
        beyond = (((x < low) | (x > high)) & model.controlled).any(1)
        return due & (beyond | (role == PROMPT))

    def fill(self, model: Model, around: Surroundings, rng: torch.Generator) -> Tensor:
        """Impulses to random goals all over the box. Those of limited size are repeated.

        Half of them start from every cell alike or from the outermost states, and may leave
        coordinates where they are. A part of the box that only a rare state reaches would otherwise
        get no sites, and a false peak there would feed on itself through that state.
        """
        half, box, reached = len(around.states) // 2, around.box, []
        places = around.places(around.holds)
        cells, ends = _one_in_each_cell(places), torch.cat([places.argmin(0), places.argmax(0)])
        rare = torch.cat([pick(cells, half - half // 4, rng), pick(ends, half // 4, rng)])
        x = torch.cat([around.holds[rare], around.states[half:]])
        goal = _anywhere(box, x, rng).clamp(box.low, box.high)
        width, controlled = (box.high - box.low).clamp(min=1e-30), model.controlled.to(goal)
        moved = uniform(x, rng, half, model.dim) * controlled.sum() < 1
        goal[:half] = goal[:half].where(moved, x[:half])
        for _ in range(min(model.steps, _MOST_REPEATS)):
            y = x + towards(model, around.k, x, goal, rng)
            reached.append(y[(y != x).any(1)])
            left, was = (((goal - s).abs() / width) @ controlled for s in (y, x))
            going = (left < was) & (left > 0.02)
            x, goal = y[going], goal[going]
            if not len(x):
                break
        states = torch.cat(reached)
        states = states[((states >= 0) | ~model.positive).all(1)]
        return torch.cat([around.states, thin(states, 2 * len(around.states))])

    def arrange(self, places: Tensor, local: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        """Half of the sites cover the box evenly. The others lean towards the local states."""
        cell, cells, along = _cells(places)
        members = cell.bincount(minlength=cells).double()
        visits = cell[:local].bincount(minlength=cells).double().pow(0.75)
        share = 1 / (members > 0).sum() + visits / visits.sum().clamp(min=1)
        # Neighbours in this order get complementary noise.
        order = (cell + along.double()).argsort()
        return order, (share / members)[cell[order]]


class Scattered(Layout):
    """A box of many dimensions is too large to fill, so sites scatter around the policy's own."""

    widening, candidates_per_site, aiming = 0.2, 3, PLAIN

    def stray_goals(
        self, model: Model, x: Tensor, z: Tensor, role: Tensor, led: bool, rng: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        if not led:
            return super().stray_goals(model, x, z, role, led, rng)
        y, plain = x + z, _first(PLAIN, role)
        near = _scatter(y, torch.cat([x[:plain], y[:plain]]).std(0), rng)
        chance = ((z != 0).any(1) & (role >= PLAIN)) * _SCATTERED_IMPULSES
        return torch.where(model.positive & (near <= 0), y, near), chance

    def fill(self, model: Model, around: Surroundings, rng: torch.Generator) -> Tensor:
        """Impulses that land around the policy's own, and a few that land anywhere in the box."""
        box, warp, half = around.box, around.box.warp, len(around.states) // 2
        before, after = around.before.flatten(0, 2), around.after.flatten(0, 2)
        rows, acted = torch.arange(len(before), device=before.device), (before != after).any(1)
        rows = torch.cat([pick(r, half, rng) for r in (rows, rows[acted] if acted.any() else rows)])
        x, y = before[rows], warp(after[rows])
        goal = warp.inverse(_scatter(y, y.std(0), rng))
        share = uniform(x, rng, len(x), 1) ** 3
        goal = torch.where(uniform(x, rng, *x.shape) < share, _anywhere(box, x, rng), goal)
        states = x + towards(model, around.k, x, goal.clamp(box.low, box.high), rng)
        return torch.cat([around.states[:half], states[~box.outside(states)]])

    def arrange(self, places: Tensor, local: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        order = uniform(places, rng, len(places)).argsort()
        return order, places.new_ones(len(places), dtype=torch.float64)


def _cells(places: Tensor) -> tuple[Tensor, int, Tensor]:
    """Each place's cell in a grid over them all, the count of cells, and how far along the first
    axis each place lies."""
    dim, cells = places.shape[1], _CELLS[min(places.shape[1], len(_CELLS)) - 1]
    low, high = places.aminmax(dim=0)
    position = ((places - low) / (high - low)).nan_to_num(0).clamp(0, 1 - 1e-6)
    strides = cells ** torch.arange(dim, device=places.device)
    return (position * cells).long().mul(strides).sum(1), cells**dim, position[:, 0]


def _one_in_each_cell(places: Tensor) -> Tensor:
    cell, cells, _ = _cells(places)
    rows = torch.arange(len(cell), device=cell.device)
    last = cell.new_full((cells,), -1).scatter_reduce(0, cell, rows, "amax")
    return last[last >= 0]


def _scatter(y: Tensor, spread: Tensor, rng: torch.Generator) -> Tensor:
    """Points around `y`, near and far, that move both together and one by one."""
    noise = normal(y, rng, *y.shape) + 0.5 * normal(y, rng, len(y), 1)
    return y + noise * spread * uniform(y, rng, len(y), 1)


def _anywhere(box: Region, like: Tensor, rng: torch.Generator) -> Tensor:
    warp = box.warp
    return warp.inverse(warp(box.low) + uniform(like, rng, *like.shape) * box.width(warp))


def _first(roles: int, role: Tensor) -> int:
    """How many paths have one of the first `roles`."""
    return len(role) // ROLES * roles
