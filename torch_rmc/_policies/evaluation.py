"""What a policy earns on fresh paths, and the paths themselves."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._model.arguments import States, whole
from .._model.display import abridged, html_table
from .._model.model import chunk_rows
from .._model.problem import Problem
from .._model.result import Result
from .._reports.frames import paths_frame
from .._runtime.crowding import sharing_cores
from .._runtime.errors import warn
from .._runtime.memory import require_memory
from .._runtime.modes import plain_modes
from .._runtime.processes import Processes
from .._runtime.tensors import normal, stream
from .._simulation.estimation import (
    Estimates,
    default_paths,
    estimate,
    mean_and_stderr,
    with_stderr,
)
from .._simulation.paths import Decision, walk
from .._simulation.twins import Strain, strain
from .deciders import AnyPolicy, decider, model_for, priced_policy, start_of
from .policy import Policy

if TYPE_CHECKING:
    from lightning_fabric import Fabric


@dataclass(frozen=True)
class Evaluation(Result):
    """`mean_impulse` is the mean of `|z|` in each coordinate, over the impulses that were made."""

    value: float
    stderr: float
    impulses_per_path: float
    mean_impulse: tuple[float, ...]
    paths: int

    def __str__(self) -> str:
        value = with_stderr(self.value, self.stderr)
        return f"value {value}, {self.impulses_per_path:.3g} impulses a path ({self.paths:,} paths)"

    def _repr_html_(self) -> str:
        rows = {
            "value": with_stderr(self.value, self.stderr),
            "impulses a path": f"{self.impulses_per_path:.3g}",
            "mean size of an impulse": abridged(f"{size:.4g}" for size in self.mean_impulse),
            "paths": f"{self.paths:,}",
        }
        return html_table("Evaluation", rows)


@dataclass(frozen=True)
class Comparison(Result):
    """`difference` is `a.value − b.value`, and `stderr` is the standard error of that."""

    difference: float
    stderr: float
    a: Evaluation
    b: Evaluation

    def __str__(self) -> str:
        return f"difference {with_stderr(self.difference, self.stderr)}"

    def _repr_html_(self) -> str:
        rows = {
            "a earns": with_stderr(self.a.value, self.a.stderr),
            "b earns": with_stderr(self.b.value, self.b.stderr),
            "a − b": with_stderr(self.difference, self.stderr),
        }
        return html_table("Comparison", rows)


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

    def to_frame(self) -> Any:
        """A pandas frame with a row for each path and step: the state, the decision as
        `Policy.decide` gives it, the next state, and the rewards without discounting."""
        return paths_frame(self, self._moved or range(self.states.shape[2]))

    def __repr__(self) -> str:
        paths, steps, dim = self.impulses.shape
        return f"Simulation({paths} paths, {steps} steps, dimension {dim})"


@plain_modes
@sharing_cores()
def evaluate(
    problem: Problem,
    policy: AnyPolicy,
    *,
    x0: States | None = None,
    paths: int | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    fabric: Fabric | None = None,
) -> Evaluation:
    """The expected reward of `policy`, without bias, on noise that `solve` never saw.

    `policy` may be a function `(k, x) -> z`, or `None` for never acting. `paths` is 32,768 by
    default, and fewer for very long horizons. Where a `Policy`'s values make a good control
    variate, they are spent as branches from fewer paths.
    """
    return _estimate(problem, [policy], x0, paths, seed, device, fabric)[1][0]


@plain_modes
@sharing_cores()
def compare(
    problem: Problem,
    policy_a: AnyPolicy,
    policy_b: AnyPolicy,
    *,
    x0: States | None = None,
    paths: int | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    fabric: Fabric | None = None,
) -> Comparison:
    """How much more `policy_a` earns than `policy_b`, on common noise."""
    estimates, (a, b) = _estimate(problem, [policy_a, policy_b], x0, paths, seed, device, fabric)
    difference, stderr = mean_and_stderr(_aim(estimates.value))
    sampled = [mean_and_stderr(column)[1] for column in estimates.value.T]
    unseen = (a.stderr + b.stderr - sum(sampled)) * (policy_a is not policy_b)
    return Comparison(difference, math.hypot(stderr, unseen), a, b)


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
    """Independent paths under `policy`, kept whole."""
    model = model_for(problem, [policy], device)
    start, count, steps = start_of(model, x0), whole("paths", paths), model.steps
    size = count * (steps + 1) * (2 * model.dim + 2) * start.element_size()
    way_out = "Use fewer paths, or evaluate, which keeps none"
    require_memory(f"keeping {count:,} paths of {steps:,} steps", size, way_out, model.device)
    generator = stream(model.device, whole("seed", seed, least=0), "simulate")
    states, impulses = (start.new_empty(count, n, model.dim) for n in (steps + 1, steps))
    paid, running, terminal = (start.new_empty(count, *shape) for shape in ([steps], [steps], []))
    states[:, 0], decide, chunk = start, decider(model, policy), 4 * chunk_rows(model)

    def draw(y: Tensor, decision: Decision) -> Tensor:
        return normal(y, generator, len(y), model.noise_dim)

    for rows in (slice(first, first + chunk) for first in range(0, count, chunk)):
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


def _estimate(
    problem: Problem,
    policies: list[AnyPolicy],
    x0: States | None,
    paths: int | None,
    seed: int,
    device: Any,
    fabric: Fabric | None,
) -> tuple[Estimates, list[Evaluation]]:
    processes = Processes(fabric)
    model = model_for(problem, policies, processes.device(device))
    count = default_paths(model) if paths is None else whole("paths", paths, least=2)
    solved = next((policy for policy in policies if isinstance(policy, Policy)), None)
    priced_policies = [priced_policy(model, policy, solved) for policy in policies]
    keys, start = (whole("seed", seed, least=0), "evaluate"), start_of(model, x0)
    estimates = estimate(model, priced_policies, start, count, keys, processes, _aim)
    strains = [
        strain(model, priced.decide, start, range(model.steps)) for priced in priced_policies
    ]
    return estimates, [
        _evaluation(estimates, *pair) for pair in enumerate(processes.agree(strains))
    ]


def _aim(values: Tensor) -> Tensor:
    """What was asked for: one policy's value, or the difference of two."""
    return values[:, 0] - values[:, 1:].sum(1)


def _evaluation(estimates: Estimates, column: int, strained: Strain) -> Evaluation:
    impulses = float(estimates.impulses[:, column].mean())
    sizes = estimates.moved[:, column].mean(0) / (impulses or 1)
    value, stderr = mean_and_stderr(estimates.value[:, column])
    if doubt := strained.doubt(stderr):
        warn(doubt)
    return Evaluation(
        value, strained.widened(stderr, value), impulses, tuple(sizes.tolist()), estimates.paths
    )
