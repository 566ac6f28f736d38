"""Derivatives of the optimal value by autograd along paths, for a model that never jumps.

A pass back along each path gives its costates: what its later rewards gain from each state. The
first is the derivative in `x0`. A parameter is a plain number by the time a model is built, so what
it changes in each period is found by a difference, and priced at the costates.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._decision.rule import Rule, following, rule_at
from .._model.autograd import gradient_of
from .._model.calls import checks_deferred
from .._model.model import Model
from .._model.refusals import attempt
from .._model.rows import Rows
from .._runtime.tensors import stream
from .._simulation.estimation import SortedNoise
from .._simulation.paths import Period, advance
from .._simulation.probe import probe
from .._simulation.simple import SimpleRules
from .._structure.smoothness import differentiable

_GROUPS, _DECISIONS, _NUMBERS = 16, 2**18, 2**23  # in a round, at most
_SMALLEST_GROUP, _LARGEST_GROUP = 16, 2048
_PRECISION, _MOST_ROUNDS = 0.005, 8
_PROBED_STEPS = 32
_BENT = 0.1  # a second difference, as a share of the first; at a jump the two are alike


class Shifted(NamedTuple):
    """The model with a parameter smaller and larger by `size`."""

    lower: Model
    upper: Model
    size: float


class Slopes(NamedTuple):
    """The means of independent groups of paths. A parameter that makes a jump has none."""

    x0: Tensor  # (groups, d)
    parameters: dict[str, Tensor]


def pathwise(model: Model, rules: list[Rule], shifted: Mapping[str, Shifted]) -> Slopes | None:
    """`None` if the model jumps with the state."""
    if model.rare or model.random_parts or rules[0].q.remembered:
        return None
    times = list(range(min(model.steps, _PROBED_STEPS)))
    encoding = rules[0].q.encoding
    if not attempt(lambda: differentiable(probe(SimpleRules.of(model), times, model.x0), encoding)):
        return None
    rounds: list[Slopes] = []
    for turn in range(_MOST_ROUNDS):
        if (more := attempt(_Round(model, rules, shifted, turn).run)) is None:
            return None
        rounds.append(more)
        shifted = {name: shifted[name] for name in more.parameters}
        by_name = {name: torch.cat([r.parameters[name] for r in rounds]) for name in shifted}
        found = Slopes(torch.cat([r.x0 for r in rounds]), by_name)
        if all(map(_precise, (found.x0, *by_name.values()))):
            break
    return found


def _precise(means: Tensor) -> bool:
    return bool(means.std(0).norm() <= _PRECISION * len(means) ** 0.5 * means.mean(0).norm())


@dataclass(frozen=True)
class _Round:
    model: Model
    rules: list[Rule]
    shifted: Mapping[str, Shifted]
    turn: int

    def run(self) -> Slopes | None:
        model, periods = self.model, self._periods()
        # Where a bound forces an impulse, acting and waiting are not worth the same.
        if model.safe and any(model.barred(p.k, p.before).any() for p, _ in periods[1:]):
            return None
        end, changes = periods[-1][0].following, _Changes(model, dict(self.shifted))
        with torch.enable_grad():
            x = end.clone().requires_grad_()
            costate = gradient_of(model.terminal(x), x)
        changes.add(lambda other: torch.column_stack([other.terminal(end), end]), model.steps)
        for period, noise in reversed(periods):
            changes.add(partial(_worth, period, noise, costate), period.k)
            costate = self._costate(period, noise, costate)
        return Slopes(_means(costate), changes.slopes()) if costate.isfinite().all() else None

    def _periods(self) -> list[tuple[Period, Tensor]]:
        """Each with its noise."""
        model, periods = self.model, []
        size = min(_DECISIONS, _NUMBERS // model.dim) // model.steps // _GROUPS
        size = 1 << min(max(size, _SMALLEST_GROUP), _LARGEST_GROUP).bit_length() - 1
        noise = SortedNoise(model, _GROUPS, size, stream(model.device, "pathwise", self.turn))
        x = model.x0.repeat(_GROUPS * size, 1)
        for k in range(model.steps):
            period = advance(model, following(self.rules), k, x, noise.draw)
            periods.append((period, noise.noise))
            x = period.following
        return periods

    @checks_deferred()
    def _costate(self, period: Period, noise: Tensor, later: Tensor) -> Tensor:
        """Whether to act is left as it was. How much follows the state, and so do the limits."""
        model, k = self.model, period.k
        with torch.enable_grad():
            x = period.before.clone().requires_grad_()
            y, paid = x, x.new_zeros(())
            if acting := Rows((period.decision.z != 0).any(1)):
                z, reward, _ = rule_at(self.rules, k).decide(acting.of(x))
                y, paid = acting.into(x, acting.of(x) + z), reward.sum()
            return gradient_of(paid + _after(model, k, y, noise, later)[0].sum(), x)


class _Changes:
    """What each parameter changes along the paths, for as long as it does so smoothly."""

    def __init__(self, model: Model, shifted: dict[str, Shifted]) -> None:
        self.model, self.shifted = model, shifted
        self.changes: dict[str, Tensor] = {}
        self.sizes: dict[str, Tensor] = {}  # of the first and the second differences

    def add(self, worth: Callable[[Model], Tensor], k: int) -> None:
        """`worth` gives a column of rewards, and then the next states. A jump in those counts even
        where its costate is zero, as a flag's is."""
        if not self.shifted:
            return
        centre = worth(self.model)
        for name, (lower, upper, _) in list(self.shifted.items()):
            low, high = (attempt(partial(worth, other)) for other in (lower, upper))
            if low is None or high is None:  # it has moved a limit that the paths meet
                del self.shifted[name]
                continue
            change = self.model.discount**k * (high - low)[:, 0]
            sizes = torch.stack([high - low, high + low - 2 * centre]).abs().sum(1)
            self.changes[name] = self.changes.get(name, 0) + change
            self.sizes[name] = self.sizes.get(name, 0) + sizes

    def slopes(self) -> dict[str, Tensor]:
        slopes = {}
        for name, shifted in self.shifted.items():
            first, second = self.sizes[name]
            if (second <= _BENT * first).all() and first[0] < math.inf:
                slopes[name] = _means(self.changes[name]) / (2 * shifted.size)
        return slopes


def _after(
    model: Model, k: int, y: Tensor, noise: Tensor, costate: Tensor
) -> tuple[Tensor, Tensor]:
    """A period's rewards after its decision, with its next state at the `costate`. And that."""
    x, earned = model.transition(k, y, noise)
    return model.running(k, y) + earned + model.discount * (costate * x).sum(1), x


@checks_deferred()
def _worth(period: Period, noise: Tensor, costate: Tensor, model: Model) -> Tensor:
    k, y = period.k, period.after
    paid = model.waiting(k, y, model.price(k, period.before, period.decision.z))
    later, x = _after(model, k, y, noise, costate)
    return torch.column_stack([paid + later, x])


def _means(by_path: Tensor) -> Tensor:
    return by_path.double().unflatten(0, (_GROUPS, -1)).mean(1)
