"""A problem bound to a device and a dtype. All calls into it are checked."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime import CPU
from .calls import call, finite, probing, require_finite, shaped
from .dynamics import GBM, bind_dynamics
from .moves import bind
from .problem import Problem


class Model:
    def __init__(
        self, problem: Problem, device: torch.device = CPU, dtype: torch.dtype = torch.float64
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
        self.problem, self.device, self.dtype = problem, device, dtype
        self.dim, self.steps, self.dt = problem.dim, problem.steps, problem.dt
        self.discount = math.exp(-problem.discount_rate * self.dt)
        self.x0 = torch.tensor(problem.x0, device=device, dtype=dtype)
        self.noise_dim, self._step = bind_dynamics(problem.dynamics, self.x0, self.dt)
        self.moves = [
            move
            for index, impulse in enumerate(problem.impulses)
            for move in bind(impulse, index, self.x0, self.dt)
        ]
        pushed = [
            [
                any(i in move.coords and move.sign != -way for move in self.moves)
                for i in range(self.dim)
            ]
            for way in (-1, 1)
        ]
        self.pushed = torch.tensor(pushed, device=device)  # (2, d): lowered and raised by impulses
        self.controlled = self.pushed.any(0)
        counted = {i for move in self.moves if move.integer for i in move.coords}
        self.whole = torch.tensor([i in counted for i in range(self.dim)], device=device)
        self.positive = (self.x0 > 0) & isinstance(problem.dynamics, GBM)

    def running(self, k: int, y: Tensor) -> Tensor:
        """`π·dt`."""
        if self.problem.running_reward is None:
            return y.new_zeros(len(y))
        name = "running_reward"
        result = shaped(name, call(name, self.problem.running_reward, k * self.dt, y), y, len(y))
        return finite(name, result, k, y) * self.dt

    def terminal(self, x: Tensor) -> Tensor:
        if self.problem.terminal_reward is None:
            return x.new_zeros(len(x))
        name = "terminal_reward"
        result = shaped(name, call(name, self.problem.terminal_reward, x), x, len(x))
        return finite(name, result, self.steps, x)

    def step(self, k: int, y: Tensor, noise: Tensor) -> Tensor:
        name = f"dynamics ({type(self.problem.dynamics).__name__})"
        return finite(name, self._step(k * self.dt, y, noise), k, y)

    def moves_of(self, policy: Callable[[int, Tensor], Any], k: int, x: Tensor) -> Tensor:
        """What a policy given as a function does, `(n, d)`."""
        name = "the policy"
        with probing():
            z = call(name, policy, k, x.clone())
        if isinstance(z, np.ndarray | list):
            z = x.new_tensor(z)
        return finite(name, shaped(name, z, x, *x.shape), k, x)

    def price(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        """The reward of any moves `z` of shape `(n, d)`, by the best impulse that allows each."""
        acts = (z != 0).any(1)
        best = x.new_zeros(len(x)).masked_fill(acts, -math.inf)
        slack = 1e-6 * (x.abs() + z.abs())  # admits a rule computed in float32
        for move in self.moves:
            lower, upper = move.limits(k, x)
            nearest = move.allowed(move.part(z), lower, upper)
            close = ((move.widen(x, nearest) - z).abs() <= slack).all(1)
            rows = (acts & close & (lower <= upper).all(1)).nonzero()[:, 0]
            if len(rows):
                best[rows] = best[rows].maximum(move.reward(k, x[rows], nearest[rows]))
        return require_finite(
            best,
            lambda row: (
                f"the policy chose z = {z[row].tolist()} at step {k} in state {x[row].tolist()}, "
                "which none of the problem's impulses allows"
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
