"""Rules that need no training. They explore, and a policy must beat them."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._model.impulses.base import Move
from .._model.model import Model
from .._model.scale import Opening
from .._runtime.tensors import normal, stream, uniform
from .paths import Action, Decider, compliant, never_act, walk

_SHARES = (0, 0.1, 0.25, 0.5, 0.75, 1)  # of the allowed range, for the greedy rule
_PATHS, _STEPS = 64, 8  # enough to see the size of things


@dataclass(frozen=True)
class SimpleRules:
    """Where an impulse has no limit, they move by at most `scale`. A coordinate that is
    `positive` when left alone stays so, and one that is `still` stays at its start."""

    model: Model
    scale: Tensor
    positive: Tensor
    still: Tensor

    @staticmethod
    def of(model: Model) -> "SimpleRules":
        generator, x = stream(model.device, "scale"), model.begun(_PATHS)
        periods = walk(
            model,
            never_act,
            range(min(model.steps, _STEPS)),
            x,
            lambda y, _: normal(y, generator, len(y), model.noise_dim),
        )
        low, high = torch.cat([x, *(period.following for period in periods)]).aminmax(dim=0)
        scale = model.width(low, high)
        return SimpleRules(model, scale.maximum(2 * model.grain), low > 0, low == high)

    def named(self) -> dict[str, Decider]:
        idle = "acting only when forced" if self.model.problem.bounds else "never acting"
        rules = {idle: never_act, "taking the best immediate reward": self.greedy}
        if opening := self._opening():
            rules["repeating one impulse whenever the start recurs"] = partial(
                self._reopen, opening
            )
        return {name: compliant(self.model, decide) for name, decide in rules.items()}

    def limits(self, move: Move, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """The impulse's limits, made finite."""
        lower, upper = move.limits(k, x)
        room = torch.where(self.positive & (x > 0), (x / 2).minimum(self.scale), self.scale)
        down, up = -move.part(room), move.part(self.scale)
        down, up = move.sizes.ceil(down), move.sizes.floor(up)
        lower = torch.where(lower.isinf(), down.minimum(upper), lower)
        return lower, torch.where(upper.isinf(), up.maximum(lower), upper)

    def greedy(self, k: int, x: Tensor) -> Action:
        """The best of a few sizes by `κ + π·dt`, with no thought for later."""
        model, rows = self.model, torch.arange(len(x), device=x.device)
        z, reward, best = torch.zeros_like(x), x.new_zeros(len(x)), model.running(k, x)
        best = model.waiting(k, x, best)
        for move in model.moves:
            lower, upper = (limit[:, None] for limit in self.limits(move, k, x))
            sizes = move.allowed(lower.lerp(upper, x.new_tensor(_SHARES)[:, None]), lower, upper)
            offered = (lower <= upper).all(2)
            starts = x[:, None].expand(-1, len(_SHARES), -1)
            sizes = move.kept_in(None, k, starts, sizes.where(offered[..., None], 0))
            allowed = offered & (sizes != 0).any(2)
            sizes = sizes * allowed[..., None]
            rewards = move.rewards(k, x, sizes, allowed)
            after = move.apply(k, x.repeat_interleave(len(_SHARES), 0), sizes.flatten(0, 1))
            value, choice = (rewards + model.running(k, after).view_as(rewards)).max(1)
            wins = value > best
            z = torch.where(wins[:, None], move.widen(k, x, sizes[rows, choice]), z)
            reward, best = torch.where(wins, rewards[rows, choice], reward), value.maximum(best)
        return Action(z, reward, None)

    def at_random(self, k: int, x: Tensor, shares: Tensor, generator: torch.Generator) -> Tensor:
        """Moves that go `shares`, `(n, d)`, of the way from the lower limit to the upper."""
        moves = []
        for move in self.model.moves:
            lower, upper = self.limits(move, k, x)
            moves.append(move.towards(k, x, move.shift(x, lower.lerp(upper, move.part(shares)))))
        return _any_of(moves, generator)

    def _opening(self) -> Opening | None:
        """The impulse that pays best in a still coordinate where one of the usual size may not."""
        if not (self.still & self.model.controlled).any():
            return None
        openings = [opening for opening in self.model.still_scale.openings if self.still[opening.i]]
        return max(
            (opening for opening in openings if opening.gain > 0),
            key=lambda opening: opening.gain,
            default=None,
        )

    def _reopen(self, opening: Opening, k: int, x: Tensor) -> Action:
        """Paths that never act meet no other state, so nothing else would show that acting pays."""
        move, goal = opening.move, x.clone()
        goal[:, opening.i] += opening.size
        back = ((x == self.model.x0) | ~self.still).all(1, keepdim=True)
        z = move.towards(k, x, goal) * back
        return Action(z, self.model.price(k, x, z), None)


def towards(model: Model, k: int, x: Tensor, goal: Tensor, generator: torch.Generator) -> Tensor:
    """The allowed move nearest to `goal`, by a random one of the impulses that would move."""
    return _any_of([move.towards(k, x, goal) for move in model.moves], generator)


def _any_of(moves: list[Tensor], generator: torch.Generator) -> Tensor:
    best, best_draw = torch.zeros_like(moves[0]), moves[0].new_zeros(len(moves[0]))
    for z in moves:
        draw = (1 + uniform(z, generator, len(z))) * (z != 0).any(1)
        best, best_draw = torch.where((draw > best_draw)[:, None], z, best), draw.maximum(best_draw)
    return best
