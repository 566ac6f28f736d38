"""A result in words."""

import math
from dataclasses import replace
from typing import Any

from .._certificates.certificate import Certificate, percent
from .._model.forcing import forced
from .._policies.deciders import AnyPolicy
from .._policies.evaluation import Comparison, compare, evaluate
from .._policies.policy import Policy, model_of
from .._runtime.errors import ModelError
from .._simulation.estimation import with_stderr

_FEWEST_FOR_THE_GAIN = 4096


def baseline(policy: Policy) -> AnyPolicy:
    """Never acting, or with bounds, making only the least moves that keep them."""
    model = model_of(policy)
    return (lambda k, x: forced(model, k, x.to(model.dtype)).z) if model.hard else None


def against_baseline(policy: Policy, paths: int | None, **options: Any) -> Comparison:
    """A baseline that runs into a dead end has no value to gain over.

    Over a finite horizon the policy's own value is far sharper from a run of its own, and the
    gain then takes fewer paths.
    """
    problem, alone = policy.problem, None
    if not policy.stationary:
        alone = evaluate(problem, policy, paths=paths, **options)
        paths = min(alone.paths, max(_FEWEST_FOR_THE_GAIN, alone.paths // 4))
    try:
        comparison = compare(problem, policy, baseline(policy), paths=paths, **options)
        return replace(comparison, a=alone or comparison.a)
    except ModelError:
        if not problem.bounds:
            raise
    alone = alone or evaluate(problem, policy, paths=paths, **options)
    return Comparison(math.nan, math.nan, alone, alone)


def print_result(policy: Policy, result: Comparison) -> None:
    evaluation, diagnostics = result.a, policy.diagnostics
    lines = {
        "value": with_stderr(evaluation.value, evaluation.stderr),
        "gain over forced moves"
        if policy.problem.bounds
        else "gain over never acting": "none: those alone break the bounds"
        if math.isnan(result.difference)
        else with_stderr(result.difference, result.stderr),
        "impulses a path": f"{evaluation.impulses_per_path:.3g}",
    }
    lines["rule" if policy.stationary else "rule at step 0"] = policy.describe()
    if policy.stationary:
        lines["settled"] = "yes" if diagnostics.settled else "no"
    if diagnostics.average_reward is not None:
        lines["long-run reward rate"] = f"{diagnostics.average_reward:.5g}"
    if diagnostics.table_states:
        lines["states in the table"] = f"{diagnostics.table_states:,}"
    lines |= {
        "held-out fit error": f"{diagnostics.fit_error:.3%}",
        "states outside region": f"{diagnostics.outside_share:.2%}",
        "targets at its edge": f"{diagnostics.edge_share:.2%}",
        "Z-hat shortfall": f"{diagnostics.z_hat_shortfall:.3%}",
        "network less simulated": with_stderr(diagnostics.value_gap, diagnostics.simulated_stderr),
        "solved in": f"{diagnostics.solve_seconds:.1f} s, "
        f"with {len(diagnostics.warnings) or 'no'} warnings",
    }
    _print(lines)
    if policy.certificate:
        print_certificate(policy.certificate)


def print_certificate(certificate: Certificate) -> None:
    _print(
        {
            "certificate": str(certificate),
            "gap with its errors": percent(certificate.confident_gap),
            "found by": certificate.method,
        }
    )


def _print(lines: dict[str, str]) -> None:
    print(
        "\n".join(f"{name:24}{text}".replace("\n", "\n" + 24 * " ") for name, text in lines.items())
    )
