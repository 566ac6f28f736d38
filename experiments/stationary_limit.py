"""Stationary rules against the continuous-time closed forms, as the time step shrinks.

python experiments/stationary_limit.py [NAME ...]
"""

import sys

import torch

import torch_rmc as rmc

STEP_LENGTHS = {
    "investment": (0.8, 0.2, 0.05),
    "forest": (0.1, 0.025, 0.00625),
    "capacity": (2, 1, 0.5),
}
HORIZONS = {"investment": 40, "forest": 8, "capacity": 60}


def trigger_and_target(policy):
    """For `capacity`, in `p·c^(α−β)` along the price 1."""
    if policy.problem.dim == 1:
        (band,) = policy.boundaries().bands[0]
        return band.trigger, band.target
    x = torch.cartesian_prod(torch.ones(1), torch.linspace(4, 25, 4000))
    moves = policy.action(0, x)[:, 1]
    last = moves.nonzero()[-1]
    return float(x[last, 1] ** -0.45), float((x[last, 1] + moves[last]) ** -0.45)


if __name__ == "__main__":
    print("| Problem | dt | Trigger | Target | Settled |\n" + "|---" * 5 + "|")
    for name in sys.argv[1:] or STEP_LENGTHS:
        for dt in STEP_LENGTHS[name]:
            problem = getattr(rmc.problems, name)(
                horizon=HORIZONS[name], steps=round(HORIZONS[name] / dt)
            )
            policy = rmc.solve(problem, stationary=True)
            trigger, target = trigger_and_target(policy)
            print(
                f"| {name} | {dt} | {trigger:.4g} | {target:z.4g} | {policy.diagnostics.settled} |",
                flush=True,
            )
        exact = getattr(rmc.closed_forms, name)()
        print(f"| {name} | closed form | {exact.trigger:.4g} | {exact.target:.4g} | |")
