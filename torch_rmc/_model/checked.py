"""A problem bound to a device and a dtype. All calls into it are checked."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._runtime.tensors import stream, uniform
from .arguments import as_states
from .bounds import Box
from .calls import call, finite, probing, require_finite, shaped
from .decision import Decision
from .dynamics import bind_dynamics, over_steps
from .impulses.base import moves_of
from .impulses.control import ControlMove, with_controls
from .laws import Law
from .problem import Problem, names_of


class CheckedProblem:
    # `Model` finds these, and each of its probes may read those found before it.
    laws: Sequence[Law | None]
    pushed: Tensor
    spilled: Tensor

    def __init__(self, problem: Problem, device: torch.device, dtype: torch.dtype) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
        self.problem, self.device, self.dtype = problem, device, dtype
        self.dim, self.steps, self.dt = problem.dim, problem.steps, problem.dt
        self.names = names_of(problem)
        self.discount = math.exp(-problem.discount_rate * self.dt)
        self.x0 = torch.tensor(problem.x0, device=device, dtype=dtype)
        dynamics = over_steps(problem.dynamics, self.dim, self.steps, self.dt)
        self._stepper = bind_dynamics(dynamics, self.x0, self.dt)
        self.paths, self.columns = self._stepper.paths, self._stepper.columns
        self._path_law: Callable[[int, Tensor, Tensor], Tensor] | None = None
        self.starts: Tensor | None = None  # which a run must all serve
        self.noise_dim, self.rough = self._stepper.noise_dim, self._stepper.rough
        self.positive = torch.tensor(self._stepper.positive or [False] * self.dim, device=device)
        moves = [
            move
            for index, impulse in enumerate(problem.impulses)
            for move in moves_of(impulse, index, self.x0, self.dt, self.names)
        ]
        self.moves = with_controls(moves, self.x0, self.dt, self.names)
        self.decision = Decision(self.moves)
        self.control = self.moves[-1] if isinstance(self.moves[-1], ControlMove) else None
        self.hard: Box | None = None  # the user's bounds
        self.safe: Box | None = None  # and those drawn in, so that later ones stay in reach

    def states(self, name: str, value: Any) -> Tensor:
        """`(n, d)`, from what a user hands in."""
        return as_states(name, value, self.x0, self.names.given)

    def table_of_starts(self, value: Any) -> Tensor:
        if not len(starts := self.states("starts", value)):
            raise ValueError("starts is empty, expected one state or more")
        return starts

    def impulse_in(self, z: Tensor) -> Tensor:
        """Moves, without what they do to the controls."""
        return z * self.control.others if self.control else z

    def acts(self, z: Tensor) -> Tensor:
        return (self.impulse_in(z) != 0).any(-1)

    def require_sense(self, k: int, x: Tensor) -> None:
        for move in self.moves:
            move.require_sense(k, x)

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

    def drawn(self, k: int, y: Tensor, noise: Tensor) -> Tensor:
        """What the dynamics get for this normal noise."""
        if self._path_law:
            return self._path_law(k, y, noise)
        if self._stepper.draw:
            return self._stepper.draw(noise)
        return noise if self._stepper.noise_dim else noise[:, :0]

    def replaying(self) -> Self:
        """The same, but its noise goes to the dynamics as it is."""
        model = copy(self)
        model._stepper, model._path_law = self._stepper._replace(draw=None), None
        return model

    def begun(self, count: int, x0: Tensor | None = None) -> Tensor:
        """First states for so many paths. They go through the `starts` in a new order each time,
        as a cycle would beat with any thinning of the paths."""
        if self.starts is None:
            return (self.x0 if x0 is None else x0).repeat(count, 1)
        rounds, generator = -(-count // len(self.starts)), stream(self.device, "starts")
        order = uniform(self.x0, generator, rounds, len(self.starts)).argsort(1)
        return self.starts[order.flatten()[:count]]

    def transition(self, k: int, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The next state, and the step's own reward."""
        name, y = f"dynamics ({self._stepper.name})", self.hard.inside(k, y) if self.hard else y
        following, earned = self._stepper.step(k * self.dt, y, self.drawn(k, y, noise))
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
        for move in self.moves if len(acting := acts.nonzero()[:, 0]) else ():
            sizes, allowed = move.sizes_for(k, x[acting], z[acting])
            if len(rows := acting[allowed]):
                best[rows] = best[rows].maximum(move.reward(k, x[rows], sizes[allowed]))
        return require_finite(
            best,
            lambda row: (
                f"the policy chose z = {z[row].tolist()} at step {k} in state "
                f"{self.names.state(x[row])}, which none of the problem's impulses allows"
            ),
        )
