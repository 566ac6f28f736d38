"""The pilot's rounds: run paths, label their sites, fit Q-hat, and move Z-hat uphill."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._decision.rule import Rule
from ..._model.calls import checks_deferred
from ..._runtime.errors import DivergedError
from ..._runtime.tensors import pick, uniform
from ..._simulation.probe import Trial
from ..._surrogates.base import Tensors, nested
from ..settings import Settings
from .exploration import Exploration
from .fitting import Learner, Tables
from .open_loop import Ticking, best_plan, noise_share
from .opening import ways_of
from .q_labels import Paths, explored, q_labels
from .settings import Phase, Tuning
from .shifting import shift_sizes
from .start import Shown, first_actor, following_rules, z_units
from .steps import Steps
from .z_labels import ZLabels, shown, z_labels

_RESTARTS = 0.1  # the share of the stationary paths that start again in a round, at least
_GOING_ON = 0.3  # the progress by which it has fallen to that
_SHIFTS = (0.3, 0.4, 0.55, 0.75)  # the progress at which stationary sizes are shifted
_MIXING = 0.2  # of a round's scales into the networks'
_LET_GO = 0.5  # the progress by which the moves that were shown no longer count


class Pilot:
    """It starts from the moves of any `earlier` rules, or else of a `plan`. If the model is
    `certain`, it keeps to the plan, and learns what to do beside it."""

    def __init__(
        self, settings: Settings, trial: Trial, effort: float, earlier: Sequence[Rule]
    ) -> None:
        self.settings, self.model = settings, (model := settings.model)
        self.noise_share = math.inf if settings.stationary else noise_share(trial)
        self.certain = not self.noise_share
        self.tuning = tuning = Tuning.at(effort, self.certain, model.x0.is_cuda)
        self.steps = Steps.of(trial, tuning.episode if settings.stationary else None)
        self.actor, self.sizes = first_actor(settings, trial, self.steps, tuning, self.certain)
        self.q, self.z = Learner(self.actor.q_hat, tuning), Learner(self.actor.z_hat, tuning)
        self.gates = z_units(self.actor.heads, 0 * model.x0) > 0
        count = max(16, settings.processes.share(tuning.sites // len(self.steps)))
        self.x, self.change, self.done = model.begun(count), self.sizes, 0
        self.shown: Shown | None = None
        if earlier and not self.certain:
            rng = settings.shared_stream("earlier")
            self.shown = following_rules(earlier, self.steps, model.begun(4 * count), rng)

    @checks_deferred()
    def round(self, rng: torch.Generator, shared: torch.Generator) -> Tensor:
        """Gives what the exploring paths earned."""
        tuning, actor, steps, phase = (
            self.tuning,
            self.actor,
            self.steps,
            self.tuning.phase(self.done),
        )
        paths = explored(actor, steps, self.x, Exploration(tuning, phase, rng))
        value, slope, missed, say = q_labels(actor, steps, paths, phase, rng)
        self._rescale(paths, slope * say[:, None])

        q_hat = actor.q_hat
        tables = (
            q_hat.inputs(steps.index, paths.y),
            value / q_hat.unit,
            slope * q_hat.spread / q_hat.unit,
            say,
        )
        self.q.fit_values(self._pooled(tables), tuning.q_rate * phase.q_pace, shared)

        stride = tuning.stride * phase.z_pace
        labels = z_labels(
            actor, steps, paths.x, paths.y, phase.pathwise * missed, say, stride, tuning, rng
        )
        sets = [self._pooled(self._z_tables(paths.x, labels, stride))]
        hold = 1 if self.certain else min(1, (_LET_GO - phase.progress) / 0.2)
        if self.shown and hold > 0:
            aim, weight = shown(actor, self.shown.amounts)
            sets.append(self._z_tables(self.shown.x, ZLabels(aim, hold * weight), stride))
        self.z.fit_moves(sets, self.gates, tuning.z_rate * phase.z_pace, shared)

        if not (q_hat.matrices[-1].sum() + actor.z_hat.matrices[-1].sum()).isfinite():
            raise DivergedError  # before the model is asked about a NaN
        self.x, self.done = self._next_starts(paths, phase, rng), self.done + 1
        if steps.stationary and self.done in [round(s * tuning.rounds) for s in _SHIFTS]:
            shift_sizes(actor, steps, self._pooled((paths.ends,))[0], ~self.gates, shared)
        return paths.earned

    def _z_tables(self, x: Tensor, labels: ZLabels, stride: float) -> Tables:
        """The sizes' misses shrink with the stride, and must keep their say beside the gates'."""
        z_hat, weights = (
            self.actor.z_hat,
            torch.where(self.gates, self.tuning.gate_weight, 1 / stride),
        )
        return (
            z_hat.inputs(self.steps.index, x.clamp(*z_hat.fence)),
            labels.aim / z_hat.unit,
            labels.weight * weights,
        )

    def _pooled(self, tables: Tables) -> Tables:
        """Each process runs paths of its own, and all make the same fit."""
        return tuple(self.settings.processes.gather(table.contiguous()) for table in tables)

    def _next_starts(self, paths: Paths, phase: Phase, rng: torch.Generator) -> Tensor:
        """Stationary paths mostly go on. Of the others a few start anywhere that a path has been,
        so that the first steps serve more than `x0`."""
        first, luck = self.model.begun(len(self.x)), uniform(self.x, rng, len(self.x), 1)
        if self.steps.stationary:
            strayed = (paths.ends.clamp(*self.actor.z_hat.fence) != paths.ends).any(1, keepdim=True)
            share = _RESTARTS + max(0, 1 - phase.progress / _GOING_ON)
            return first.where((luck < share) | strayed, paths.ends)
        return pick(paths.x, len(first), rng).where(luck < self.tuning.scattered, first)

    def _rescale(self, paths: Paths, slope: Tensor) -> None:
        """The networks' scales follow the paths, but grow slowly: Z-hat's steps grow with them, and
        would feed a path that runs away."""
        following = torch.cat([paths.x[len(self.x) :], paths.ends])
        x, y, following, slope = self._pooled((paths.x, paths.y, following, slope))
        (deviation, mean), q_hat = torch.std_mean(torch.cat([x, y]), 0), self.actor.q_hat
        if not self.done:  # so far the networks are constants, on any scale
            change = torch.stack([y - x, following - y]).square().mean(1).amax(0).sqrt()
            self.change = change.where(change > 0, self.actor.z_hat.spread).maximum(self.sizes)
            for network in (q_hat, self.actor.z_hat):
                network.centre, network.spread = mean, deviation.maximum(self.change)
        spread = q_hat.spread.lerp(deviation.maximum(self.tuning.floor * self.change), _MIXING)
        spread = spread.minimum(self.tuning.growth * q_hat.spread)
        centre, unit = (
            q_hat.centre.lerp(mean, _MIXING),
            (slope * spread).square().sum(1).mean().sqrt(),
        )
        unit = q_hat.unit.lerp(unit.where(unit > 0, q_hat.unit), _MIXING if self.done else 1)
        q_hat.rescale(centre, spread, unit)
        self.actor.z_hat.rescale(centre, spread, z_units(self.actor.heads, spread))

    def plan(self, ticking: Ticking) -> None:
        """The less noise, the more a plan for its calm path is worth. Without fees, gradients find
        as good a one."""
        actor, tuning, move = self.actor, self.tuning, self.model.moves[0]
        worth = max(0, 1 - self.noise_share / tuning.most_noise) ** 2
        lumpy = actor.waits or len(actor.heads[0].gates)
        if self.shown or not (self.certain or worth and lumpy):
            return
        steady = move.part(self.sizes) * (ways_of(move, self.model.x0) + 0.5).sign()
        rounds, tries = (tuning.plan_rounds, tuning.plan_tries)
        if not self.certain:
            rounds, tries = round(rounds * (1 + worth) / 3), tries // 2
        plan = best_plan(
            self.model, steady, rounds, tries, self.settings.shared_stream("plan"), ticking
        )
        self.shown = Shown(plan.states[0, :, 0], plan.sizes[0])

    def tensors(self) -> Tensors:
        """Copies of all that a stopped run needs to go on."""
        own = {"x": self.x, "change": self.change, "done": self.x.new_tensor([self.done])}
        own |= nested("shown", self.shown._asdict()) if self.shown else {}
        every = own | nested("q", self.q.tensors()) | nested("z", self.z.tensors())
        return {name: tensor.clone() for name, tensor in every.items()}

    def restore(self, tensors: Tensors) -> None:
        for name, tensor in (nested("q", self.q.tensors()) | nested("z", self.z.tensors())).items():
            tensor.copy_(tensors[name])
        place = self.model.device
        self.change, self.done = tensors["change"].to(place), int(tensors["done"])
        if len(tensors["x"]) == len(self.x):  # as it is, with as many processes
            self.x = tensors["x"].to(place)
        if "shown.x" in tensors:
            self.shown = Shown(tensors["shown.x"].to(place), tensors["shown.amounts"].to(place))
