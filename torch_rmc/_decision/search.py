"""The direct search for the best impulse from each state, given that one acts.

It scans several starts, climbs the gradient from the best, and finishes with probes that need
no gradient. It never leaves the trained region unless the impulse's limits force it to.
"""

import math
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.autograd import gradient_of
from .._model.calls import checks_deferred
from .._model.impulses.base import Move
from .._model.model import chunk_rows
from .._model.rows import Rows, in_chunks, may_branch
from .._runtime.tensors import thin
from .._simulation.noise import sobol_points
from .probes import Probes
from .q_function import QFunction

_SCAN = [0, 1 / 1024, 1 / 256, 1 / 96, 1 / 48, *(i / 24 for i in range(1, 25))]
_COLUMN_SCAN, _TRIED_STATES = _SCAN[6::2], 128
FEW_ITEMS = 3
_SCANNED_ITEMS = 12  # with more, Q-hat is too coarse to show a second peak
_WORTH_A_SCAN = 1e-3  # its gain, as a share of what the moves cost


class Care(NamedTuple):
    """How closely a size is settled. The first two count only where there is one column."""

    climbs: int
    rounds: int  # of probes, each of which narrows it to a third
    sifts: bool  # whether to spend a read from the device on leaving out idle tries


FINAL = Care(4, 5, False)
FOR_LABELS = Care(0, 5, True)  # a fit smooths what the probes leave
FOR_A_PREVIEW = Care(0, 3, True)


class BestMove(NamedTuple):
    z: Tensor
    value: Tensor  # Q-hat(x + z) + κ
    wanted: Tensor  # each coordinate's best move, were it moved
    item_gain: Tensor  # what moving each coordinate adds, given the others


@checks_deferred()
def search(
    q: QFunction,
    move: Move,
    x: Tensor,
    guess: Tensor | None = None,
    care: Care = FINAL,
    seen: dict[str, bool] | None = None,
) -> BestMove:
    """`x` must be states in which `move` is on offer. What is found out about the rewards is noted
    in `seen`, from which work that may not branch takes it."""
    numbers = 4 * chunk_rows(q.model) * x.shape[1] if x.is_cuda else 2**21
    rows = max(64, numbers // (max(move.size, 32) * x.shape[1]))
    parts, guesses = [], repeat(None) if guess is None else in_chunks(guess, rows)
    for states, hint in zip(in_chunks(x, rows), guesses, strict=False):
        batch = _Search(q, move, states, seen)
        best = batch.scalar(care) if move.size == 1 else batch.vector(hint, care)
        z = move.kept(q.k, batch.x, best.z, q.region.corners)
        # What parts want before they share is smoother than what they get.
        wanted = (
            best.wanted if move.shares else move.kept(q.k, batch.x, best.wanted, q.region.corners)
        )
        parts.append(best._replace(z=z, wanted=wanted))
    return BestMove(*map(torch.cat, zip(*parts, strict=True)))


class _Search(Probes):
    def __init__(
        self, q: QFunction, move: Move, x: Tensor, seen: dict[str, bool] | None = None
    ) -> None:
        super().__init__(q, move, x)
        self.seen = {} if seen is None else seen

    def fact(self, name: str, holds: Tensor) -> bool:
        if may_branch():
            self.seen[name] = bool(holds)
        return self.seen[name]

    @cached_property
    def plain_reward(self) -> bool:
        """Whether it is linear in the size, or the same for any. It then hides no peaks."""
        if self.move.linear:
            return True
        sizes = (self.allowed(self.lower.lerp(self.upper, share)) for share in (0.13, 0.58, 0.97))
        first, *others = (self.move.reward(self.q.k, self.x, z) for z in sizes)
        return self.fact("plain reward", (torch.stack(others) == first).all())

    def may_have_peaks(self) -> bool:
        """Whether a column may have peaks that the starts pass by. A free-form cost can, and with
        item costs Q-hat has one for each number of periods that an order may cover."""
        if self.move.size <= FEW_ITEMS:
            return False
        if not self.plain_reward:
            return True
        return self.move.size <= _SCANNED_ITEMS and self.charges_items()

    def charges_items(self) -> bool:
        if self.move.linear:
            return self.move.selective
        z = self.allowed(self.lower.lerp(self.upper, 0.58))
        odd = torch.arange(self.move.size, device=z.device) % 2 == 1
        limits = self.move.limits(self.q.k, self.x)  # as the region's may rule out a zero
        halves = (self.move.allowed(z * half, *limits) for half in (odd, ~odd))
        whole, *parts = (self.move.reward(self.q.k, self.x, each) for each in (z, *halves))
        return self.fact("item costs", (torch.stack(parts) != whole).any())

    def _worth(self, x: Tensor, z: Tensor) -> Tensor:
        """After any effect is cut short, so that the search can follow a limit."""
        move, k = self.move, self.q.k
        z = move.kept(k, x, z, self.q.region.corners)
        return self.q(move.apply(k, x, z)) + move.reward(k, x, z)

    def scalar(self, care: Care) -> BestMove:
        near, far = self.lower, self.upper
        if self.move.sign:
            near, far = self.rest, torch.where(self.upper > self.rest, self.upper, self.lower)
        # All larger moves would be cut back to this one, and rounding would pick among them.
        far = self.move.kept(self.q.k, self.x, far, self.q.region.corners)
        starts = self.spread(near, far, self.x.new_tensor(_SCAN)[:, None])[..., 0]
        values = self.values(starts[..., None])
        # The best peak away from zero: it varies smoothly with the state even where waiting wins.
        padded = torch.nn.functional.pad(values, (1, 1), value=-math.inf)
        away = (starts != 0) | (not self.move.sign)
        peaks = (values >= padded[:, :-2]) & (values >= padded[:, 2:]) & away
        # The best on the scan need not be the best once refined, as with a cost in steps.
        tries = {1: 3, 2: 2, 3: 2}.get(self.q.encoding.size, 1)
        ranked, best = values.masked_fill(~peaks, -math.inf).topk(tries, 1)
        best = torch.where(ranked.isfinite(), best, best[:, :1] * ranked[:, :1].isfinite())
        z, value = starts.gather(1, best), values.gather(1, best)
        gaps = [(starts.gather(1, (best + i).clamp(0, len(_SCAN) - 1)) - z).abs() for i in (-1, 1)]
        z, step = z[..., None], (torch.maximum(*gaps) * away.gather(1, best))[..., None]
        table = self.x[:, None].expand(-1, tries, -1), z, value, step
        if care.sifts:  # most states have one peak only
            rows = Rows(ranked.isfinite() | (torch.arange(tries, device=z.device) == 0))
            z, value = map(rows.into, (z, value), self.settle(care, *map(rows.of, table)))
        else:
            z, value = self.settle(care, *(column.flatten(0, 1) for column in table))
        z, value = _best(z.view(-1, tries, 1), value.view(-1, tries))
        return BestMove(z, value, z, torch.zeros_like(z))

    def settle(
        self, care: Care, x: Tensor, z: Tensor, value: Tensor, step: Tensor
    ) -> tuple[Tensor, Tensor]:
        each = _Search(self.q, self.move, x)
        if care.climbs:
            z, value = each.better(z, value, each.climb(z, step / 2, care.climbs))
        return each.polish(z, value, step, [-2 / 3, -1 / 3, 1 / 3, 2 / 3], care.rounds, 1 / 3)

    def vector(self, guess: Tensor | None, care: Care) -> BestMove:
        size, span = self.move.size, self.upper - self.lower
        few = size <= FEW_ITEMS
        fractions = sobol_points(16 * size if few else 4, size, self.x)
        diagonal = self.x.new_tensor([0.1, 0.3, 0.5, 0.7, 0.9])[:, None].expand(-1, size)
        starts = self.spread(self.lower, self.upper, torch.cat([fractions, diagonal]))
        if guess is not None:
            starts = torch.cat([starts, self.allowed(guess)[:, None]], 1)
        start, value = _best(starts, self.values(starts))
        z = self.climb(start, span / 16, 14 if guess is not None else 28)
        if not self.move.selective:
            z, value = self.refine(*self.better(start, value, z), span, care)
            return BestMove(z, value, z, torch.zeros_like(z))
        chosen, chosen_value = self.choose_items(z)
        moved = chosen != self.rest
        again = self.climb(chosen, span / 32 * moved, 8)
        chosen, value = self.better(*self.better(chosen, chosen_value, again), start)
        chosen, value = self.refine(chosen, value, span, care)
        moved = chosen != self.rest
        wanted = torch.where(moved, chosen, z)
        change = self.changes(chosen, value, torch.where(moved, self.rest, wanted)[:, None])[:, 0]
        return BestMove(chosen, value, wanted, torch.where(moved, -change, change))

    def refine(self, z: Tensor, value: Tensor, span: Tensor, care: Care) -> tuple[Tensor, Tensor]:
        """Probes cost an evaluation for each coordinate, so many coordinates get them sparingly."""
        if self.may_have_peaks() and (not care.sifts or self.shows_peaks(z, value, span)):
            z, value = self.other_peaks(z, value, span)
        if self.move.size <= FEW_ITEMS or not self.has_gradient(z):
            return self.polish(z, value, span / 6, [-1, -0.5, 0.5, 1], 7, 0.45)
        if self.move.ruled:  # which the ascent knows nothing of
            return self.polish(z, value, span / 8, [-1, -0.5, 0.5, 1], 4, 0.45)
        if self.move.sizes.coarse:
            return self.polish(z, value, 0 * z, [-1, 1], 1, 1)
        return z, value

    def shows_peaks(self, z: Tensor, value: Tensor, span: Tensor) -> bool:
        """Whether the scan pays, by a trial on a few of the states."""
        x, z, value, span = (thin(part, _TRIED_STATES) for part in (self.x, z, value, span))
        gains = _Search(self.q, self.move, x).other_peaks(z, value, span)[1] - value
        costs = self.move.reward(self.q.k, x, z).abs()
        return bool(gains.nan_to_num(0, 0, 0).sum() > _WORTH_A_SCAN * costs.nan_to_num(0, 0).sum())

    def other_peaks(self, z: Tensor, value: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
        scan = self.spread(self.lower, self.upper, z.new_tensor(_COLUMN_SCAN)[:, None])
        gains = self.changes(z, value, scan)
        # The scan falls beside a peak, so the best one elsewhere is climbed before it is judged.
        here = (scan - z[:, None]).abs() <= span[:, None] / len(_COLUMN_SCAN)
        start = scan.gather(1, gains.masked_fill(here, -math.inf).argmax(1, keepdim=True))[:, 0]
        rival = self.climb(start, span / 48, 8)[:, None]
        gains = torch.cat([gains, self.changes(z, value, rival)], 1)
        z, value = self.take(z, value, torch.cat([scan, rival], 1), gains)
        return self.better(z, value, self.climb(z, span / 48 * (z != self.rest), 8))

    def climb(self, z: Tensor, step: Tensor, iterations: int) -> Tensor:
        """Resilient ascent. It uses the gradient's signs alone, so the units do not matter."""
        heading = torch.zeros_like(z)
        for _ in range(iterations):
            sign = self.gradient(z).nan_to_num(0).sign()
            turn = sign * heading
            step = torch.where(turn < 0, 0.5 * step, torch.where(turn > 0, 1.2 * step, step))
            z, heading = (z + sign * step).clamp(self.lower, self.upper), sign
        return self.allowed(z)

    def gradient(self, z: Tensor) -> Tensor:
        model, move, k = self.q.model, self.move, self.q.k
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            # The user's rewards see whole units only, while the gradient passes through.
            seen = move.sizes.round(z.detach()) + (z - z.detach()) if move.sizes.coarse else z
            between = (z - seen).detach()
            if move.shares:
                seen = move.kept(k, self.x, seen, self.q.region.corners)
            y = move.apply(k, self.x, seen)
            known = model.running(k, y), move.reward(k, self.x, seen)
            between = move.shift(y, between) if move.spills else move.shift(self.x, z)
            return gradient_of(self.q.continuation(between) + known[0] + known[1], z)

    def has_gradient(self, z: Tensor) -> bool:
        """Whether the user's rewards give the ascent anything to go by."""
        model, move, k = self.q.model, self.move, self.q.k
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            known = [] if self.plain_reward else [move.reward(k, self.x, z)]
            if model.problem.running_reward is not None:
                known.append(model.running(k, move.apply(k, self.x, z)))
            sloped = [gradient_of(values, z).any() for values in known]
        return not sloped or self.fact("gradient", torch.stack(sloped).all())

    def choose_items(self, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Switch coordinates off and on by their marginal gains: no subsets are listed."""
        z, value = wanted, self.values(wanted)
        for _ in range(2):
            z, value = self.improve(z, value, torch.where(z == wanted, self.rest, wanted)[:, None])
        for columns in self.move.bundles:  # which share a fixed cost
            z, value = self.better(z, value, torch.where(columns, self.rest, z))
        return z, value


def _best(moves: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    value, index = values.max(1)
    return moves[torch.arange(len(moves), device=moves.device), index], value
