"""One step of the backward induction."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from .._decision.common_target import CommonTarget
from .._decision.first_order import FirstOrder, find_targets
from .._decision.inputs import Encoding
from .._decision.maximisers import DirectSearch, FixedTarget, Maximiser
from .._decision.q_function import QFunction
from .._decision.region import Region
from .._decision.rule import Rule, needs_search
from .._decision.search import FOR_A_PILOT
from .._decision.switch import Switch, switches
from .._decision.z_hat_training import ZHatReport, learn_z_hat
from .._model.autograd import gradient_of
from .._model.calls import shaped
from .._model.impulses.base import Move
from .._model.impulses.linear import LinearMove
from .._runtime.errors import DivergedError
from .._runtime.tensors import thin
from .._surrogates.base import Fitted, HintedSample, Hints
from .._surrogates.detail import missed_detail
from .._surrogates.mlp import MLP, features_of
from .._surrogates.network import Perceptron
from .._surrogates.slopes import Slopes
from .budgets import Budget
from .recipe import Recipe
from .schedules import Position
from .sites.drawing import Sites
from .state import Plan, StepRecord
from .targets import Targets

_HELD_OUT_EVERY = 16


@dataclass(frozen=True)
class Backward:
    """The steps of one pass."""

    recipe: Recipe
    plan: Plan
    budget: Budget
    sites: Sites
    lookahead: float
    good_enough: float  # a loss at which a fit may stop
    rough: bool  # whether a target is wanted only roughly

    def step(self, position: Position, done: list[StepRecord]) -> tuple[Rule, StepRecord]:
        """The rule at a position, after the steps of this pass that are `done`."""
        started, settings, model = time.perf_counter(), self.recipe.settings, self.recipe.model
        k, previous = position.k, position.later[0] if position.later else None
        count = len(done)
        generator = settings.shared_stream("fit", self.plan.index, count)
        states, region, encoding = self.sites.at(k, self.budget.sites, generator)
        # Q-hat is needed only where a decision may end.
        sites = model.inside(k, states).index_select(0, _held_out_last(len(states), states.device))
        encoding = encoding.with_hints(features_of(settings.surrogate), k, sites)

        # C_k(y) = e^(−r·dt)·E[V_(k+1)(X_(k+1)) | y]
        targets, gradients = self._targets(position, count, sites, encoding)
        targets, drift, rise = self._relative(position, sites, encoding, targets)
        start = previous.q.fitted if previous and not position.afresh else None
        sample = self._sample(encoding, k, region, sites, targets, generator)
        if gradients is not None:
            sample = replace(sample, slopes=_slopes(encoding, k, sites, gradients))
        fitted, (q_loss, held_out_loss, detail) = self._regress(sample, start)

        # Q_k(y) = π(t_k, y)·dt + C_k(y)
        q = QFunction(model, k, fitted, region, encoding)

        # M_k(x) = max over z of Q_k(x + z) + κ(t_k, x, z)
        earlier = previous.maximisers if previous else [None] * len(model.moves)
        pairs = zip(model.moves, earlier, strict=True)
        due = self.plan.pilot or self.recipe.schedule.renews_maximisers(count, self.plan.length)
        found = [
            (maximiser.under(q), ZHatReport(shortfall=done[-1].z_shortfall))
            if not due and isinstance(maximiser, CommonTarget)
            else self._maximiser(q, move, states, maximiser, generator)
            for move, maximiser in pairs
        ]

        # V_k(x) = max(Q_k(x), M_k(x))
        rule = Rule(q, [maximiser for maximiser, _ in found])

        value, acting = _glance(rule, states) if settings.recorded else (math.nan, math.nan)
        return rule, StepRecord(
            k,
            q_loss,
            held_out_loss,
            z_loss=max(report.loss for _, report in found),
            z_shortfall=max(report.shortfall for _, report in found),
            iterations=fitted.iterations,
            seconds=time.perf_counter() - started,
            value_at_x0=value,
            acting_share=acting,
            drift=drift,
            rise=rise,
            spread=float(targets.std()),
            missed_detail=detail,
        )

    def _targets(
        self, position: Position, count: int, sites: Tensor, encoding: Encoding
    ) -> tuple[Tensor, Tensor | None]:
        """`(sites, levels)`, and with gradient labels `(sites, levels, free inputs)`."""
        recipe, processes, (k, later, room, _) = (
            self.recipe,
            self.recipe.settings.processes,
            position,
        )
        levels, lookahead = (
            len(encoding.levels) if encoding.levels else 1,
            int(min(self.lookahead, room)),
        )
        noise = recipe.settings.own_stream("targets", self.plan.index, count)
        mine = recipe.model.inside(k, encoding.at_every_level(processes.mine(sites)))
        replicates = self.sites.replicates(k, self.budget.replicates)
        replicates = len(recipe.outcomes[1]) if recipe.outcomes else replicates
        targets = Targets(recipe, k, later, lookahead, levels, noise)
        if not recipe.gradient_labels:
            return processes.gather(targets.at(mine, replicates).view(-1, levels)), None
        found = targets.with_gradients(mine, replicates, encoding).unflatten(0, (-1, levels))
        found = processes.gather(found)
        return found[..., 0], found[..., 1:]

    def _relative(
        self, position: Position, sites: Tensor, encoding: Encoding, targets: Tensor
    ) -> tuple[Tensor, float, float]:
        """The targets to fit, and what the schedule has taken out of them and left in."""
        recipe, later = self.recipe, position.later
        lookahead = int(min(self.lookahead, position.room))
        if not later:
            return targets, 0, 0

        def old() -> Tensor:
            states = encoding.at_every_level(sites)
            return recipe.settings.processes.mapped(later[0].q.continuation, states).view_as(
                targets
            )

        logged = later[0].q.region.warp.bends
        targets, drift, rise = recipe.schedule.relative(targets, old, logged, self.plan.damping)
        return targets, drift / sum(recipe.model.discount**i for i in range(lookahead)), rise

    @cached_property
    def _hints(self) -> Hints:
        hints, plan = self.recipe.hints, self.plan
        return replace(hints, pace=1 - plan.damping, good_enough=self.good_enough, fine=plan.fine)

    def _sample(
        self,
        encoding: Encoding,
        k: int,
        region: Region,
        x: Tensor,
        y: Tensor,
        generator: torch.Generator,
    ) -> HintedSample:
        """With levels, the first one's targets and the steps from each to the next."""
        y = y.diff(dim=1, prepend=y[:, :1] * 0) if encoding.levels else y[:, 0]
        hints = self._hints_for(encoding, region)
        return HintedSample(encoding.inputs(k, x), y, generator, self.budget.effort, hints)

    def _hints_for(self, encoding: Encoding, region: Region) -> Hints:
        low, high = self.sites.absorbing
        jumps = torch.stack([encoding.columns(low, -math.inf), encoding.columns(high, math.inf)])
        return replace(
            self._hints, warp=encoding.warp(region.warp), jumps=jumps, hinted=encoding.hints
        )

    def _regress(
        self, sample: HintedSample, start: Fitted | None
    ) -> tuple[Fitted, tuple[float, float, float]]:
        """The fit, its losses on the training sites and on held-out ones, and the detail missed."""
        surrogate, x, y = self.recipe.settings.surrogate, sample.x, sample.y
        trained, held_out = _split(len(x))
        with torch.enable_grad():
            fitted = surrogate.fit(sample.rows(trained), start)
        name, mapped = (
            f"the {type(surrogate).__name__} surrogate",
            self.recipe.settings.processes.mapped,
        )
        if isinstance(fitted, Perceptron) and y.ndim == 2:
            y, found = y.cumsum(1), mapped(fitted.outputs, x).cumsum(1)
        else:
            found = mapped(lambda part: shaped(name, fitted(part), part, len(part)), x)
            y, found = y[:, None], found[:, None]
        misses = (found - y).double()
        errors, sought = misses.square().mean(1), self.recipe.may_refine(self.plan)
        detail = missed_detail(x, misses) if sought else misses.new_zeros(())
        figures = errors[trained].mean(), errors[held_out].mean(), y.double().var(), y.abs().max()
        seen, unseen, variance, size, missed = torch.stack([*figures, detail]).tolist()
        if not math.isfinite(seen + unseen):
            raise DivergedError(
                f"{name} gave no finite fit to values between {float(y.min()):.3g} and "
                f"{float(y.max()):.3g}"
            )
        rounding = 100 * torch.finfo(y.dtype).eps * size
        variance += rounding * rounding + 1e-300
        return fitted, (seen / variance, unseen / variance, missed / variance)

    def _maximiser(
        self,
        q: QFunction,
        move: Move,
        sites: Tensor,
        previous: Maximiser | None,
        generator: torch.Generator,
    ) -> tuple[Maximiser, ZHatReport]:
        settings = self.recipe.settings
        if switches(q, move):
            return Switch(q, move), ZHatReport()
        if not needs_search(q.model, move):
            if isinstance(move, LinearMove):
                return FirstOrder(q, move, find_targets(q, move, sites, self.rough)), ZHatReport()
            return FixedTarget(q, move), ZHatReport()
        if not settings.z_hat:
            return DirectSearch(q, move), ZHatReport()
        network = settings.surrogate if isinstance(settings.surrogate, MLP) else MLP()
        hints = self._hints_for(q.encoding.with_levels_as_inputs(), q.region)

        def fit(x: Tensor, y: Tensor, least_scale: Tensor, start: Perceptron | None) -> Perceptron:
            own = replace(hints, least_scale=least_scale, exact_output=True)
            return network.fit(HintedSample(x, y, generator, self.budget.effort, own), start)

        searched = thin(sites, self.budget.searched)
        standards = self.recipe.style.z_hat
        standards = standards._replace(care=FOR_A_PILOT) if self.rough else standards
        return learn_z_hat(q, move, searched, previous, fit, standards, settings.processes)


def _glance(rule: Rule, sites: Tensor) -> tuple[float, float]:
    """V-hat at `x0`, and the share of the sites that act."""
    z, _, values = rule.outcome(torch.cat([rule.q.model.x0[None], thin(sites, 255)]))
    return float(values[0]), float((z[1:] != 0).any(1).double().mean())


@lru_cache(maxsize=4)
def _held_out_last(count: int, device: torch.device) -> Tensor:
    """Neighbours get complementary noise, so the sites that are trained on must have no gaps."""
    held_out = torch.arange(count, device=device) % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2
    return held_out.byte().argsort(stable=True)


def _split(count: int) -> tuple[slice, slice]:
    """The sites to train on, and those to judge by: all of them, if there are too few to spare."""
    trained = count - len(range(_HELD_OUT_EVERY // 2, count, _HELD_OUT_EVERY))
    return slice(trained), slice(trained if count > _HELD_OUT_EVERY else 0, count)


def _slopes(encoding: Encoding, k: int, sites: Tensor, gradients: Tensor) -> Slopes:
    """Of the outputs, as `_sample` has them, and of the inputs that are not free."""
    count = gradients.shape[2]
    further = gradients.new_zeros(len(sites), encoding.size + encoding.hints - count, count)
    with torch.enable_grad():
        shift = torch.zeros_like(gradients[:, 0]).requires_grad_()
        inputs = encoding.inputs(k, encoding.shifted(sites, shift))
        for i in range(further.shape[1]):
            further[:, i] = gradient_of(inputs[:, count + i], shift, again=True)
    return Slopes(gradients.diff(dim=1, prepend=gradients[:, :1] * 0), further)
