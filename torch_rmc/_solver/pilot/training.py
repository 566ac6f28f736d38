"""The pilot's rounds: run paths, label their sites, fit Q-hat, and move Z-hat uphill."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ..._decision.rule import Rule
from ..._runtime.errors import DivergedError
from ..._runtime.tensors import pick, uniform
from ..._surrogates.base import Tensors, nested
from ..._surrogates.soap import principal_axes
from ..recipe import Recipe
from .differences import Differences
from .exploration import Exploration
from .fitting import Learner, Tables
from .open_loop import Ticking, best_plan
from .opening import ways_of
from .q_labels import Paths, explored, q_labels
from .settings import LET_GO, Phase, Tuning
from .start import Shown, first_actor, following_rules, z_units
from .steps import Steps
from .z_labels import shown, timed, z_labels

_MIXING = 0.2  # of a round's scales into the networks'


class Pilot:
    """It starts from the moves of any `earlier` rules, or else of a `plan`. If the model is
    `certain`, it keeps to the plan, and learns what to do beside it. If it is `held`, paths
    that are near the plan keep its timing to the end."""

    def __init__(
        self, recipe: Recipe, effort: float, earlier: Sequence[Rule], key: str, held: bool
    ) -> None:
        settings, trial, self.held = recipe.settings, recipe.trial, held
        self.settings, self.model, self.key = settings, (model := settings.model), key
        self.certain = not recipe.noise_share
        horizon = math.inf if settings.stationary else model.steps
        self.tuning = tuning = Tuning.at(effort, self.certain, horizon, model)
        self.steps = Steps.of(trial, tuning.episode if settings.stationary else None)
        self.actor, self.sizes = first_actor(
            settings, trial, self.steps, tuning, recipe.noise_share
        )
        if not recipe.differentiable:
            self.actor.differences = Differences(trial, self.actor.z_hat)
        self.q, self.z = Learner(self.actor.q_hat, tuning), Learner(self.actor.z_hat, tuning)
        count = max(16, settings.processes.share(tuning.sites // len(self.steps)))
        self.x, self.change, self.done = model.begun(count).clone(), self.sizes, 0
        self.shown: Shown | None = None
        # The less noise, the more a plan for one path is worth.
        self.plan_worth = max(0, 1 - recipe.noise_share / tuning.most_noise)
        if earlier and not self.certain:
            rng, self.plan_worth = settings.shared_stream("earlier"), 0
            self.shown = following_rules(earlier, self.steps, model.begun(4 * count), rng)
        self.rng, self.shared = (torch.Generator(model.device) for _ in range(2))
        self._learning = {
            holding: settings.replayed(partial(self._learn, holding), self.rng, self.shared)
            for holding in (True, False)
        }

    def round(self) -> Tensor:
        """Gives the figures of a `Round`."""
        tuning, keys = self.tuning, (self.key, self.done)
        self.rng.manual_seed(self.settings.private_stream(*keys).initial_seed())
        self.shared.manual_seed(self.settings.shared_stream(*keys).initial_seed())
        holding = bool(self.shown) and (self.certain or self.done < LET_GO * tuning.rounds)
        turning = [self.q.optimiser, self.z.optimiser] * ((self.done + 1) % tuning.turn_every == 0)
        moments = [optimiser.moments() for optimiser in turning]
        figures, check = self._learning[holding](tuning.phase(self.done, self.x))
        axes = [list(map(principal_axes, each)) for each in moments]  # while a GPU is at work
        if not check.isfinite():
            raise DivergedError  # before the model is asked about a NaN
        for optimiser, found in zip(turning, axes, strict=True):
            optimiser.turn(found)
        self.done += 1
        return figures

    def _learn(self, holding: bool, figures: Tensor) -> tuple[Tensor, Tensor]:
        """The figures of a `Round`, and a sum that is finite if all went well."""
        tuning, actor, steps, phase = self.tuning, self.actor, self.steps, Phase(*figures)
        q_hat, z_hat, rng = actor.q_hat, actor.z_hat, self.rng
        paths = explored(actor, steps, self.x, Exploration(tuning, phase, rng))
        value, slope, missed, say = q_labels(actor, steps, paths, phase, rng)
        self._rescale(paths, slope * say[:, None])

        inputs = q_hat.inputs(steps.index, paths.y)
        tables = inputs, value / q_hat.unit, slope * q_hat.spread / q_hat.unit, say
        q_loss = self.q.fit_values(self._pooled(tables), phase.q_rate, self.shared)

        missed = phase.pathwise * missed
        aim, weight = z_labels(
            actor, steps, paths.x, paths.y, missed, say, phase.stride, tuning, rng
        )
        aim = aim * (1 - phase.denial * actor.denied)
        if (holding or self.held) and self.shown and self.plan_worth and not self.certain:
            pull = (self.plan_worth * phase.hold).maximum(self.held * self._nearness(paths.x))
            aim, weight = timed(actor, self.shown.amounts, aim, weight, pull)
        sets = [self._pooled(self._z_tables(paths.x, aim, weight, phase))]
        if holding and self.shown:
            aim, weight = shown(actor, self.shown.amounts)
            weight = weight if self.certain else phase.hold * weight
            sets.append(self._z_tables(self.shown.x, aim, weight, phase))
        z_loss = self.z.fit_moves(sets, self.actor.gates, phase.z_rate, self.shared)
        self.x.copy_(self._next_starts(paths, phase))
        check = value.sum() + q_hat.matrices[-1].sum() + z_hat.matrices[-1].sum()
        deviation, earned = torch.std_mean(paths.earned.detach())
        acting = (paths.y != paths.x).any(1).to(earned).mean()
        seen = earned, deviation / len(self.x) ** 0.5, q_loss, z_loss, acting
        return torch.stack([figure.to(earned) for figure in seen]), self.settings.processes.total(
            check
        )

    def _nearness(self, x: Tensor) -> Tensor:
        """`(n, 1)`: one at the plan's state, and next to nothing a spread away in each
        coordinate."""
        assert self.shown
        apart = (x.unflatten(0, (len(self.steps), -1)) - self.shown.x[:, None]).flatten(0, 1)
        return (-2 * (apart / self.actor.z_hat.spread).square().mean(1, keepdim=True)).exp()

    def strayed(self) -> bool:
        """Whether it pays other fees than its plan does, on the path with no noise. Exploration
        can make an early order look wise, and two orders never merge again."""
        if not (self.shown and self.plan_worth) or self.certain:
            return False
        actor, x = self.actor, self.model.begun(1)
        for k, opened in enumerate(shown(actor, self.shown.amounts)[0][:, actor.gates] > 0):
            (_, logits), *_ = actor.proposed(self.steps[k : k + 1], x)
            if ((logits[0] > 0) != opened).any():
                return True
            y = x + actor.decide(self.steps[k : k + 1], x)[0]
            x = self.model.step(k, y, x.new_zeros(1, self.model.noise_dim))
        return False

    def _z_tables(self, x: Tensor, aim: Tensor, weight: Tensor, phase: Phase) -> Tables:
        """The sizes' misses shrink with the stride, and must keep their say beside the gates'."""
        z_hat = self.actor.z_hat
        weights = torch.where(self.actor.gates, self.tuning.gate_weight, 1 / phase.stride)
        inputs = z_hat.inputs(self.steps.index, x.clamp(*z_hat.fence))
        offsets = torch.cat([heads.offsets(x) for heads in self.actor.heads], 1)
        return inputs, (aim + offsets) / z_hat.unit, weight * weights

    def _pooled(self, tables: Tables) -> Tables:
        """Each process runs paths of its own, and all make the same fit."""
        return tuple(self.settings.processes.gather(table.contiguous()) for table in tables)

    def _next_starts(self, paths: Paths, phase: Phase) -> Tensor:
        """Stationary paths mostly go on. Of the others a few start anywhere that a path has been,
        so that the first steps serve more than `x0`."""
        first, luck = self.model.begun(len(self.x)), uniform(self.x, self.rng, len(self.x), 1)
        if self.steps.stationary:
            strayed = (paths.ends.clamp(*self.actor.z_hat.fence) != paths.ends).any(1, keepdim=True)
            return first.where((luck < phase.restarts) | strayed, paths.ends)
        return pick(paths.x, len(first), self.rng).where(luck < self.tuning.scattered, first)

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
                network.centre, network.spread = mean.clone(), deviation.maximum(self.change)
        spread = q_hat.spread.lerp(deviation.maximum(self.tuning.floor * self.change), _MIXING)
        spread = spread.minimum(self.tuning.growth * q_hat.spread)
        centre = q_hat.centre.lerp(mean, _MIXING)
        unit = (slope * spread).square().sum(1).mean().sqrt()
        unit = q_hat.unit.lerp(unit.where(unit > 0, q_hat.unit), _MIXING if self.done else 1)
        q_hat.rescale(centre, spread, unit)
        self.actor.z_hat.rescale(centre, spread, z_units(self.actor.heads, spread))

    def plan(self, ticking: Ticking) -> None:
        """Without fees, gradients find as good a one."""
        actor, tuning, move = self.actor, self.tuning, self.model.moves[0]
        worth, lumpy = self.plan_worth, actor.waits or len(actor.heads[0].gates)
        if self.shown or not (self.certain or worth and lumpy):
            return
        steady = move.part(self.sizes) * (ways_of(move, self.model.x0) + 0.5).sign()
        rounds, tries = (tuning.plan_rounds, tuning.plan_tries)
        if not self.certain:
            rounds, tries = round(rounds * (1 + worth) / 3), tries // 2
        plan = best_plan(self.settings, steady, not self.certain, rounds, tries, ticking)
        self.shown = Shown(plan.states[0, :, 0], plan.sizes[0])

    def tensors(self) -> Tensors:
        """Copies of all that a stopped run needs to go on."""
        own = {"x": self.x, "change": self.change, "done": self.x.new_tensor([self.done])}
        own |= nested("shown", self.shown._asdict()) if self.shown else {}
        return {name: tensor.clone() for name, tensor in (own | self._learnt()).items()}

    def _learnt(self) -> Tensors:
        return nested("q", self.q.tensors()) | nested("z", self.z.tensors())

    def restore(self, tensors: Tensors) -> None:
        for name, tensor in self._learnt().items():
            tensor.copy_(tensors[name])
        place = self.model.device
        self.change, self.done = tensors["change"].to(place), int(tensors["done"])
        if len(tensors["x"]) == len(self.x):  # as it is, with as many processes
            self.x.copy_(tensors["x"])
        if "shown.x" in tensors:
            self.shown = Shown(tensors["shown.x"].to(place), tensors["shown.amounts"].to(place))
