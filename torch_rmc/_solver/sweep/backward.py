"""One step of the backward induction."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._decision.first_order import FirstOrder, find_targets
from ..._decision.inputs import Encoding
from ..._decision.maximisers import DirectSearch, FixedTarget, Maximiser
from ..._decision.proposal import Proposal
from ..._decision.q_function import QFunction
from ..._decision.region import Region
from ..._decision.rule import Rule, needs_search, rule_at
from ..._decision.search import FOR_A_PREVIEW
from ..._decision.switch import Switch, switches
from ..._decision.z_hat_training import ZHatReport, learn_z_hat
from ..._model.autograd import gradient_of
from ..._model.calls import checks_deferred, shaped
from ..._model.impulses.base import Move
from ..._model.impulses.linear import LinearMove
from ..._runtime.errors import DivergedError
from ..._runtime.tensors import thin
from ..._surrogates.base import Fitted, HintedSample, Hints, Slopes
from ..._surrogates.detail import missed_detail
from ..._surrogates.mlp import MLP, features_of
from ..._surrogates.network import Perceptron
from ..recipe import Recipe
from ..schedules import Position
from ..state import Plan, StepRecord
from .budgets import Budget
from .sample import Sampler, trained_and_held_out

_PESSIMISM, _PESSIMISM_BEYOND = 0.5, 4  # see `Remembered`


@dataclass(frozen=True)
class Backward:
    """The steps of one sweep. Any `kept` rules have the pilot's Z-hat, in place of a search."""

    recipe: Recipe
    plan: Plan
    budget: Budget
    sampler: Sampler
    kept: list[Rule]

    @property
    def rough(self) -> bool:
        """Whether a fit may stop early, and a target is wanted only roughly."""
        return self.recipe.sweep.rough(self.plan)

    @checks_deferred()
    def step(self, position: Position, done: list[StepRecord]) -> tuple[Rule, StepRecord]:
        """The rule at a position, after the steps of this sweep that are `done`."""
        started, settings, model = time.perf_counter(), self.recipe.settings, self.recipe.model
        k, previous = position.k, position.later[0] if position.later else None
        count = len(done)
        if (
            self.plan.warm
            and type(settings.initial[k].q.fitted) is Perceptron
            and isinstance(settings.surrogate, MLP)
        ):
            previous = settings.initial[k]
        generator = settings.shared_stream("fit", self.plan.index, count)

        # C_k(y) = e^(−r·dt)·E[V_(k+1)(X_(k+1)) | y]
        data = self.sampler.regression(position, count, generator)
        states, sites, targets, region, encoding, gradients = data[:6]
        encoding = encoding.with_hints(features_of(settings.surrogate), k, sites)
        start = previous.q.fitted if previous and not previous.piloted else None
        sample = self._sample(encoding, k, region, sites, targets, generator)
        if gradients is not None:
            sample = replace(sample, slopes=_slopes(encoding, k, sites, gradients))
        fitted, (q_loss, held_out_loss, detail, usual_miss, spread) = self._regress(sample, start)

        # Q_k(y) = π(t_k, y)·dt + C_k(y)
        if remembered := data.remembered:
            pessimism = [_PESSIMISM * usual_miss, _PESSIMISM_BEYOND * spread]
            remembered = remembered._replace(pessimism=sites.new_tensor(pessimism))
        q = QFunction(model, k, fitted, region, encoding, remembered)

        # M_k(x) = max over z of Q_k(x + z) + κ(t_k, x, z)
        earlier = previous.maximisers if previous else [None] * len(model.moves)
        pairs = zip(model.moves, earlier, strict=True)
        learnt = [self._maximiser(q, move, states, last, generator) for move, last in pairs]

        # V_k(x) = max(Q_k(x), M_k(x))
        rule = Rule(q, [maximiser for maximiser, _ in learnt])

        value, acting = _glance(rule, states) if settings.recorded else (math.nan, math.nan)
        return rule, StepRecord(
            k,
            q_loss,
            held_out_loss,
            z_loss=max(report.loss for _, report in learnt),
            z_shortfall=max(report.shortfall for _, report in learnt),
            iterations=fitted.iterations,
            seconds=time.perf_counter() - started,
            value_at_x0=value,
            acting_share=acting,
            drift=data.drift,
            rise=data.rise,
            spread=spread,
            missed_detail=detail,
            residual=data.residual,
            paths=data.paths,
        )

    @cached_property
    def _hints(self) -> Hints:
        hints, plan = self.recipe.sweep.hints, self.plan
        return replace(
            hints,
            pace=1 - plan.damping,
            good_enough=self.recipe.sweep.preview_loss * self.rough,
            fine=plan.fine,
            epochs=hints.epochs * self.sampler.diligence,
        )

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
        jumps = None
        if self.sampler.absorbing is not None:
            low, high = self.sampler.absorbing
            jumps = torch.stack(
                [encoding.columns(low, -math.inf), encoding.columns(high, math.inf)]
            )
        return replace(
            self._hints, warp=encoding.warp(region.warp), jumps=jumps, hinted=encoding.hints
        )

    def _regress(
        self, sample: HintedSample, start: Fitted | None
    ) -> tuple[Fitted, tuple[float, ...]]:
        """The fit, its losses on the training sites and on held-out ones, the detail missed, the
        median miss, and the spread of the targets."""
        surrogate, x, y = self.recipe.settings.surrogate, sample.x, sample.y
        trained, held_out = trained_and_held_out(len(x))
        with torch.enable_grad():
            fitted = surrogate.fit(sample.rows(trained), start)
        name = f"the {type(surrogate).__name__} surrogate"
        mapped = self.recipe.settings.processes.mapped
        if isinstance(fitted, Perceptron) and y.ndim == 2:
            y, predicted = y.cumsum(1), mapped(fitted.outputs, x).cumsum(1)
        else:
            predicted = mapped(lambda part: shaped(name, fitted(part), part, len(part)), x)
            y, predicted = y[:, None], predicted[:, None]
        misses = (predicted - y).double()
        errors, sought = misses.square().mean(1), self.recipe.sweep.may_refine(self.plan)
        detail = missed_detail(x, misses) if sought else misses.new_zeros(())
        figures = errors[trained].mean(), errors[held_out].mean(), y.double().var(), y.abs().max()
        seen, unseen, variance, size, missed, usual = torch.stack(
            [*figures, detail, errors.median()]
        ).tolist()
        if not math.isfinite(seen + unseen):
            raise DivergedError(
                f"{name} gave no finite fit to values between {float(y.min()):.3g} and "
                f"{float(y.max()):.3g}"
            )
        rounding, spread = 100 * torch.finfo(y.dtype).eps * size, math.sqrt(variance)
        variance += rounding * rounding + 1e-300
        shares = (loss / variance for loss in (seen, unseen, missed))
        return fitted, (*shares, math.sqrt(usual), spread)

    def _maximiser(
        self,
        q: QFunction,
        move: Move,
        sites: Tensor,
        previous: Maximiser | None,
        generator: torch.Generator,
    ) -> tuple[Maximiser, ZHatReport]:
        settings = self.recipe.settings
        if self.kept:
            proposal = rule_at(self.kept, q.k).maximisers[q.model.moves.index(move)]
            assert isinstance(proposal, Proposal)
            return replace(proposal, q=q), ZHatReport()
        if given := self.sampler.maximiser(q, move):
            return given, ZHatReport()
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
            z_hints = replace(hints, least_scale=least_scale, exact_output=True)
            return network.fit(HintedSample(x, y, generator, self.budget.effort, z_hints), start)

        searched = thin(sites, self.budget.searched)
        standards = self.recipe.sweep.regime.z_hat
        standards = standards._replace(care=FOR_A_PREVIEW) if self.rough else standards
        return learn_z_hat(q, move, searched, previous, fit, standards, settings.processes)


def _glance(rule: Rule, sites: Tensor) -> tuple[float, float]:
    """V-hat at `x0`, and the share of the sites that act."""
    z, _, values = rule.choose(torch.cat([rule.q.model.x0[None], thin(sites, 255)]))
    return float(values[0]), float((z[1:] != 0).any(1).double().mean())


def _slopes(encoding: Encoding, k: int, sites: Tensor, gradients: Tensor) -> Slopes:
    """Of the outputs, as `_sample` has them, and of the inputs that are not free."""
    count = gradients.shape[2]
    further = gradients.new_zeros(len(sites), encoding.size + encoding.hints - count, count)
    with torch.enable_grad():
        shift = torch.zeros_like(gradients[:, 0]).requires_grad_()
        inputs = encoding.inputs(k, encoding.shifted(sites, shift))
        for i in range(further.shape[1]):
            further[:, i] = gradient_of(inputs[:, count + i], shift, again=True)
    outputs = gradients.diff(dim=1, prepend=gradients[:, :1] * 0)
    varying = (outputs != 0).any(2).any(0)
    return Slopes(outputs, further, (varying | ~varying.any()).nonzero()[:, 0])
