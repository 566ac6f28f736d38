"""What the pilot knows before it learns: where the fees are, and how large a move should be."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._decision.proposal import Heads
from ..._model.calls import unchecked
from ..._model.decision import paid, project
from ..._model.impulses.base import Move
from ..._runtime.tensors import normal, stream, thin
from ..._simulation.paths import Action, compliant, walk
from ..._simulation.probe import Trial
from ..._simulation.simple import SimpleRules

_PATHS, _STEPS, _TRIED = 8, 24, 6
_RUNGS, _REFINEMENTS = 10, 6
_SHARES = (0, -0.75, -0.5, 0.4, 1, 3)  # changes to a steady size, as shares of it
_PERIODS = (0, -2, -0.5, 0.5, 2)  # changes to an opening size, in steady ones
_LEAST_SHARE = 1 / 8  # a part that starts idle would give the parts that feed it no gradient


class Fees(NamedTuple):
    """`gates`, `(g, size)`, are the sets of columns that have a fee of their own, and `of_gates`
    those fees. `whole` is the fee for moving at all."""

    gates: Tensor
    of_gates: Tensor
    whole: float

    def all_gated(self) -> "Fees":
        """With a gate for the whole move too."""
        if not self.whole:
            return self
        pad = torch.nn.functional.pad
        return Fees(
            pad(self.gates, (0, 0, 0, 1), value=1), pad(self.of_gates, (0, 1), value=self.whole), 0
        )


def fees_of(move: Move, trial: Trial, sizes: Tensor) -> Fees:
    """A fee is a jump of κ where some columns leave zero. It is found in a few of the trial's
    states, with the other columns at `sizes`. All that a reset pays counts as its fee."""
    eye, resets = sizes.new_ones(move.size).diag(), sizes.new_tensor(move.resetting)
    bundles = [bundle[None].to(eye) for bundle in move.bundles]
    sets = torch.cat([eye[: move.size * (move.size > 1)], *bundles, eye.sum(0, keepdim=True)])
    least = move.sizes.stride(1e-4 * sizes.abs()) * sizes.sign()
    jumps = []
    for k, states in trial.some(trial.before, _TRIED):
        x = thin(states, _TRIED)
        lower, upper = (limit[:, None, None] for limit in move.limits_in(None, k, x))
        tried = sizes + sets * (least * eye.new_tensor([0, 1, 2])[:, None, None] - sizes)
        tried = tried.where(resets == 0, (lower + upper) * (tried != 0)).clamp(lower, upper)
        tried[:, 0] *= 1 - sets
        tried = move.sizes.round(tried).where((lower <= upper).all(3, keepdim=True), 0)
        starts = x.repeat_interleave(3 * len(sets), 0)
        none, one, two = paid(move, k, starts, tried.flatten(0, 2)).view(-1, 3, len(sets)).unbind(1)
        jump = (none - 2 * one + two).abs()
        usual = paid(move, k, x, project(move, k, x, sizes.expand(len(x), -1))).abs()[:, None]
        jumps.append(jump * (jump > 0.1 * (two - one).abs() + 1e-5 * (usual + one.abs())))
    table = torch.cat(jumps)
    fees = table.sum(0) / (table > 0).sum(0).clamp(min=1)
    within = (sets @ sets.T == sets.sum(1)).to(fees).tril(-1)
    for i, inner in enumerate(within):  # a set's own fee is what its subsets leave
        own = fees[i] - inner @ fees
        fees[i] = own * (own > 0.01 * fees[i])
    gated = ((fees > 0) | (sets @ resets == sets.sum(1)))[:-1]
    return Fees(sets[:-1][gated], fees[:-1][gated], float(fees[-1]))


def ways_of(move: Move, x0: Tensor) -> Tensor:
    """Each column's sign, by its kind or else by its limits at the start. Zero for both ways."""
    (lower,), (upper,) = move.limits_in(None, 0, x0[None])
    signs = x0.new_tensor(move.signs)
    return signs.where(signs != 0, (lower >= 0).to(x0) - ((upper <= 0) & (lower < 0)).to(x0))


def steady_sizes(simple: SimpleRules, move: Move, times: Sequence[int]) -> Tensor:
    """About the best sizes to move by in every period. Columns that go both ways get none."""
    signs = ways_of(move, simple.model.x0)
    guess = signs * move.part(simple.scale)
    if not signs.any():
        return guess
    # Parts that pass goods on move alike, whatever each coordinate's own scale.
    guesses = torch.stack([guess, signs * guess.abs().amax()])
    earn = partial(_earned, simple, move, times)
    earned, moved = earn((_rungs(guess)[:, None, None] * guesses).flatten(0, 1))
    earned = earned.mean(1)
    ties = earned >= earned.max() - 1e-9 * earned.max().abs()
    best = int(ties.byte().argmax())
    # A column with no scale may need the first guess's top rung, which so proves nothing.
    if best < 2 or (best >= len(ties) - 2 and ties[-1]):  # the gain comes later, or from a rule
        return guess * _LEAST_SHARE
    sizes = moved[best]
    least = _LEAST_SHARE * sizes.where(sizes != 0, guess).abs()
    for _ in range(_REFINEMENTS):
        earned, moved = earn(_neighbours(earn, sizes, sizes.new_tensor(_SHARES)[:, None] * sizes))
        sizes = signs * moved[earned.mean(1).argmax()].abs().maximum(least)
    return sizes


def opening_sizes(
    simple: SimpleRules, heads: Heads, times: Sequence[int], steady: Tensor
) -> Tensor:
    """About the best sizes at `x0`, if every period makes up the distance to the same targets. They
    are many `steady` ones for an empty pipeline, and below zero for a full store."""
    if heads.stands_for is None or not steady.any():
        return steady
    earn = partial(_earned, simple, heads.move, times, heads=heads)
    periods = _rungs(steady)[_RUNGS:, None].sqrt()
    tried = torch.cat([periods, -periods]) * steady
    for _ in range(_REFINEMENTS):
        best = tried[earn(tried)[0].mean(1).argmax()]
        tried = _neighbours(earn, best, steady.new_tensor(_PERIODS)[:, None] * steady)
    return tried[earn(tried)[0].mean(1).argmax()]


def _neighbours(
    earn: Callable[[Tensor], tuple[Tensor, Tensor]], sizes: Tensor, changes: Tensor
) -> Tensor:
    """Each column tries its `changes` alone, of which the first is none. That gives three rows: the
    best such try, every column's best at once, and half of that."""
    tried = (sizes + changes.diag_embed()).flatten(0, 1)
    earned = earn(tried)[0].mean(1).view_as(changes)
    (change,) = changes.gather(0, earned.argmax(0, keepdim=True))
    return torch.stack([tried[earned.argmax()], sizes + change, sizes + change / 2])


def telling_sizes(simple: SimpleRules, move: Move, times: Sequence[int]) -> Tensor:
    """For each column that goes both ways in a coordinate that shows no scale of its own: the
    largest single move that was best on some path, in hindsight. Zero for other columns."""
    guess = move.part(simple.scale) * (
        move.part(simple.still) & (ways_of(move, simple.model.x0) == 0)
    )
    if not guess.any():
        return guess
    rungs = _rungs(guess) ** 2
    tried = torch.cat([rungs, -rungs])[:, None, None] * guess.diag()[guess > 0]
    earned = _earned(simple, move, times, tried.flatten(0, 1), once=True)[0]
    best = earned.view(2, len(rungs), -1, _PATHS).amax(0).argmax(0)
    inner = (best > 0) & (best < len(rungs) - 1)
    factors = (rungs[best] * inner).amax(1).where(inner.any(1), 1)
    return guess.masked_scatter(guess > 0, guess[guess > 0] * factors)


def _rungs(like: Tensor) -> Tensor:
    return 2 ** torch.arange(-_RUNGS, _RUNGS + 1, device=like.device, dtype=like.dtype)


def _earned(
    simple: SimpleRules,
    move: Move,
    times: Sequence[int],
    tried: Tensor,
    once: bool = False,
    heads: Heads | None = None,
) -> tuple[Tensor, Tensor]:
    """By each row of sizes on each path, if it moves so in every period or just `once`. With
    `heads` they are the sizes at `x0`. And the most that its limits let it move."""
    model, generator = simple.model, stream(simple.model.device, "steady sizes")
    wanted = (move.sizes.stride(tried.abs()) * tried.sign()).repeat_interleave(_PATHS, 0)
    most, turns = torch.zeros_like(wanted), iter([1] + [not once] * _STEPS)

    def decide(k: int, x: Tensor) -> Action:
        short = heads.offsets(x)[:, : move.size] if heads else 0
        sizes = project(move, k, x, (wanted - short) * next(turns))
        torch.maximum(most, sizes.abs(), out=most)
        return Action(move.widen(k, x, sizes), paid(move, k, x, sizes), None)

    def draw(y: Tensor, action: Action) -> Tensor:
        noise = normal(y, generator, _PATHS // 2, model.noise_dim)
        return torch.cat([noise, -noise]).repeat(len(tried), 1)

    x, totals = model.begun(_PATHS).repeat(len(tried), 1), torch.zeros_like(wanted[:, 0])
    with unchecked():
        for period in walk(model, compliant(model, decide), times[:_STEPS], x, draw):
            totals, x = totals + period.reward, period.following
        if period.k == model.steps - 1:
            totals = totals + model.terminal(x)
    earned = totals.view(-1, _PATHS).nan_to_num(-torch.inf, -torch.inf)
    return earned, most.unflatten(0, (-1, _PATHS)).amax(1) * tried.sign()
