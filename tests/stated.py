"""Small models, each as a user states it and as a programme of its own."""

import math
from itertools import product

import torch
from programmes import Programme, equally, poisson
from scipy import stats

import torch_rmc as rmc

WALK = [-2, -1, 0, 0, 1, 2]
BASKETS = [[0, 1], [1, 0], [1, 1], [2, 3], [3, 2], [4, 4], [2, 2], [5, 3]]


def walking():
    return rmc.Transition(lambda t, x, move: x + move, noise=WALK)


def stopping(rights=2, rate=0.1):
    """The payoff can be negative, so the last rights may go unused."""
    problem = rmc.stopping(walking(), lambda t, x: x[:, 0] - 0.1 * t, [1], 6, 6, rate, rights)

    def choices(k, x):
        return {x: 0} | ({(x[0], x[1] - 1): x[0] - 0.1 * k} if x[1] else {})

    return problem, Programme(
        *(choices, lambda k, y: [(p, (y[0] + move, y[1]), 0) for p, move in equally(*WALK)]),
        *((1, rights), 6, rate, lambda x: max(x[0] - 0.6, 0) * (x[1] > 0)),
    )


def switching():
    costs = [[0, 1.5, 4], [0.3, 0, 1], [0.8, 0.4, 0]]
    modes = [0, lambda t, x: x[:, 0], lambda t, x: 2 * x[:, 0] - 2.5]

    def outcomes(k, y):
        earned = (0, y[0], 2 * y[0] - 2.5)[int(y[1])]
        return [(p, (y[0] + move, y[1]), earned) for p, move in equally(*WALK)]

    return rmc.switching(walking(), modes, costs, [0], 6, 6, 0.05, mode=1), Programme(
        lambda k, x: {(x[0], to): -costs[int(x[1])][to] for to in range(3)},
        outcomes,
        (0, 1),
        6,
        0.05,
    )


def shop(sizes=range(40), rate=0.02, low=None, **rules):
    """Poisson demand, and costs that depend on it."""

    def step(t, x, demand):
        left = (x - demand)[:, 0]
        return left, -torch.maximum(left, -6 * left)

    problem = rmc.Problem(
        rmc.Transition(step, noise=stats.poisson(4)),
        [rmc.LinearImpulse("up", 7, 0.5, integer=True, **rules)],
        *([2], 6, 6, rate),
        bounds=None if low is None else (low, 16),
    )

    def choices(k, x):
        found = {(x[0] + z,): -7 * (z > 0) - 0.5 * z for z in sizes}
        return {y: paid for y, paid in found.items() if low is None or low <= y[0] <= 16}

    def outcomes(k, y):
        return [(p, (y[0] - n,), -max(y[0] - n, 6 * (n - y[0]))) for p, n in poisson(4)]

    return problem, Programme(choices, outcomes, (2,), 6, rate)


def two_items(sizes=(range(16), range(16)), total=math.inf, **rules):
    """Demands that rise and fall together."""
    problem = rmc.Problem(
        rmc.Transition(lambda t, x, demand: x - demand, noise=BASKETS),
        [rmc.LinearImpulse("up", 6, [0.2, 0.4], integer=True, **rules)],
        *([1, 0], 4, 4),
        running_reward=lambda t, x: -torch.maximum(x - 2, 4 * (2 - x)).sum(1),
    )

    def choices(k, x):
        loads = (z for z in product(*sizes) if sum(z) <= total)
        return {(x[0] + a, x[1] + b): -6 * (a + b > 0) - 0.2 * a - 0.4 * b for a, b in loads}

    def outcomes(k, y):
        cost = sum(max(own - 2, 4 * (2 - own)) for own in y)
        return [(p, (y[0] - a, y[1] - b), -cost) for p, (a, b) in equally(*BASKETS)]

    return problem, Programme(choices, outcomes, (1, 0), 4)


def reservoir():
    """A flood can bring more than a period's release, so room must be made ahead of it."""
    inflows = [0, 1, 1, 2, 5]
    problem = rmc.Problem(
        rmc.Transition(lambda t, x, inflow: x + inflow, noise=inflows),
        [rmc.LinearImpulse("down", 1.5, -0.1, integer=True, max_size=4)],
        *([6], 6, 6),
        running_reward=lambda t, x: 2 * x[:, 0].sqrt(),
        bounds=(0, 14),
    )

    def choices(k, x):
        return {(x[0] - z,): 0.1 * z - 1.5 * (z > 0) for z in range(5) if 0 <= x[0] - z <= 14}

    def outcomes(k, y):
        return [(p, (y[0] + inflow,), 2 * y[0] ** 0.5) for p, inflow in equally(*inflows)]

    return problem, Programme(choices, outcomes, (6,), 6)


def refill():
    """A store must be full on the last date, and takes two units a period."""
    trade = rmc.GeneralImpulse(
        lambda t, x, z: -z[:, 0] * (10 + x[:, 0]) - 0.3, -2, 2, coords=[1], integer=True
    )

    def step(t, x, move):
        return torch.stack([(x[:, 0] + move[:, 0]).clamp(-3, 3), x[:, 1]], 1)

    problem = rmc.Problem(
        *(rmc.Transition(step, noise=WALK), [trade], [0, 2], 7, 7),
        bounds=(lambda t: [None, 6 * (t == 6)], [None, 6]),
    )

    def choices(k, x):
        sizes = (z for z in range(-2, 3) if 6 * (k == 6) <= x[1] + z <= 6)
        return {(x[0], x[1] + z): -z * (10 + x[0]) - 0.3 * (z != 0) for z in sizes}

    def outcomes(k, y):
        return [(p, (min(max(y[0] + move, -3), 3), y[1]), 0) for p, move in equally(*WALK)]

    return problem, Programme(choices, outcomes, (0, 2), 7)


def accounts(reserve=None):
    """A transfer to or from cash costs the savings one unit more. Savings pay interest."""

    def from_savings(t, x, z):
        return torch.cat([0 * z, -z - 1], 1)

    flows, low = [-4, -2, -1, 1, 3], -math.inf if reserve is None else reserve
    problem = rmc.Problem(
        rmc.Transition(lambda t, x, flow: x + flow * x.new_tensor([1, 0]), noise=flows),
        [rmc.GeneralImpulse(lambda t, x, z: 0, -12, 12, [0], True, effect=from_savings)],
        *([7, 20], 5, 5),
        running_reward=lambda t, x: 0.25 * x[:, 1] + x[:, 0].clamp(max=0),
        terminal_reward=lambda x: x.sum(1),
        bounds=None if reserve is None else ([reserve, 0], [None, 23]),
    )

    def choices(k, x):
        found = ((x[0] + z, x[1] - z - (z != 0)) for z in range(-12, 13))
        return {y: 0 for y in found if reserve is None or (y[0] >= low and 0 <= y[1] <= 23)}

    def outcomes(k, y):
        return [(p, (y[0] + flow, y[1]), 0.25 * y[1] + min(y[0], 0)) for p, flow in equally(*flows)]

    return problem, Programme(choices, outcomes, (7, 20), 5, terminal=sum)


CASES = {
    "stopping": stopping,
    "switching": switching,
    "a law, and a step's reward": shop,
    "a table": two_items,
    "a reserve": lambda: shop(low=4),
    "a reservoir": reservoir,
    "a refill": refill,
    "packs": lambda: shop([0, 6, 9, 12], min_size=5, max_size=13, multiple=3),
    "a transfer": accounts,
    "a negative rate": lambda: shop(rate=-0.15),
    "packs and a reserve": lambda: shop(range(0, 60, 5), low=3, multiple=5),
    "a truck and a table": lambda: two_items(
        ([0, 4, 6, 8], [0, 3, 6, 9]), 10, min_size=3, multiple=[2, 3], max_size=9, max_total=10
    ),
    "a transfer and bounds": lambda: accounts(reserve=1),
    "stopping at a negative rate": lambda: stopping(1, -0.02),
}
