"""Paths under a policy, kept whole: simulated ones, and recorded ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._model.arguments import States, number, whole
from .._model.dynamics import noise_names
from .._model.limits import limited
from .._model.model import Model, chunk_rows
from .._model.paths import as_history, held_out_paths, require_horizon
from .._model.problem import Problem, transition_of
from .._model.result import Result
from .._reports.frames import paths_frame
from .._runtime.memory import require_memory
from .._runtime.modes import plain_modes
from .._runtime.tensors import normal, stream, thin
from .._simulation.paths import Action, walk
from .deciders import AnyPolicy, decider, model_for, start_of


@dataclass(frozen=True, repr=False)
class Simulation(Result):
    """Independent paths. With `K` steps and `n` paths:

    - `times`, `(K + 1,)`, and `states`, `(n, K + 1, d)`, before each step's impulse;
    - `impulses`, `(n, K, d)`, zero where the path waits;
    - `impulse_rewards` and `running_rewards` (`π·dt`, and a step's own reward), `(n, K)`, and
      `terminal_rewards`, `(n,)`, all without discounting;
    - `total_rewards`, `(n,)`, their discounted sum;
    - `names`, those of the problem.
    """

    times: Tensor
    states: Tensor
    impulses: Tensor
    impulse_rewards: Tensor
    running_rewards: Tensor
    terminal_rewards: Tensor
    total_rewards: Tensor
    names: tuple[str, ...] | None = None
    _moved: tuple[int, ...] = field(default=(), compare=False)
    _controls: tuple[int, ...] = field(default=(), compare=False)

    @property
    def acted(self) -> Tensor:
        """`(n, K)`: whether each path made an impulse at each step. Setting a control is none."""
        moves = self.impulses != 0
        moves[..., list(self._controls)] = False
        return moves.any(2)

    def impulse_times(self, path: int) -> Tensor:
        """The times at which one path acted."""
        return self.times[:-1][self.acted[path]]

    def quantile(self, p: float) -> float:
        """Of `total_rewards`."""
        return float(np.quantile(self.total_rewards.cpu().numpy(), _share(p)))

    def cvar(self, p: float) -> float:
        """The mean of the worst share `p` of `total_rewards`."""
        totals = self.total_rewards.double().sort().values
        order = torch.arange(len(totals), device=totals.device)
        weights = (max(_share(p) * len(totals), 1e-9) - order.double()).clamp(0, 1)
        return float(weights @ totals / weights.sum())

    def to_frame(self) -> Any:
        """A pandas frame with a row for each path and step: the state, the decision as
        `Policy.decide` gives it, the next state, and the rewards without discounting."""
        return paths_frame(self, self._moved or range(self.states.shape[2]))

    def __repr__(self) -> str:
        paths, steps, dim = self.impulses.shape
        return f"Simulation({paths} paths, {steps} steps, dimension {dim})"


@plain_modes
def simulate(
    problem: Problem,
    policy: AnyPolicy,
    *,
    x0: States | None = None,
    paths: int = 100,
    seed: int = 0,
    device: str | torch.device | None = None,
) -> Simulation:
    """Independent paths under `policy`, kept whole. With `Paths`, up to so many of those that
    are held out."""
    model, count = model_for(problem, [policy], device), limited("paths", paths, "paths")
    generator = stream(model.device, whole("seed", seed, least=0), "simulate")
    if model.paths:
        return _replayed(
            model, policy, x0, thin(model.x0.new_tensor(held_out_paths(model.paths)), count)
        )

    def noise(k: int, rows: slice, y: Tensor) -> Tensor:
        return normal(y, generator, len(y), model.noise_dim)

    return _followed(model, policy, start_of(model, x0).expand(count, -1), noise)


@plain_modes
def backtest(
    problem: Problem, policy: AnyPolicy, history: Any, x0: States | None = None
) -> Simulation:
    """What `policy` would have done. `history` is what the `Transition`'s step gets as its noise:
    `(paths, steps)` or `(paths, steps, m)`, or one path. `x0` may have a state for each path."""
    model = model_for(problem, [policy], None)
    if not model.columns:
        raise TypeError("backtest needs a Transition with noise, whose step takes the history")
    rows = as_history(history, model.columns, noise_names(transition_of(problem)))
    require_horizon("history", rows, model.steps)
    return _replayed(model, policy, x0, model.x0.new_tensor(rows))


def _replayed(model: Model, policy: AnyPolicy, x0: States | None, history: Tensor) -> Simulation:
    starts = model.x0[None] if x0 is None else model.states("x0", x0)
    count = max(len(starts), len(history))
    if {len(starts), len(history)} - {1, count}:
        raise ValueError(
            f"x0 has {len(starts)} states, expected one, or one for each of {len(history)} paths"
        )
    history = history.expand(count, -1, -1)
    return _followed(
        model.replaying(), policy, starts.expand(count, -1), lambda k, rows, _: history[rows, k]
    )


def _share(p: Any) -> float:
    if (share := number("p", p, least=0)) > 1:
        raise ValueError(f"p is a share and must be from 0 to 1, got {p}")
    return share


def _followed(
    model: Model, policy: AnyPolicy, start: Tensor, noise: Callable[[int, slice, Tensor], Tensor]
) -> Simulation:
    count, steps = len(start), model.steps
    size = count * (steps + 1) * (2 * model.dim + 2) * start.element_size()
    way_out = "Use fewer paths, or evaluate, which keeps none"
    require_memory(f"keeping {count:,} paths of {steps:,} steps", size, way_out, model.device)
    states, impulses = (start.new_empty(count, n, model.dim) for n in (steps + 1, steps))
    paid, running, terminal = (start.new_empty(count, *shape) for shape in ([steps], [steps], []))
    states[:, 0], decide, chunk = start, decider(model, policy), 4 * chunk_rows(model)

    for rows in (slice(first, first + chunk) for first in range(0, count, chunk)):
        draws = (partial(noise, k, rows) for k in range(steps))

        def draw(y: Tensor, decision: Action, draws: Any = draws) -> Tensor:
            return next(draws)(y)

        for period in walk(model, decide, range(steps), states[rows, 0].clone(), draw):
            k, decision = period.k, period.decision
            states[rows, k + 1], impulses[rows, k] = period.following, decision.z
            paid[rows, k], running[rows, k] = decision.reward, period.running
        terminal[rows] = model.terminal(period.following)
    order = torch.arange(steps + 1, device=model.device, dtype=model.dtype)
    discounts = model.discount**order
    total = paid @ discounts[:-1] + running @ discounts[:-1] + terminal * discounts[-1]
    tables = order * model.dt, states, impulses, paid, running, terminal, total
    controls = tuple(model.control.coords if model.control else ())
    return Simulation(*tables, model.names.given, tuple(model.moved), controls)
