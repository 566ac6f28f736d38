"""Regression targets: estimates of `e^(−r·dt)·E[V_(k+1)(X_(k+1)) | y]` at the sites."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...._decision.inputs import Encoding
from ...._decision.rule import Rule, rule_at
from ...._model.autograd import gradient_of
from ...._model.model import chunk_rows
from ...._runtime.tensors import normal
from ...._simulation.importance_sampling import rare_branches, with_rare
from ...._simulation.noise import even_noise, replicated_noise
from ...._simulation.paths import Period, compliant, walk
from ...recipe import Recipe

_CORRECTION_PATHS = 2
_INNER_REPLICATES = 8


@dataclass(frozen=True)
class Targets:
    """`later` holds the rules from step `k + 1` on. Paths look `lookahead` steps ahead.

    Sites come in runs of `alike`, which differ only in their level. Those get the same noise, so
    that little of it is left in their differences.
    """

    recipe: Recipe
    k: int
    later: list[Rule]
    lookahead: int
    alike: int
    generator: torch.Generator

    def at(self, sites: Tensor, replicates: int) -> Tensor:
        """The average over each site's replicates."""
        return torch.cat([self._average(y, replicates) for y in self._parts(sites, replicates)])

    def with_gradients(self, sites: Tensor, replicates: int, encoding: Encoding) -> Tensor:
        """The same in the first column, and then its gradient in the free inputs of `encoding`."""
        parts = []
        for y in self._parts(sites, replicates):
            with torch.enable_grad():
                shift = torch.zeros_like(encoding.free(y)).requires_grad_()
                average = self._average(encoding.shifted(y, shift), replicates)
                parts.append(torch.column_stack([average.detach(), gradient_of(average, shift)]))
        return torch.cat(parts)

    def _parts(self, sites: Tensor, replicates: int) -> tuple[Tensor, ...]:
        replicates += rare_branches(self.recipe.model, replicates)
        runs = max(1, 4 * chunk_rows(self.recipe.model) // (replicates * self.alike))
        return sites.split(runs * self.alike)

    def _average(self, y: Tensor, replicates: int) -> Tensor:
        plain = not self.recipe.settings.control_variate and not self.recipe.model.rare
        if self.lookahead > 1 and plain:
            return self._path_rewards(y, replicates)
        values, weights = self._next_values(0, y, 1, replicates)
        one_step = (values * weights).sum(1) / weights.sum(1)
        return one_step if self.lookahead == 1 else one_step + self._correction(y)

    def _clock(self, ahead: int) -> int:
        return self.recipe.schedule.clock(self.k + ahead)

    def _rule(self, ahead: int) -> Rule:
        return rule_at(self.later, ahead - 1).hurried

    def _value(self, ahead: int, x: Tensor) -> Tensor:
        model = self.recipe.model
        ended = not self.later or self._clock(ahead) == model.steps
        return model.terminal(x) if ended else self._rule(ahead).value(x)

    def _shared(self, table: Tensor, runs: int) -> Tensor:
        """The rows of `table`, with those of each of the `runs` repeated for all its sites."""
        if self.alike == 1:
            return table
        return table.unflatten(0, (runs, -1)).repeat_interleave(self.alike, 0).flatten(0, 1)

    def _next_values(
        self, ahead: int, y: Tensor, paths: int, replicates: int
    ) -> tuple[Tensor, Tensor]:
        """Discounted V-hat one step on, with that step's own reward, `(n, replicates)`, and the
        replicates' weights. `y` holds `paths` states for each site."""
        model, count = self.recipe.model, len(y) // self.alike
        (noise, weights), runs = self._noise(y, count, replicates), count // paths
        noise, weights = self._shared(noise, runs).flatten(0, 1), self._shared(weights, runs)
        starts = y.repeat_interleave(weights.shape[1], 0)
        following, earned = model.transition(self._clock(ahead), starts, noise)
        values = earned.add(self._value(ahead + 1, following), alpha=model.discount)
        return values.view_as(weights), weights

    def _noise(self, like: Tensor, count: int, replicates: int) -> tuple[Tensor, Tensor]:
        if self.recipe.sweep.outcomes:
            noise = self.recipe.sweep.outcomes.noise
            chances = self.recipe.sweep.outcomes.chances.to(like)
            return noise.expand(count, -1, -1), (chances * len(chances)).expand(count, -1)
        space, generator = self.recipe.structure.noise, self.generator
        noise, weights = replicated_noise(
            like, generator, count, replicates, space.rank, self._even
        )
        return with_rare(self.recipe.model, space.complete(noise, generator), generator, weights)

    @property
    def _even(self) -> bool:
        return self.recipe.settings.variance_reduction

    def _paths(self, y: Tensor, count: int) -> tuple[Tensor, Iterator[tuple[int, Period]]]:
        """`count` controlled paths from each site: the first step's own reward, and the periods
        after it."""
        model, rules = self.recipe.model, map(self._rule, range(1, self.lookahead))
        runs, dim = len(y) // self.alike, model.noise_dim

        def plain() -> Tensor:
            return model.rare.calmed(normal(y, self.generator, runs * count, dim), self.generator)

        first = even_noise(y, self.generator, 1, runs * count, dim)[0] if self._even else plain()
        first = self._shared(model.rare.calmed(first, self.generator), runs)
        starts = y.repeat_interleave(count, 0)
        following, earned = model.transition(self._clock(0), starts, first)
        periods = walk(
            model,
            compliant(model, lambda k, x: next(rules).decide(x)),
            map(self._clock, range(1, self.lookahead)),
            following,
            lambda y, decision: self._shared(plain(), runs),
        )
        return earned.clone(), enumerate(periods, 1)

    def _path_rewards(self, y: Tensor, replicates: int) -> Tensor:
        """The plain estimator: the rewards along each path, and V-hat where it stops."""
        discount, (total, periods) = self.recipe.model.discount, self._paths(y, replicates)
        for ahead, period in periods:
            total += discount**ahead * period.reward
        total += discount**self.lookahead * self._value(self.lookahead, period.following)
        return total.view(len(y), replicates).mean(1)

    def _correction(self, y: Tensor) -> Tensor:
        """What looking further adds to the one-step target, with the control variate.

        Take from the plain estimator each step's `V-hat(X) − (an unbiased estimate of its mean)`,
        which has mean zero. What is left is the sum of Q-hat's errors along the path.

        An automatic region holds the policy's own paths, so the sum stops where a path leaves it.
        The large errors beyond would spoil the fit at the edge, and so grow from step to step.
        """
        discount, total = self.recipe.model.discount, y.new_zeros(len(y) * _CORRECTION_PATHS)
        inner = _INNER_REPLICATES * max(1, min(self.recipe.structure.noise.rank, 2) ** 2)
        stopped = torch.zeros_like(total, dtype=torch.bool)
        for ahead, period in self._paths(y, _CORRECTION_PATHS)[1]:
            q = self._rule(ahead).q
            if not self.recipe.settings.placement.fixed:
                stopped |= q.outside(period.after)
            fitted = q.continuation(period.after)
            values, weights = self._next_values(ahead, period.after, _CORRECTION_PATHS, inner)
            error = ((values - fitted[:, None]) * weights).mean(1)
            total += discount**ahead * error.masked_fill(stopped, 0)
        return total.view(len(y), _CORRECTION_PATHS).mean(1)
