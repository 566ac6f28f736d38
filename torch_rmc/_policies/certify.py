"""`certify`: how much more than a policy any other could earn."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from tqdm import tqdm

from .._certificates import sides
from .._certificates.certificate import Certificate
from .._certificates.task import Task
from .._model.arguments import States, number, whole
from .._model.model import Model
from .._model.problem import Problem
from .._runtime.modes import plain_modes
from .._runtime.processes import Processes
from .._runtime.progress import progress_bar, restart
from .deciders import AnyPolicy, decider, model_for, start_of, values_of
from .evaluation import evaluate
from .policy import Policy

if TYPE_CHECKING:
    from lightning.fabric import Fabric

_NO_PROOF = (
    "That is under a law that was fitted to the paths, so it cannot claim anything of the true "
    "one, or of what more data or a fuller state would gain"
)


@plain_modes
def certify(
    problem: Problem,
    policy: AnyPolicy,
    *,
    using: Policy | None = None,
    x0: States | None = None,
    effort: float = 1,
    seed: int = 0,
    device: str | torch.device | None = None,
    fabric: Fabric | None = None,
    progress: bool | None = None,
) -> Certificate:
    """What `policy` earns, and what the best policy could, on noise that `solve` never saw.

    Args:
        policy: Anything that `evaluate` takes.
        using: The `Policy` that the upper side is built from, by default `policy` itself. A poor
            one makes a bound loose, but not wrong.
        effort: Scales the budgets, for smaller standard errors and finer grids.
        progress: Show a progress bar. By default only on a terminal.
    """
    processes, source = Processes(fabric), policy if using is None else using
    if not isinstance(source, Policy):
        raise TypeError(
            f"using must be a Policy, got {source!r}. The upper side is built from a solved "
            "policy: pass using=solve(problem)"
        )
    model = model_for(problem, [source], processes.device(device))
    keys = (whole("seed", seed, least=0), "certify")
    effort = number("effort", effort, positive=True)
    with progress_bar(progress, processes) as bar:
        found = certified(model, policy, source, start_of(model, x0), effort, keys, processes, bar)
    if not model.paths:
        return found
    earned = evaluate(problem, policy, x0=x0, device=model.device)
    return replace(
        found,
        lower=earned.value,
        lower_stderr=earned.stderr,
        upper=earned.value + found.upper - found.lower,
        upper_stderr=math.hypot(earned.stderr, found.upper_stderr),
        method=f"{earned.paths:,} held-out paths, plus what is lost by {found.method}",
    )


def certified(
    model: Model,
    policy: AnyPolicy,
    using: Policy,
    x0: torch.Tensor,
    effort: float,
    keys: tuple[int | str, ...],
    processes: Processes,
    bar: tqdm,
) -> Certificate:
    """Always in float64: a gap is a small difference of large sums."""
    model = Model(model.problem, model.device, torch.float64)
    deciders = [
        decider(model, evaluated) for evaluated in ([using] if policy is using else [using, policy])
    ]

    def progress(stage: str, ticks: int) -> Callable[[], object]:
        restart(bar, stage, ticks)
        return bar.update

    values = values_of(model, using)
    found = sides.certificate(
        Task(values, deciders, x0.double(), effort, keys, processes, progress)
    )
    if not model.paths:
        return found
    return replace(found, kind="estimate", least_chance=None, method=f"{found.method}. {_NO_PROOF}")
