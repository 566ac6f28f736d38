"""Exact answers by listing every choice and outcome. Nothing here comes from the package."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache


@dataclass(frozen=True)
class Programme:
    """States are tuples. `choices(k, x)` maps each allowed state after the decision to its reward,
    and `outcomes(k, y)` lists `(chance, next state, reward of the period)`."""

    choices: Callable
    outcomes: Callable
    x0: tuple
    steps: int
    rate: float = 0
    terminal: Callable = lambda x: 0

    def optimum(self):
        @cache
        def value(k, x):
            if k == self.steps:
                return self.terminal(x)
            offers = (paid + waiting(k, y) for y, paid in self.choices(k, x).items())
            return max(offers, default=-math.inf)

        @cache
        def waiting(k, y):
            later = math.exp(-self.rate)
            return sum(p * (r + later * value(k + 1, x)) for p, x, r in self.outcomes(k, y))

        return value(0, self.x0)

    def earned_by(self, action):
        """A move that is not among the choices is a `KeyError`."""
        chances, total = {self.x0: 1.0}, 0
        for k in range(self.steps):
            following, discount = Counter(), math.exp(-self.rate * k)
            for (x, chance), z in zip(
                chances.items(), action(k, list(chances)).tolist(), strict=True
            ):
                y = tuple(round(start + move, 9) for start, move in zip(x, z, strict=True))
                total += discount * chance * self.choices(k, x)[y]
                for p, state, reward in self.outcomes(k, y):
                    total += discount * chance * p * reward
                    following[state] += chance * p
            chances = following
        last = sum(chance * self.terminal(x) for x, chance in chances.items())
        return total + math.exp(-self.rate * self.steps) * last


def poisson(mean):
    return [(math.exp(-mean) * mean**n / math.factorial(n), n) for n in range(int(3 * mean + 12))]


def equally(*outcomes):
    return [(1 / len(outcomes), own) for own in outcomes]
