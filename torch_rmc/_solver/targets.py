"""Regression targets: estimates of `e^(−r·dt)·E[V_(k+1)(X_(k+1)) | y]` at the sites."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._control.noise import even_noise, replicated_noise
from .._control.paths import Period, walk
from .._control.q_function import chunk_rows
from .._control.rule import Rule
from .._runtime import normal
from .exploration import rule_at
from .settings import Settings

_CORRECTION_PATHS = 2
_INNER_REPLICATES = 8


@dataclass(frozen=True)
class Targets:
    """`later` holds the rules from step `k + 1` on. Paths look `lookahead` steps ahead."""

    settings: Settings
    k: int
    later: list[Rule]
    lookahead: int
    generator: torch.Generator

    def at(self, sites: Tensor, replicates: int) -> Tensor:
        """The average over each site's replicates."""
        rows = max(1, 4 * chunk_rows(self.settings.model) // replicates)
        return torch.cat([self._average(part, replicates) for part in sites.split(rows)])

    def _average(self, y: Tensor, replicates: int) -> Tensor:
        if self.lookahead > 1 and not self.settings.control_variate:
            return self._path_rewards(y, replicates)
        values, weights = self._next_values(0, y, replicates)
        one_step = (values * weights).sum(1) / weights.sum(1)
        return one_step if self.lookahead == 1 else one_step + self._correction(y)

    def _clock(self, ahead: int) -> int:
        return 0 if self.settings.stationary else self.k + ahead

    def _rule(self, ahead: int) -> Rule:
        return rule_at(self.later, ahead - 1)

    def _value(self, ahead: int, x: Tensor) -> Tensor:
        model = self.settings.model
        ended = not self.later if self.settings.stationary else self.k + ahead == model.steps
        return model.terminal(x) if ended else self._rule(ahead).value(x)

    def _noise(self, y: Tensor, replicates: int) -> tuple[Tensor, Tensor]:
        settings = self.settings
        dim, even = settings.model.noise_dim, settings.variance_reduction
        noise, weights = replicated_noise(y, self.generator, len(y), replicates, dim, even)
        return noise.flatten(0, 1), weights

    def _next_values(self, ahead: int, y: Tensor, replicates: int) -> tuple[Tensor, Tensor]:
        """Discounted V-hat one step on, `(n, replicates)`, and the replicates' weights."""
        model = self.settings.model
        noise, weights = self._noise(y, replicates)
        following = model.step(self._clock(ahead), y.repeat_interleave(replicates, 0), noise)
        return model.discount * self._value(ahead + 1, following).view_as(weights), weights

    def _paths(self, y: Tensor, count: int) -> Iterator[tuple[int, Period]]:
        """`count` controlled paths from each site, over the periods after the first."""
        model, rules = self.settings.model, map(self._rule, range(1, self.lookahead))
        starts = y.repeat_interleave(count, 0)
        periods = walk(
            model,
            lambda k, x: next(rules).decide(x),
            map(self._clock, range(1, self.lookahead)),
            model.step(self._clock(0), starts, self._first_noise(y, count)),
            lambda y, decision: normal(y, self.generator, len(y), model.noise_dim),
        )
        return enumerate(periods, 1)

    def _first_noise(self, y: Tensor, count: int) -> Tensor:
        dim = self.settings.model.noise_dim
        if self.settings.variance_reduction:
            return even_noise(y, self.generator, 1, len(y) * count, dim)[0]
        return normal(y, self.generator, len(y) * count, dim)

    def _path_rewards(self, y: Tensor, replicates: int) -> Tensor:
        """The plain estimator: the rewards along each path, and V-hat where it stops."""
        discount, total = self.settings.model.discount, y.new_zeros(len(y) * replicates)
        for ahead, period in self._paths(y, replicates):
            total += discount**ahead * period.reward
        total += discount**self.lookahead * self._value(self.lookahead, period.following)
        return total.view(len(y), replicates).mean(1)

    def _correction(self, y: Tensor) -> Tensor:
        """What looking further adds to the one-step target, with the control variate.

        Take from the plain estimator each step's `V-hat(X) − (an unbiased estimate of its mean)`,
        which has mean zero. What is left is the sum of Q-hat's errors along the path.
        """
        discount, total = self.settings.model.discount, y.new_zeros(len(y) * _CORRECTION_PATHS)
        inner = _INNER_REPLICATES * max(1, min(self.settings.model.noise_dim, 2) ** 2)
        for ahead, period in self._paths(y, _CORRECTION_PATHS):
            fitted = self._rule(ahead).q.continuation(period.after)
            values, weights = self._next_values(ahead, period.after, inner)
            total += discount**ahead * ((values - fitted[:, None]) * weights).mean(1)
        return total.view(len(y), _CORRECTION_PATHS).mean(1)
