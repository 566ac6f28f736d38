"""`solve`: checks the request, and joins the solver to progress, checkpoints and tracking."""

from __future__ import annotations

import inspect
import os
import time
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Literal

import torch

from .._decision.rule import Rule
from .._files.checkpoint import Checkpoint
from .._model.arguments import States, number, whole
from .._model.model import Model, device_for
from .._model.problem import Problem
from .._model.randomness import warn_of_randomness
from .._policies.policy import Policy, rules_on
from .._runtime.errors import warn
from .._runtime.folders import as_path
from .._runtime.modes import plain_modes
from .._runtime.processes import Processes
from .._runtime.progress import progress_bar
from .._runtime.tensors import resolve_dtype
from .._solver import loop
from .._solver.designs import Design, Placement, resolve_design
from .._solver.memory import require_space
from .._solver.recipe import Recipe
from .._solver.settings import Settings
from .._solver.state import State
from .._surrogates.base import Surrogate
from .._surrogates.names import resolve_surrogate
from .run import Run
from .tolerance import Goal, Pursuit

if TYPE_CHECKING:
    from lightning.fabric import Fabric


def solve(
    problem: Problem,
    *,
    seed: int = 0,
    effort: float = 1,
    surrogate: str | Surrogate = "auto",
    design: str | Design | None = None,
    lookahead: int | Literal["full"] = 1,
    stationary: bool = False,
    z_hat: bool = True,
    variance_reduction: bool = True,
    control_variate: bool = True,
    device: str | torch.device | None = None,
    dtype: str | torch.dtype | None = None,
    fabric: Fabric | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    starts: States | None = None,
    initial: Policy | None = None,
) -> Policy:
    """Find a near-optimal policy by regression Monte Carlo.

    Args:
        seed: The same seed gives the same policy on the same machine.
        effort: Scales all budgets, about linearly in time.
        surrogate: `"mlp"`, `"table"`, `"spline"`, `"gp"`, or a `Surrogate`. `"auto"` is the table
            where a modest one holds the model, and else `"mlp"`.
        design: Where to train: a `Design` or its kind. By default the solver finds out.
        lookahead: The steps simulated before V-hat takes over, or `"full"`.
        stationary: Find one rule for all times.
        z_hat: `False` searches for the best impulse anew in every state, which is slow.
        variance_reduction: `False` makes the replicates independent.
        control_variate: `False` leaves longer look-aheads with their plain path rewards.
        device: `"cpu"` (the default), `"cuda"`, `"cuda:N"` or `"auto"`.
        dtype: Of states and rewards: float64 (the default) or float32.
        fabric: A launched Lightning Fabric, whose ranks share the work.
        log_dir: Log to TensorBoard, in a new `version_N` folder there.
        checkpoint: A file to save the run in as it goes, and to resume from if it exists.
        progress: Show a progress bar. By default only on a terminal.
        tolerance: Work on until `policy.certificate` shows a gap within this fraction.
        time_limit: Work on for at most about this many seconds, the certificate included.
        starts: A table of start states, all of which the policy must serve.
        initial: A policy for a similar problem, to start from.

    Warns with `SolverWarning` for each of `policy.diagnostics.warnings`.
    """
    started = time.perf_counter()
    recipe = checked_recipe(
        problem,
        seed=seed,
        effort=effort,
        surrogate=surrogate,
        design=design,
        lookahead=lookahead,
        stationary=stationary,
        z_hat=z_hat,
        variance_reduction=variance_reduction,
        control_variate=control_variate,
        device=device,
        dtype=dtype,
        fabric=fabric,
        log_dir=log_dir,
        checkpoint=checkpoint,
        starts=starts,
        initial=initial,
    )
    return solved(recipe, Goal.of(tolerance, time_limit), log_dir, checkpoint, progress, started)


@plain_modes
def solved(
    recipe: Recipe,
    goal: Goal | None,
    log_dir: str | os.PathLike[str] | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
    started: float,
    logs_result: bool = True,
) -> Policy:
    """The command evaluates and draws the policy itself, and logs the result from that."""
    settings = recipe.settings
    said = warn_of_randomness(settings.model.random_parts) if settings.processes.leads else ()
    store = None if checkpoint is None else Checkpoint(as_path(checkpoint), settings)
    state = (store and store.load()) or loop.first_state(recipe)
    if recipe.apart and (state.records or state.plan.index) and not _joined(state):
        recipe = Recipe.of(settings, whole=True)  # as an earlier release began it
    prepared = time.perf_counter()
    with ExitStack() as cleanup:
        tracker = None
        if log_dir is not None and settings.processes.leads:
            from .._reports.tracking import Tracker  # which is slow to import

            tracker = cleanup.enter_context(Tracker(as_path(log_dir), settings))
            tracker.catch_up(state)
        bar = cleanup.enter_context(progress_bar(progress, settings.processes))
        run = Run(recipe, store, tracker, bar, started + time.perf_counter() - prepared)
        if goal is None:
            policy = run.result(run.continued(state))
        else:
            policy = run.result(*Pursuit(goal, run, started).outcome(state))
        if tracker and logs_result:
            from .result_log import log_with_figures

            tracker.finish(partial(log_with_figures, settings, policy))
    failures = [writer.failure for writer in (store, tracker) if writer and writer.failure]
    for message in (*policy.diagnostics.warnings, *failures) if settings.processes.leads else ():
        if message not in said:
            warn(message)
    return policy


@plain_modes
def checked_recipe(problem: Problem, **given: Any) -> Recipe:
    """Refuse a bad request before any work. Options left out have the defaults of `solve`."""
    defaults = {name: p.default for name, p in inspect.signature(solve).parameters.items()}
    options = SimpleNamespace(**defaults | given)
    Goal.of(options.tolerance, options.time_limit)
    lookahead, processes = options.lookahead, Processes(options.fabric)
    if isinstance(lookahead, str) and lookahead != "full":
        raise ValueError(f"lookahead must be a number of steps or 'full', got {lookahead!r}")
    device = device_for(problem, processes.device(options.device))
    model = Model(problem, device, resolve_dtype(options.dtype), options.starts)
    model.try_out()
    settings = Settings(
        model,
        processes,
        whole("seed", options.seed, least=0),
        number("effort", options.effort, positive=True),
        resolve_surrogate(options.surrogate),
        Placement(resolve_design(options.design)),
        "full" if lookahead == "full" else whole("lookahead", lookahead),
        bool(options.stationary),
        bool(options.z_hat),
        bool(options.variance_reduction),
        bool(options.control_variate),
        options.log_dir is not None or options.checkpoint is not None,
        _initial_rules(model, options.initial, bool(options.stationary)),
        auto=isinstance(options.surrogate, str) and options.surrogate == "auto",
    )
    if settings.stationary:
        _require_timeless(settings.model)
    recipe = Recipe.of(settings)
    require_space(recipe, settings.effort, recipe.piloted)
    if recipe.piloted and recipe.needs_a_sweep:
        require_space(recipe, settings.effort, piloted=False)
    return recipe


def _joined(state: State) -> bool:
    return bool(state.best and state.best.findings.joined)


def _initial_rules(model: Model, initial: Any, stationary: bool) -> tuple[Rule, ...]:
    if initial is None:
        return ()
    if not isinstance(initial, Policy):
        raise TypeError(f"initial must be a Policy, got {initial!r}")
    return tuple(rules_on("initial", initial, model, 1 if stationary else model.steps))


def _require_timeless(model: Model) -> None:
    if model.paths:
        raise ValueError("Paths have a law of their own at each step. Use stationary=False")
    if (rate := model.problem.discount_rate) < 0:
        raise ValueError(
            f"stationary=True needs a discount_rate of zero or more, got {rate:g}. At a negative "
            "rate later rewards count for ever more, so their sum over all time has no limit. "
            "Use stationary=False"
        )
    if model.hard and len(model.hard.table) > 1:
        raise ValueError(
            "the bounds change with time, and one rule for all times could not keep them. "
            "Use stationary=False"
        )
