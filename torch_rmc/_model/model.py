"""A problem bound to a device and a dtype. All calls into it are checked."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.memory import rows_on_gpu
from .._runtime.tensors import CPU
from .arguments import as_states
from .bounds import Box, hard_box
from .calls import call, finite, probing, require_finite, shaped
from .dynamics import bind_dynamics
from .impulses.base import Move, moves_of
from .impulses.effect import EffectMove
from .problem import Problem, names_of
from .randomness import random_parts
from .rows import recorder
from .scale import StillScale, still_scale
from .scouting import Scouts, scout
from .viability import viability


class Model:
    def __init__(
        self, problem: Problem, device: torch.device = CPU, dtype: torch.dtype = torch.float64
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
        self.problem, self.device, self.dtype = problem, device, dtype
        self.dim, self.steps, self.dt = problem.dim, problem.steps, problem.dt
        self.names = names_of(problem)
        self.discount = math.exp(-problem.discount_rate * self.dt)
        self.x0 = torch.tensor(problem.x0, device=device, dtype=dtype)
        self._stepper = bind_dynamics(problem.dynamics, self.x0, self.dt)
        self.noise_dim, self.rough = self._stepper.noise_dim, self._stepper.rough
        self.positive = torch.tensor(self._stepper.positive or [False] * self.dim, device=device)
        self.moves = [
            move
            for index, impulse in enumerate(problem.impulses)
            for move in moves_of(impulse, index, self.x0, self.dt, self.names)
        ]
        self.hard: Box | None = None  # the user's bounds
        self.safe: Box | None = None  # and those drawn in, so that later ones stay in reach
        if not self.noise_dim and self.rough and "dynamics" in self.random_parts:
            self.noise_dim = 1  # which it never sees, but it is replicated like any random model
        self.laws = self._stepper.laws or [None] * self.noise_dim
        self._read_moves()

    def _read_moves(self) -> None:
        def mask(holds: Callable[[Move], bool]) -> Tensor:
            coords = {i for move in self.moves if holds(move) for i in move.coords}
            return torch.tensor([i in coords for i in range(self.dim)], device=self.device)

        # (2, d): lowered and raised by impulses
        self.pushed = torch.stack([mask(lambda m: m.sign != 1), mask(lambda m: m.sign != -1)])
        self.whole = mask(lambda move: move.whole)
        self.grain = torch.zeros_like(self.x0)  # the least move, where sizes have gaps
        stride = torch.zeros_like(self.x0)
        for move in self.moves:
            if move.sizes.unit is not None:
                stride[move.index] = move.sizes.unit
            for least in (move.sizes.unit, move.sizes.least):
                if least is not None:
                    self.grain[move.index] = self.grain[move.index].maximum(least)
        if bounds := self.problem.bounds:
            self.hard = hard_box(bounds, self.names, self.x0, self.dt, self.steps, stride)
        self.spilled = torch.zeros_like(self.whole)  # moved by the effect of an impulse
        for move in (move for move in self.moves if move.spills):
            self.spilled |= self.scouts.pushed.any(0) & move.others
        if self.spilled.any():
            self.pushed = self.pushed | self.scouts.pushed
        self.controlled = self.pushed.any(0)
        if self.hard:
            self.safe, self._assured = viability(self, self.hard, self.scouts.states)
            for move in self.moves:
                move.confine(self.safe)

    @cached_property
    def scouts(self) -> Scouts:
        return scout(self)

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

    def states(self, name: str, value: Any) -> Tensor:
        """`(n, d)`, from what a user hands in."""
        return as_states(name, value, self.x0, self.names.given)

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

    def barred(self, k: int, y: Tensor) -> Tensor:
        """Whether a decision may not end in each of these states."""
        return (
            self.safe.outside(k, y) if self.safe else torch.zeros_like(y[..., 0], dtype=torch.bool)
        )

    def waiting(self, k: int, x: Tensor, values: Tensor) -> Tensor:
        """The `values` of waiting, and minus infinity where that is not allowed."""
        return values.masked_fill(self.barred(k, x), -math.inf) if self.safe else values

    def inside(self, k: int, y: Tensor) -> Tensor:
        """The nearest states in which a decision may end."""
        return self.safe.inside(k, y) if self.safe else y

    def running(self, k: int, y: Tensor) -> Tensor:
        """`π·dt`. Like the dynamics, it is never asked about a state beyond the bounds."""
        if self.problem.running_reward is None:
            return y.new_zeros(len(y))
        name, y = "running_reward", self.hard.inside(k, y) if self.hard else y
        result = shaped(name, call(name, self.problem.running_reward, k * self.dt, y), y, len(y))
        return finite(name, result, self.names, k, y) * self.dt

    def terminal(self, x: Tensor) -> Tensor:
        if self.problem.terminal_reward is None:
            return x.new_zeros(len(x))
        name = "terminal_reward"
        result = shaped(name, call(name, self.problem.terminal_reward, x), x, len(x))
        return finite(name, result, self.names, self.steps, x)

    def transition(self, k: int, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The next state, and the step's own reward."""
        name, y = f"dynamics ({self._stepper.name})", self.hard.inside(k, y) if self.hard else y
        noise = noise if self._stepper.noise_dim else noise[:, :0]
        following, earned = self._stepper.step(k * self.dt, y, noise)
        earned = y.new_zeros(len(y)) if earned is None else finite(name, earned, self.names, k, y)
        return finite(name, following, self.names, k, y), earned

    def step(self, k: int, y: Tensor, noise: Tensor) -> Tensor:
        return self.transition(k, y, noise)[0]

    def moves_of(self, policy: Callable[[int, Tensor], Any], k: int, x: Tensor) -> Tensor:
        """What a policy given as a function does, `(n, d)`."""
        name = "the policy"
        with probing():
            z = call(name, policy, k, x)
        if isinstance(z, np.ndarray | list):
            z = x.new_tensor(z)
        return finite(name, shaped(name, z, x, *x.shape), self.names, k, x)

    def price(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        """The reward of any moves `z` of shape `(n, d)`, by the best impulse that allows each."""
        acts = (z != 0).any(1)
        best = x.new_zeros(len(x)).masked_fill(acts, -math.inf)
        slack = 1e-6 * (x.abs() + z.abs())  # admits a rule computed in float32
        for move in self.moves:
            lower, upper = move.limits_in(None, k, x)
            offered = (lower <= upper).all(1, keepdim=True)
            nearest = move.allowed(move.part(z), lower, upper).where(offered, 0)
            close = ((move.widen(k, x, nearest) - z).abs() <= slack).all(1)
            rows = (acts & close & offered[:, 0]).nonzero()[:, 0]
            if len(rows):
                best[rows] = best[rows].maximum(move.reward(k, x[rows], nearest[rows]))
        return require_finite(
            best,
            lambda row: (
                f"the policy chose z = {z[row].tolist()} at step {k} in state "
                f"{self.names.state(x[row])}, which none of the problem's impulses allows"
            ),
        )

    def try_out(self) -> None:
        """Call each of the user's functions once, so that a mistake shows before any work."""
        x = self.x0.repeat(self.dim + 2, 1)  # more rows than columns, so no shape fits by chance
        following = self.step(0, x, x.new_zeros(len(x), self.noise_dim))
        # NumPy accepts a plain CPU tensor, but not one that carries a gradient.
        with torch.enable_grad():
            self.running(0, x.clone().requires_grad_())
            self.terminal(following.detach().requires_grad_())
            for move in self.moves:
                if move.on_offer(0, x).all():
                    z = move.allowed(move.part(torch.zeros_like(x)), *move.limits(0, x))
                    move.reward(0, x.clone().requires_grad_(), z.requires_grad_())
                    if isinstance(move, EffectMove):
                        some = move.allowed(z + (move.sign or 1), *move.limits(0, x))
                        move.require_apart(0, x.clone().requires_grad_(), some)


def chunk_rows(model: Model) -> int:
    """Rows to work on at once: what stays in a CPU's cache, or enough to fill a GPU."""
    if recorder():
        return 2**40
    if model.device.type == "cuda":
        return rows_on_gpu(model.device, model.dim)
    return 2**14 if model.dim <= 3 else 2**12
