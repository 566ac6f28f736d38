"""A result in words."""

from .._certifying.certificate import Certificate, percent
from .._evaluation import Comparison
from .._judging.estimation import with_stderr
from .._policy import Policy


def print_result(policy: Policy, result: Comparison) -> None:
    own, found = result.a, policy.diagnostics
    lines = {
        "value": with_stderr(own.value, own.stderr),
        "gain over never acting": with_stderr(result.difference, result.stderr),
        "impulses a path": f"{own.impulses_per_path:.3g}",
    }
    if policy.problem.dim == 1:
        lines["rule" if policy.stationary else "rule at step 0"] = policy.describe()
    if policy.stationary:
        lines["settled"] = "yes" if found.settled else "no"
    if found.average_reward is not None:
        lines["long-run reward rate"] = f"{found.average_reward:.5g}"
    lines |= {
        "held-out fit error": f"{found.fit_error:.3%}",
        "states outside region": f"{found.outside_share:.2%}",
        "targets at its edge": f"{found.edge_share:.2%}",
        "Z-hat shortfall": f"{found.z_hat_shortfall:.3%}",
        "network less simulated": with_stderr(found.value_gap, found.simulated_stderr),
        "solved in": f"{found.solve_seconds:.1f} s, with {len(found.warnings) or 'no'} warnings",
    }
    _print(lines)
    if policy.certificate:
        print_certificate(policy.certificate)


def print_certificate(found: Certificate) -> None:
    _print(
        {
            "certificate": str(found),
            "gap with its errors": percent(found.confident_gap),
            "found by": found.method,
        }
    )


def _print(lines: dict[str, str]) -> None:
    print("\n".join(f"{name:24}{text}" for name, text in lines.items()))
