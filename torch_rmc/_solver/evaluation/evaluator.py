"""Sets a run's policies against each other, simple rules and nearby changes, by simulation."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from ..._decision.rule import Rule, following
from ..._runtime.errors import ModelError
from ..._simulation.detours import Detour, Gain, best_detour
from ..._simulation.distant_optima import DistantOptimum
from ..._simulation.estimation import mean_and_stderr
from ..._simulation.simple import SimpleRules
from . import nearby
from .course import Course, Ending, Run, discounted

_CLEARLY_BEHIND = 3  # standard errors; the later of two sweeps wins anything closer
_CLEARLY_AHEAD = 4  # for a challenger, as there are several and each would cost an outer iteration
_NEGLIGIBLE = 1e-3  # a lead between policies, as a share of the spread of the paths' rewards

_SMALLEST_START = 0.1  # of the median value: one that is worth nothing must not count for all


class Challenger(NamedTuple):
    """A rule or a change that earns `gain ± stderr` more than the policy."""

    name: str
    gain: float
    stderr: float


class Valuation(NamedTuple):
    by_path: Tensor
    ending: Ending
    miss: float  # the typical size of a path's summed residuals
    simple_rule: Challenger | None  # the best of those that are ahead

    @property
    def value(self) -> float:
        return float(self.by_path.mean())

    @property
    def turnover(self) -> float:
        """The typical size of a path's rewards."""
        return float(self.ending.earned.abs().mean())


class Verdict(NamedTuple):
    """The mean `Σ discount^k·e_k` of `course.py`, and the size of the sums at stake."""

    residual: float
    stderr: float
    stake: float
    challenger: Challenger | None
    detour: Detour | None = None  # if that is the challenger


class Evaluator:
    """`worth` gives the values of the `course`'s paths, from V-hat at `x0` and their residuals."""

    def __init__(
        self,
        simple: SimpleRules,
        course: Course,
        worth: Callable[[Tensor, Tensor], Tensor],
        optima: list[DistantOptimum],
    ) -> None:
        self.simple, self.course, self.worth = simple, course, worth
        self.optima = optima
        self._challenged: tuple[list[Rule], Run] | None = None
        self._detoured: tuple[list[Rule], Gain | None] | None = None

    def evaluate(self, rules: list[Rule], final: bool) -> tuple[Valuation, Tensor]:
        """With `Run.states`. Rules that may be `final` are challenged in the same run."""
        course = self.course
        residuals, ending, states = self._with_changes(rules) if final else course.run(rules)
        rivals = {name: course.closed(end, rules) for name, end in self._endings.items()}
        valuation = Valuation(
            self.worth(course.first_values(rules), residuals[:, 0]),
            ending,
            float(discounted(residuals[:, 0], course.model.discount).abs().mean()),
            _best(rivals, course.closed(ending, rules)),
        )
        return valuation, states

    def ahead(self, valuation: Valuation, earlier: Valuation) -> bool:
        """By any amount."""
        lead = valuation.by_path - earlier.by_path
        return bool((self._proportions(earlier.by_path) * lead).mean() > 0)

    def behind(
        self, rules: list[Rule], valuation: Valuation, earlier: Valuation, settled: bool
    ) -> bool:
        """Whether `rules`, at `valuation`, clearly earn less than an earlier policy.

        Plain totals count too where the values are in doubt: when the earlier V-hat had not
        `settled`, or when the later one leaves much more noise. Both lean on the later V-hat. So
        if that misses by much more, its noise is no excuse: any lower value loses, and where the
        rewards alone are less, `rules` must prove their lead.
        """
        theirs, ours = (self.course.closed(p.ending, rules) for p in (earlier, valuation))
        floor = _NEGLIGIBLE * float(ours.std()) + _rounding(ours)

        weights = self._proportions(earlier.by_path)

        def clear(lead: Tensor) -> bool:
            gain, stderr = mean_and_stderr(weights * lead)
            return gain > _CLEARLY_BEHIND * stderr + floor

        lead = earlier.by_path - valuation.by_path
        poorer = clear(earlier.ending.earned - valuation.ending.earned)
        lower = settled and float((weights * lead).mean()) > floor
        if valuation.miss > 2 * earlier.miss and (lower or (poorer and not clear(-lead))):
            return True
        doubted = not settled or valuation.by_path.std() > 2 * earlier.by_path.std()
        return (settled and clear(lead)) or (bool(doubted) and clear(theirs - ours))

    def challenge(self, rules: list[Rule]) -> Verdict:
        course, (residuals, ending, _) = self.course, self._with_changes(rules)
        unchanged, *changed = self.worth(course.first_values(rules)[:, None], residuals).unbind(1)
        total = discounted(residuals[:, 0], course.model.discount)
        stake = max(abs(float(unchanged.mean())), float(course.closed(ending, rules).std()))
        # A policy that earns exactly nothing is measured by what it has passed up.
        stake = stake or float(rules[0].q(rules[0].q.region.diagonal(9)).abs().max())
        weights = self._proportions(unchanged)
        rivals = dict(zip(nearby.CHANGES, (weights * each for each in changed), strict=True))
        challenger = _best(rivals, weights * unchanged)
        gain, detour = self._best_detour(rules), None
        if gain and gain.amount > max(_NEGLIGIBLE * stake, challenger.gain if challenger else 0):
            detour = gain.detour
            challenger = Challenger(gain.detour.in_words(course.model), *gain[1:])
        return Verdict(*mean_and_stderr(total), stake, challenger, detour)

    def _proportions(self, prices: Tensor) -> Tensor | float:
        """Weights that make each of many starts count in proportion to its own value."""
        if self.course.model.starts is None:
            return 1
        sizes = prices.abs()
        return (sizes.mean() / sizes.maximum(_SMALLEST_START * sizes.median())).nan_to_num(1, 1)

    def _best_detour(self, rules: list[Rule]) -> Gain | None:
        if self._detoured is None or self._detoured[0] is not rules:
            model, times = self.course.model, self.course.times
            gain = best_detour(model, following(rules), self.optima, model.x0, times)
            self._detoured = rules, self.course.processes.agree(gain)
        return self._detoured[1]

    def _with_changes(self, rules: list[Rule]) -> Run:
        if self._challenged is None or self._challenged[0] is not rules:
            self._challenged = rules, self.course.run(rules, nearby.vary, 1 + len(nearby.CHANGES))
        return self._challenged[1]

    @cached_property
    def _endings(self) -> dict[str, Ending]:
        endings = {}
        for name, decide in self.simple.named().items():
            try:
                ending = self.course.run_plainly(decide)
            except ModelError:  # it drives the model where that is not defined, so it is no rival
                ending = None
            failures = self.course.processes.total(
                self.simple.model.x0.new_tensor([ending is None])
            )
            if ending is not None and not failures:
                endings[name] = self.course.gathered(ending)
        return endings


def _best(rivals: dict[str, Tensor], totals: Tensor) -> Challenger | None:
    """The rival that is furthest ahead, among those that clearly are."""
    challengers = [
        Challenger(name, *mean_and_stderr(theirs - totals)) for name, theirs in rivals.items()
    ]
    floor = _rounding(totals)
    ahead = [rival for rival in challengers if rival.gain > _CLEARLY_AHEAD * rival.stderr + floor]
    return max(ahead, key=lambda rival: rival.gain, default=None)


def _rounding(totals: Tensor) -> float:
    return 1e-9 * float(totals.abs().mean())
