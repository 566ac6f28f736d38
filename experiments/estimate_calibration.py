"""The estimated gap against the true one, for policies from good to poor.

    python experiments/estimate_calibration.py [harvesting dividends lost_sales]

Each policy is solved with little effort, or for wrong parameters, and is its own `using`.
"""

import sys
import time
import warnings

from exact import Chain

import torch_rmc as rmc

LOST_SALES = {"lead_time": 3, "steps": 200}
POLICIES = {
    "harvesting": [
        {"effort": 0.01},
        {"effort": 0.2, "unit_cost": 0.5},
        {"effort": 0.2, "item_cost": 0.15},
        {"effort": 0.2, "drift": 0.4},
        {"effort": 0.2, "ideal": 1.25},
    ],
    "dividends": [
        {"effort": 1},
        {"effort": 0.02},
        {"effort": 0.2, "volatility": 0.4},
        {"effort": 0.2, "volatility": 0.2},
        {"effort": 0.2, "fee": 0.4},
    ],
    "lost_sales": [
        {"effort": 0.02},
        {"effort": 0.1, "penalty": 5},
        {"effort": 0.1, "mean_demand": 5.5},
        {"effort": 0.1, "penalty": 9},
    ],
}


def optimum(name):
    if name == "lost_sales":
        chain = Chain(rmc.problems.lost_sales(**LOST_SALES), [45, 14, 14], 14)
        return chain.optimum_over(LOST_SALES["steps"])
    return 6 * {"harvesting": -1.00498, "dividends": 1.95764}[name]


def calibrate(name):
    make, fixed = getattr(rmc.problems, name), LOST_SALES if name == "lost_sales" else {}
    problem, best = make(**fixed), optimum(name)
    for settings in POLICIES[name]:
        wrong = {key: value for key, value in settings.items() if key != "effort"}
        policy = rmc.solve(
            make(**fixed, **wrong), effort=settings["effort"], stationary=bool(fixed)
        )
        started = time.perf_counter()
        found = rmc.certify(problem, policy)
        true, size = best - found.lower, abs(best)
        print(
            f"{name} {settings}: regret {true / size:.3%} ± {found.lower_stderr / size:.3%}, "
            f"{found.kind} {(found.upper - found.lower) / size:.3%} ± "
            f"{found.upper_stderr / size:.3%}, {(found.upper - found.lower) / true:.2f} times; "
            f"{time.perf_counter() - started:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rmc.SolverWarning)
    for name in sys.argv[1:] or POLICIES:
        calibrate(name)
