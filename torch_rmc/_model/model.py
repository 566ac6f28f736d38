"""A checked problem, with what a few probes of it have shown."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime.errors import ModelError, warn
from .._runtime.memory import rows_on_gpu
from .._runtime.tensors import CPU, resolve_device
from .blocks import pieces_of
from .bounds import Box, hard_box
from .checked import CheckedProblem
from .impulses.base import Move
from .impulses.control import ControlledBox
from .path_law import path_law
from .paths import fitted_paths
from .problem import Problem
from .random_paths import RandomPaths, explore_at_random
from .randomness import random_parts
from .rare import RareEvents
from .rare_search import no_rare_events, rare_events
from .scale import StillScale, still_scale
from .viability import viability


class Block(NamedTuple):
    """A model of its own, with the indices of its coordinates and its parts in the whole."""

    model: "Model"
    coords: Tensor
    parts: Tensor


class Model(CheckedProblem):
    def __init__(
        self,
        problem: Problem,
        device: torch.device = CPU,
        dtype: torch.dtype = torch.float64,
        starts: Any = None,
    ) -> None:
        super().__init__(problem, device, dtype)
        if starts is not None:
            self.starts = self.table_of_starts(starts)
        if self.paths:
            self._path_law = path_law(self.replaying(), fitted_paths(self.paths))
        if not self.noise_dim and self.rough and "dynamics" in self.random_parts:
            self.noise_dim = 1  # which it never sees, but it is replicated like any random model
        self.laws = self._stepper.laws or [None] * self.noise_dim
        self._read_moves()

    def _read_moves(self) -> None:
        def mask(holds: Callable[[Move, int], bool]) -> Tensor:
            columns = (
                (m, *pair) for m in self.moves for pair in zip(m.coords, m.signs, strict=True)
            )
            coords = {i for move, i, sign in columns if holds(move, sign)}
            return torch.tensor([i in coords for i in range(self.dim)], device=self.device)

        # (2, d): lowered and raised by impulses
        self.pushed = torch.stack([mask(lambda _, s: s != 1), mask(lambda _, s: s != -1)])
        self.whole = mask(lambda move, _: move.whole)
        self.grain = torch.zeros_like(self.x0)  # the least move, where sizes have gaps
        stride = torch.zeros_like(self.x0)
        for move in self.moves:
            if move.sizes.unit is not None:
                stride[move.index] = move.sizes.unit
            for least in (move.sizes.unit, move.sizes.least):
                if least is not None:
                    self.grain[move.index] = self.grain[move.index].maximum(least)
        if self.problem.bounds or self.control:
            given = self.problem.bounds or (None, None)
            bounds = hard_box(given, self.names, self.x0, self.dt, self.steps, stride)
            self.hard = self._with_controls(bounds)
        self.spilled = torch.zeros_like(self.whole)  # moved by the effect of an impulse
        for move in (move for move in self.moves if move.spills):
            self.spilled |= self.random_paths.pushed.any(0) & move.spilt
        if self.spilled.any():
            self.pushed = self.pushed | self.random_paths.pushed
        self.controlled = self.pushed.any(0)
        if self.hard:
            safe, self._assured = viability(self, bounds, self.random_paths.states)
            drawn_in = (safe.table != bounds.table).any()
            self.safe = self._with_controls(safe) if drawn_in else self.hard
            for move in self.moves:
                move.confine(self.safe)

    def _with_controls(self, box: Box) -> Box:
        return ControlledBox(box, self.control, self.x0) if self.control else box

    @cached_property
    def blocks(self) -> list[Block]:
        """Any that share no state, cost or limit."""
        blocks = []
        for problem, *indices in pieces_of(self.problem):
            coords, parts = (torch.tensor(index, device=self.device) for index in indices)
            starts = None if self.starts is None else self.starts[:, coords]
            blocks.append(Block(Model(problem, self.device, self.dtype, starts), coords, parts))
        return blocks

    @cached_property
    def random_paths(self) -> RandomPaths:
        return explore_at_random(self)

    @cached_property
    def fixed(self) -> Tensor:
        """A mask of the coordinates that never change, and so are parameters of each start."""
        states = torch.stack(self.random_paths.states)
        return (states == states[0]).flatten(0, 1).all(0) & ~self.controlled

    @cached_property
    def rare(self) -> RareEvents:
        """Only a simulator of the user's own can jump in its noise."""
        known = self.rough and self._stepper.noise_dim and not self.random_parts
        return rare_events(self, self.random_paths.states) if known else no_rare_events(self)

    @cached_property
    def random_parts(self) -> list[str]:
        """The user's functions that draw random numbers of their own."""
        return random_parts(self)

    @cached_property
    def still_scale(self) -> StillScale:
        return still_scale(self)

    @property
    def moved(self) -> list[int]:
        """The coordinates that impulses move."""
        return self.controlled.nonzero()[:, 0].tolist()

    def width(self, low: Tensor, high: Tensor) -> Tensor:
        """The width of a range of states, or where it has none, the size of a useful impulse."""
        usual = torch.where(high == 0, 1, high.abs())
        still = high - low <= 1e-9 * high.abs()
        unknown = still & self.controlled & (high == self.x0)
        if unknown.any():
            usual = torch.where(unknown, self.still_scale.sizes, usual)
        return torch.where(still, usual, high - low)

    def assured(self, k: int) -> Tensor:
        """`(2, d)`: the sides of the safe box that are in reach from that of the step before."""
        return self._assured[min(k, self.steps - 1)]

    def try_out(self) -> None:
        """Call each of the user's functions once, so that a mistake shows before any work."""
        x = self.x0.repeat(self.dim + 2, 1)  # more rows than columns, so no shape fits by chance
        self.require_sense(0, x)
        following = self.step(0, x, x.new_zeros(len(x), self.noise_dim))
        # NumPy accepts a plain CPU tensor, but not one that carries a gradient.
        with torch.enable_grad():
            self.running(0, x.clone().requires_grad_())
            self.terminal(following.detach().requires_grad_())
            for move in self.moves:
                if move.on_offer(0, x).all():
                    z = move.allowed(move.part(torch.zeros_like(x)), *move.limits(0, x))
                    move.reward(0, x.clone().requires_grad_(), z.requires_grad_())
                    move.try_out(0, x.clone().requires_grad_())


def chunk_rows(model: Model) -> int:
    """Rows to work on at once: what stays in a CPU's cache, or enough to fill a GPU."""
    if model.device.type == "cuda":
        return rows_on_gpu(model.device, model.dim)
    return 2**14 if model.dim <= 3 else 2**12


def device_for(problem: Problem, device: str | torch.device | None) -> torch.device:
    """`"auto"` takes a GPU only for a model that can run there."""
    place = resolve_device(device, problem)
    if device == "auto" and place != CPU:
        try:
            Model(problem, place).try_out()
        except ModelError as error:
            Model(problem).try_out()
            warn(f"the CPU is used, since {error}")
            return CPU
    return place
