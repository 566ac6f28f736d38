"""One step of the backward induction."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._control.first_order import FirstOrder, find_targets
from .._control.movers import DirectSearch, FixedTarget, Mover
from .._control.q_function import QFunction
from .._control.region import Region
from .._control.rule import Rule, needs_search
from .._control.z_hat import ZHatReport, learn_z_hat
from .._errors import ModelError
from .._model.absorption import absorbing_levels
from .._model.calls import shaped
from .._model.moves import LinearMove, Move
from .._runtime import thin
from .._surrogates.base import Fitted, Sample
from .._surrogates.mlp import MLP
from .._surrogates.network import Network
from .._surrogates.warp import Warp
from .designs import fill_cube
from .pools import Pools
from .settings import Budget, Settings
from .targets import Targets

_HELD_OUT_EVERY = 16
_SITES_AT_A_JUMP = _SITES_AT_A_FAR_START = 4
_PILOT_LOSS = 3e-7  # a pilot only has to show where the paths go


@dataclass(frozen=True)
class StepRecord:
    """How one backward step went. Losses are mean squares, as shares of the targets' variance."""

    k: int
    q_loss: float
    held_out_loss: float
    z_loss: float
    z_shortfall: float
    iterations: int
    seconds: float
    value_at_x0: float
    acting_share: float
    drift: float  # what one more period adds to the values of a stationary rule
    rise: float  # what this iteration added to their level


@dataclass(frozen=True)
class Backward:
    """The steps of one pass. They train on `pools`, or on the user's sites if that is `None`."""

    settings: Settings
    budget: Budget
    pools: Pools | None
    pilot: bool
    index: int
    damping: float  # the weight that a stationary iteration leaves with the Q-hat before it

    def step(
        self, k: int, count: int, later: list[Rule], lookahead: int, afresh: bool
    ) -> tuple[Rule, StepRecord]:
        """The rule at step `k`, from those of the `later` steps. `count` steps came before it."""
        started, settings, team = time.perf_counter(), self.settings, self.settings.team
        model, previous = settings.model, later[0] if later else None
        generator = settings.shared_stream("fit", self.index, count)
        sites, region = self._design(k, generator)

        # C_k(y) = e^(−r·dt)·E[V_(k+1)(X_(k+1)) | y]
        noise = settings.own_stream("targets", self.index, count)
        replicates = self._count("replicates", k, self.budget.replicates)
        targets = Targets(settings, k, later, lookahead, noise).at(team.mine(sites), replicates)
        targets, drift, rise = self._relative(sites, team.gather(targets), previous)
        start = None if afresh else previous
        continuation, losses = self._regress(sites, targets, region.warp, start, generator)

        # Q_k(y) = π(t_k, y)·dt + C_k(y)
        q = QFunction(model, k, continuation, region)

        # M_k(x) = max over z of Q_k(x + z) + κ(t_k, x, z)
        earlier = previous.movers if previous else [None] * len(model.moves)
        pairs = zip(model.moves, earlier, strict=True)
        found = [self._mover(q, move, sites, mover, generator) for move, mover in pairs]

        # V_k(x) = max(Q_k(x), M_k(x))
        rule = Rule(q, [mover for mover, _ in found])

        z, _, values = rule.outcome(torch.cat([model.x0[None], thin(sites, 255)]))
        return rule, StepRecord(
            k,
            *losses,
            z_loss=max(report.loss for _, report in found),
            z_shortfall=max(report.shortfall for _, report in found),
            iterations=continuation.iterations,
            seconds=time.perf_counter() - started,
            value_at_x0=float(values[0]),
            acting_share=float((z[1:] != 0).any(1).double().mean()),
            drift=drift / sum(model.discount**ahead for ahead in range(lookahead)),
            rise=rise,
        )

    def _count(self, name: str, k: int, default: int) -> int:
        return default if self.pilot else self.settings.design._count(name, k, default)

    def _design(self, k: int, generator: torch.Generator) -> tuple[Tensor, Region]:
        design, model = self.settings.design, self.settings.model
        count = self._count("sites", k, self.budget.sites)
        if design.points is not None:
            sites = design._points(k, model.x0)
        elif self.pools is None:
            low, high = design._box(k, model.x0)
            sites = low + fill_cube(design.kind, count, model.x0, generator) * (high - low)
            if lattice := [i for move in model.moves if move.integer for i in move.coords]:
                origin = model.x0[lattice]
                sites[:, lattice] = origin + (sites[:, lattice] - origin).round()
        else:
            pool = self.pools.at(k)
            if design.kind == "auto" or self.pilot:
                sites = pool.draw(count, generator)
                if self._absorbing.isfinite().any():  # no neighbour tells the value past a jump
                    rare = pool.absorbed(self._absorbing, _SITES_AT_A_JUMP * model.dim, generator)
                    sites = torch.cat([sites, rare])
                return sites, pool.region
            region, warp = pool.region, pool.region.warp
            cube = fill_cube(design.kind, count, model.x0, generator)
            return pool.snap(warp.inverse(warp(region.low) + cube * region.width(warp))), region
        return sites, Region.around(sites, Warp.suited_to(sites, model.positive))

    def _relative(
        self, sites: Tensor, targets: Tensor, previous: Rule | None
    ) -> tuple[Tensor, float, float]:
        """A stationary iteration's targets, their common drift, and how much of it they keep.

        Values that could grow for ever, or to a level far above their differences, keep none.
        """
        if not self.settings.stationary or previous is None:
            return targets, 0, 0
        model, old = self.settings.model, previous.q.continuation(sites)
        change = targets - old
        drift = float(change.median() if self.settings.few_dimensions else change.mean())
        # On a log scale the level is part of the shape.
        kept = drift if model.discount < 1 and previous.q.region.warp.bends else 0
        pace = 1 - self.damping
        return old + pace * (change - drift + kept), drift, pace * kept

    def _sample(self, x: Tensor, y: Tensor, warp: Warp, generator: torch.Generator) -> Sample:
        settings = self.settings
        return Sample(
            x,
            y,
            generator,
            self.budget.effort,
            _warp=warp,
            _jumps=self._absorbing,
            _errors_compound=settings.errors_compound,
            _precise=settings.variance_reduction
            and not settings.cautious
            and (settings.control_variate or settings.lookahead == 1),
            _pace=1 - self.damping,
            _good_enough=_PILOT_LOSS if self.pilot and not settings.stationary else 0,
            _team=settings.team,
        )

    @cached_property
    def _absorbing(self) -> Tensor:
        if self.pools is None:
            states = self._design(0, self.settings.shared_stream("absorption"))[0]
        else:
            states = self.pools.footprint.states
        return absorbing_levels(self.settings.model, states)

    def _regress(
        self, x: Tensor, y: Tensor, warp: Warp, previous: Rule | None, generator: torch.Generator
    ) -> tuple[Fitted, tuple[float, float]]:
        """The fit, and its losses on the training sites and on held-out ones."""
        settings = self.settings
        held_out = torch.arange(len(x), device=x.device) % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2
        sample = self._sample(x[~held_out], y[~held_out], warp, generator)
        fitted = settings.surrogate.fit(sample, previous.q.continuation if previous else None)
        name = f"the {type(settings.surrogate).__name__} surrogate"
        errors = (shaped(name, fitted(x), x, len(x)) - y).double().square()
        if not math.isfinite(errors.sum()):
            raise ModelError(
                f"{name} gave no finite fit to values between {float(y.min()):.3g} and "
                f"{float(y.max()):.3g}"
            )
        floor = (100 * torch.finfo(y.dtype).eps * y.abs().max().double()) ** 2 + 1e-300
        errors /= y.double().var() + floor
        unseen = errors[held_out] if len(x) > _HELD_OUT_EVERY else errors
        return fitted, (float(errors[~held_out].mean()), float(unseen.mean()))

    def _mover(
        self,
        q: QFunction,
        move: Move,
        sites: Tensor,
        previous: Mover | None,
        generator: torch.Generator,
    ) -> tuple[Mover, ZHatReport]:
        settings = self.settings
        if not needs_search(q.model, move):
            if isinstance(move, LinearMove):
                return FirstOrder(q, move, find_targets(q, move, sites, self.pilot)), ZHatReport()
            return FixedTarget(q, move), ZHatReport()
        if not settings.z_hat:
            return DirectSearch(q, move), ZHatReport()

        def fit(x: Tensor, y: Tensor, least_scale: Tensor, start: Network | None) -> Network:
            sample = replace(self._sample(x, y, q.region.warp, generator), _least_scale=least_scale)
            return (settings.surrogate if isinstance(settings.surrogate, MLP) else MLP()).fit(
                sample, start
            )

        searched, start = thin(sites, self.budget.searched), q.model.x0[None]
        if q.k == 0 and q.region.outside(start).any():  # every path takes this first move
            searched = torch.cat([start.expand(_SITES_AT_A_FAR_START, -1), searched])
        return learn_z_hat(q, move, searched, previous, fit, settings.team)
