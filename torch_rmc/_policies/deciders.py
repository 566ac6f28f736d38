"""Whatever a user passes as a policy, made ready to be run on a problem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._decision.control_variate import Values
from .._exact.grid.solution import GridSolution
from .._files import fingerprint
from .._model.arguments import States
from .._model.calls import is_probing
from .._model.forcing import require_kept
from .._model.model import Model, device_for
from .._model.problem import Problem
from .._model.randomness import warn_of_randomness
from .._model.rows import Rows
from .._simulation.estimation import EvaluatedPolicy
from .._simulation.noise import NoiseSpace
from .._simulation.paths import Action, Decider, compliant, never_act
from .._structure.discovery import discover
from .policy import Policy, model_of, rule_of, rules_of

AnyPolicy = Policy | GridSolution | Callable[[int, Tensor], Any] | None

_TRIED_STEPS = 32  # enough to see which directions of the noise matter


def model_for(problem: Problem, policies: list[AnyPolicy], device: Any) -> Model:
    solved = [policy for policy in policies if isinstance(policy, Policy)]
    place = solved[0].device if solved and device is None else device_for(problem, device)
    model = Model(problem, place, solved[0].dtype if solved else torch.float64)
    model.try_out()
    warn_of_randomness(model.random_parts)
    return model


def start_of(model: Model, x0: States | None) -> Tensor:
    start = model.x0[None] if x0 is None else model.states("x0", x0)
    if len(start) != 1:
        raise ValueError(
            f"x0 must be one state of dimension {model.dim}, got {start.numel()} numbers. For "
            "several, evaluate takes starts"
        )
    return start[0]


def decider(model: Model, policy: AnyPolicy) -> Decider:
    """A path that breaks the bounds is an error, unless the package has chosen its states."""
    decide = _unchecked(model, policy)
    lenient = compliant(model, decide)

    def checked(k: int, x: Tensor) -> Action:
        if is_probing():
            return lenient(k, x)
        decision = decide(k, x)
        require_kept(model, k, x, decision.z)
        return decision

    return checked if model.hard else decide


def _unchecked(model: Model, policy: AnyPolicy) -> Decider:
    if policy is None:
        return never_act
    action: Any = getattr(policy, "action", policy)
    if not callable(action):
        raise TypeError(f"policy must be a Policy or a function (k, x) -> z, got {policy!r}")
    if isinstance(policy, Policy):
        _require_fit(model, policy)
        moved = policy if policy.device == model.device else policy.to(model.device)
        action = moved.action
        if policy.problem is model.problem and policy.dtype == model.dtype:
            return lambda k, x: rule_of(moved, k).decide(x)
        if not fingerprint.difference_in_shape(model, fingerprint.outline(model_of(policy), True)):
            return partial(_repriced, model, moved)

    def decide(k: int, x: Tensor) -> Action:
        z = model.moves_of(action, k, x)
        return Action(z, model.price(k, x, z), None)

    return decide


def _repriced(model: Model, policy: Policy, k: int, x: Tensor) -> Action:
    """The policy's amounts, in a problem with the same kinds of impulse. Where it does not allow
    them, others may yet make the same change."""
    decision, rule, states = model.decision, rule_of(policy, k), x.to(policy.dtype)
    given = rule.choose(states).z
    amounts, allowed = decision.nearest(k, x, given.to(x))
    z, reward = decision.change(k, x, amounts), decision.reward(k, x, amounts)
    if rows := Rows(~allowed):
        change = rule.q.model.decision.change(rule.q.k, rows.of(states), rows.of(given)).to(x)
        z, reward = rows.into(z, change), rows.into(reward, model.price(k, rows.of(x), change))
    return Action(z, reward, None)


def evaluated_policy(model: Model, policy: AnyPolicy, fallback: Policy | None) -> EvaluatedPolicy:
    """A policy with no values of its own borrows those of `fallback`."""
    source = policy if isinstance(policy, Policy) else fallback
    return EvaluatedPolicy(decider(model, policy), values_of(model, source) if source else None)


def values_of(model: Model, policy: Policy) -> Values:
    _require_fit(model, policy)
    rules = rules_of(policy if policy.device == model.device else policy.to(model.device))
    noise = NoiseSpace(model.noise_dim)
    if rules[0].q.encoding.projection:
        noise = discover(model, list(range(min(model.steps, _TRIED_STEPS)))).noise
    return Values(model, rules, noise)


def _require_fit(model: Model, policy: Policy) -> None:
    solved_problem = policy.problem
    if solved_problem.dim != model.dim:
        raise ValueError(
            f"the policy has dimension {solved_problem.dim}, and the problem {model.dim}"
        )
    model.names.require_same_order("the policy", solved_problem.names)
    if not policy.stationary and solved_problem.steps != model.steps:
        raise ValueError(
            f"the policy has {solved_problem.steps} steps, and the problem {model.steps}. "
            "Only a policy solved with stationary=True serves other horizons"
        )
