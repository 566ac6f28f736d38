"""What a policy earns on fresh paths."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._model.arguments import States, function, whole
from .._model.display import abridged, html_table
from .._model.limits import limited
from .._model.model import Model
from .._model.paths import held_out_paths, overlap
from .._model.problem import Problem
from .._model.result import Result
from .._runtime.errors import warn
from .._runtime.modes import plain_modes
from .._runtime.processes import Processes
from .._runtime.tensors import stream
from .._simulation.estimation import (
    Estimates,
    default_paths,
    estimate,
    mean_and_stderr,
    with_stderr,
)
from .._simulation.totals import Measures, recorded_totals, sampled_totals, stderr_of_windows
from .._simulation.twins import Strain, strain
from .deciders import AnyPolicy, decider, evaluated_policy, model_for, start_of
from .policy import Policy

if TYPE_CHECKING:
    from lightning.fabric import Fabric


_GROUPS, _GROUPS_A_START, _PATHS_A_START = 64, 16, 512
_LARGEST_GROUP = 2**14  # paths, which are held at once


@dataclass(frozen=True)
class Estimate(Result):
    """A figure from simulation."""

    value: float
    stderr: float

    def __str__(self) -> str:
        return with_stderr(self.value, self.stderr)


@dataclass(frozen=True)
class Evaluation(Result):
    """`mean_impulse` is the mean of `|z|` in each coordinate, over the impulses that were made.
    With `starts` the figures are means over them, and `by_start` has those of each."""

    value: float
    stderr: float
    impulses_per_path: float
    mean_impulse: tuple[float, ...]
    paths: int
    measures: dict[str, Estimate] = field(default_factory=dict, hash=False)
    by_start: tuple[Evaluation, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        value, measures = with_stderr(self.value, self.stderr), _in_words(self.measures)
        counts = f"{self.impulses_per_path:.3g} impulses a path ({self.paths:,} paths)"
        return f"value {value}, {counts}{measures}"

    def _repr_html_(self) -> str:
        rows = {
            "value": with_stderr(self.value, self.stderr),
            "impulses a path": f"{self.impulses_per_path:.3g}",
            "mean size of an impulse": abridged(f"{size:.4g}" for size in self.mean_impulse),
            "paths": f"{self.paths:,}",
        }
        return html_table("Evaluation", rows | self.measures)


@dataclass(frozen=True)
class Comparison(Result):
    """`difference` is `a.value − b.value`, and `stderr` is the standard error of that."""

    difference: float
    stderr: float
    a: Evaluation
    b: Evaluation
    measures: dict[str, Estimate] = field(default_factory=dict, hash=False)  # a's less b's

    def __str__(self) -> str:
        return f"difference {with_stderr(self.difference, self.stderr)}{_in_words(self.measures)}"

    def _repr_html_(self) -> str:
        rows = {
            "a earns": with_stderr(self.a.value, self.a.stderr),
            "b earns": with_stderr(self.b.value, self.b.stderr),
            "a − b": with_stderr(self.difference, self.stderr),
        }
        for name, apart in self.measures.items():
            rows[name] = f"{self.a.measures[name]} − {self.b.measures[name]} = {apart}"
        return html_table("Comparison", rows)


@plain_modes
def evaluate(
    problem: Problem,
    policy: AnyPolicy,
    *,
    x0: States | None = None,
    paths: int | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    fabric: Fabric | None = None,
    measures: Measures | None = None,
    starts: States | None = None,
) -> Evaluation:
    """The expected reward of `policy`, without bias, on noise that `solve` never saw.

    `policy` may be a function `(k, x) -> z`, or `None` for never acting. `paths` is 32,768 by
    default, and fewer for very long horizons. Where a `Policy`'s values make a good control
    variate, they are spent as branches from fewer paths. With `Paths` it follows each path that is
    held out, once.

    `measures` maps names to `f(t, y, noise)`, of the state after the decision and the noise that
    the step gets. Each is summed over a path. `starts` is a table of states to take the place of
    `x0`, and `paths` is then for each of them.
    """
    request = _Request(x0, starts, paths, seed, measures or {})
    return _evaluated(problem, [policy], request, device, fabric).a


@plain_modes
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
    measures: Measures | None = None,
    starts: States | None = None,
) -> Comparison:
    """How much more `policy_a` earns than `policy_b`, on common noise."""
    request = _Request(x0, starts, paths, seed, measures or {})
    return _evaluated(problem, [policy_a, policy_b], request, device, fabric)


class _Request(NamedTuple):
    x0: States | None
    starts: States | None
    paths: int | None
    seed: int
    measures: Measures


def _evaluated(
    problem: Problem,
    policies: list[AnyPolicy],
    request: _Request,
    device: Any,
    fabric: Fabric | None,
) -> Comparison:
    """One policy is both `a` and `b`."""
    processes, (x0, starts, paths, seed, measures) = Processes(fabric), request
    model = model_for(problem, policies, processes.device(device))
    if not isinstance(measures, Mapping):
        raise TypeError(f"measures must map names to functions of (t, y, noise), got {measures!r}")
    for name, measure in measures.items():
        function(f"the measure {name!r}", measure, "(t, y, noise)")
    if starts is not None and x0 is not None:
        raise ValueError("give x0 or starts, and not both")
    usual = default_paths(model) if starts is None else _PATHS_A_START
    count = usual if paths is None else limited("paths", paths, "paths", 2)
    keys = whole("seed", seed, least=0), "evaluate"
    table = start_of(model, x0)[None] if starts is None else model.table_of_starts(starts)
    if model.paths or starts is not None:
        return _plain(model, policies, table, count, keys, measures, starts is not None)
    sharp = _sharp(model, policies, table[0], count, keys, processes)
    if not measures:
        return sharp
    plain = _plain(model, policies, table, count, keys, measures, False)
    a, b = replace(sharp.a, measures=plain.a.measures), replace(sharp.b, measures=plain.b.measures)
    return replace(sharp, a=a, b=b, measures=plain.measures)


def _sharp(
    model: Model,
    policies: list[AnyPolicy],
    x0: Tensor,
    paths: int,
    keys: tuple[Any, ...],
    processes: Processes,
) -> Comparison:
    solved = next((policy for policy in policies if isinstance(policy, Policy)), None)
    evaluated = [evaluated_policy(model, policy, solved) for policy in policies]
    estimates = estimate(model, evaluated, x0, paths, keys, processes, _aim)
    strains = processes.agree([strain(model, p.decide, x0, range(model.steps)) for p in evaluated])
    found = [_evaluation(estimates, *pair) for pair in enumerate(strains)]
    difference, stderr = mean_and_stderr(_aim(estimates.value))
    unseen = sum(
        e.stderr - mean_and_stderr(v)[1] for e, v in zip(found, estimates.value.T, strict=True)
    )
    stderr = math.hypot(stderr, unseen * (policies[0] is not policies[-1]))
    return Comparison(difference, stderr, found[0], found[-1])


def _plain(
    model: Model,
    policies: list[AnyPolicy],
    starts: Tensor,
    paths: int,
    keys: tuple[Any, ...],
    measures: Measures,
    by_start: bool,
) -> Comparison:
    """From sums along single paths, which every process makes alike."""
    deciders, shared = [decider(model, policy) for policy in policies], 1.0
    if model.paths:
        rows, shared = model.x0.new_tensor(held_out_paths(model.paths)), overlap(model.paths)
        tables = [recorded_totals(model, decide, starts, rows, measures) for decide in deciders]
        paths = len(rows)
    else:
        groups = min(paths, _GROUPS_A_START if by_start else _GROUPS)
        groups = max(groups, math.ceil(paths / _LARGEST_GROUP))
        size, each = math.ceil(paths / groups), starts.repeat_interleave(groups, 0)
        means = (
            sampled_totals(model, d, each, size, measures, stream(model.device, *keys))
            for d in deciders
        )
        tables, paths = [table.unflatten(0, (-1, groups)) for table in means], groups * size

    def figures(table: Tensor) -> list[Evaluation]:
        """`table` is `(starts, samples, ·)`."""
        results, first = [], 2 + model.dim
        for mean, error in zip(
            table.mean(1).tolist(), stderr_of_windows(table.mT, shared).tolist(), strict=True
        ):
            sizes = tuple(size / (mean[1] or 1) for size in mean[2:first])
            measured = dict(zip(measures, map(Estimate, mean[first:], error[first:]), strict=True))
            results.append(Evaluation(mean[0], error[0], mean[1], sizes, paths, measured))
        return results

    found = [
        replace(figures(table.mean(0, True))[0], by_start=tuple(figures(table)) if by_start else ())
        for table in tables
    ]
    (apart,) = figures((tables[0] - tables[-1]).mean(0, True))
    return Comparison(apart.value, apart.stderr, found[0], found[-1], apart.measures)


def _in_words(measures: Mapping[str, Estimate]) -> str:
    return "".join(f"; {name} {figure}" for name, figure in measures.items())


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
