"""Whether a policy would earn more by going to a distant optimum, staying a while, and then going
on as before."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.calls import probing
from .._model.model import Model
from .._model.refusals import attempt
from .._runtime.tensors import normal, stream
from .arrival import Arrival
from .distant_optima import DistantOptimum
from .estimation import mean_and_stderr
from .paths import Action, Decider, compliant, walk

_SCREENING, _CONFIRMING = 16, 256  # paths
_MOST_STEPS = 256
# Goals, and the corners between which one waits, as shares of the way across a distant optimum.
_PLACES = ((0.5, 0, 1), (0.97, 0, 1), (0.03, 0, 1), (0.6, 0.3, 0.7), (0.4, 0.3, 0.7))
_CLEAR = 4  # standard errors


class Detour(NamedTuple):
    """From step `first` until `stop`, head for `goal` unless between the corners. If it is
    `delayed`, those are for what the moves come to after their lead time. All plain numbers."""

    first: int
    stop: int
    goal: list[float]
    low: list[float]
    high: list[float]
    delayed: bool = False

    def in_words(self, model: Model) -> str:
        shown = Arrival.of(model).feed.nonzero()[:, 0].tolist() if self.delayed else model.moved
        goal = ", ".join(f"{model.names.label(i)} = {self.goal[i]:.4g}" for i in shown[:8])
        return f"going to {goal}" + f" from step {self.first}" * bool(self.first)


class Gain(NamedTuple):
    detour: Detour
    amount: float
    stderr: float


def taking(model: Model, decide: Decider, detours: Sequence[Detour]) -> Decider:
    """Equal groups of paths take one detour each. Of several impulses, the one that gets
    nearest."""
    tables = [model.x0.new_tensor(column) for column in zip(*detours, strict=True)]
    arrival = Arrival.of(model) if any(detour.delayed for detour in detours) else None

    def detoured(k: int, x: Tensor) -> Action:
        rows = (table.repeat_interleave(len(x) // len(table), 0) for table in tables)
        first, stop, goal, low, high, delayed = rows
        there = ((x >= low) & (x <= high) | ~model.controlled).all(1, keepdim=True)
        if arrival:
            later, now = arrival.awaited(k, x), delayed[:, None] == 0
            arrives = ((later >= low) & (later <= high) | ~arrival.feed).all(1, keepdim=True)
            there = there.where(now, arrives)
            goal = goal.where(now, x + (goal - later) @ arrival.inverse)
        moves = torch.stack([move.towards(k, x, goal) for move in model.moves], 1)
        left = (moves + (x - goal)[:, None]) / ((goal - x).abs() + high - low + 1e-30)[:, None]
        nearest = left[..., model.moved].norm(dim=2).argmin(1)
        z = moves.take_along_dim(nearest[:, None, None], 1)[:, 0] * ~there
        reward = model.price(k, x, z)
        if (usual := (k < first) | (k >= stop)).any():
            z[usual], reward[usual], _ = decide(k, x[usual])
        return Action(z, reward, None)

    return compliant(model, detoured)


def best_detour(
    model: Model,
    decide: Decider,
    optima: Sequence[DistantOptimum],
    x0: Tensor,
    times: Sequence[int],
) -> Gain | None:
    """The one that gains most, if it clearly gains."""
    with probing():
        gains = (attempt(partial(_best, model, decide, optimum, x0, times)) for optimum in optima)
        return max(filter(None, gains), key=lambda gain: gain.amount, default=None)


def _best(
    model: Model, decide: Decider, optimum: DistantOptimum, x0: Tensor, times: Sequence[int]
) -> Gain | None:
    times = times[: max(_MOST_STEPS, 2 * optimum.k)]
    firsts = {max(0, optimum.k + 1 - 2**power) for power in range(1 + len(times).bit_length())}
    delays = (False, True) if attempt(lambda: Arrival.of(model).lag) else (False,)
    # With a drift the best goal is on one side, and with noise it pays to go back often.
    shares = optimum.low.new_tensor(_PLACES)[..., None]
    places = torch.cat(
        [
            torch.stack([optimum.state, optimum.low, optimum.high])[None],
            optimum.low.lerp(optimum.high, shares),
        ]
    )
    detours = [
        Detour(first, stop, goal, low, high, delayed)
        for delayed, first, stop, (goal, low, high) in product(
            delays, sorted(firsts), sorted({optimum.k + 1, model.steps}), places.tolist()
        )
    ]

    def gains(tried: list[Detour], paths: int) -> Tensor:
        generator = stream(model.device, "detours", paths)
        x = model.begun(paths, x0).repeat(1 + len(tried), 1)

        def draw(y: Tensor, decision: Action) -> Tensor:
            noise = model.rare.calmed(normal(y, generator, paths, model.noise_dim), generator)
            return noise.repeat(1 + len(tried), 1)

        total, none = x.new_zeros(len(x), dtype=torch.float64), tried[0]._replace(stop=0)
        for step, period in enumerate(
            walk(model, taking(model, decide, [none, *tried]), times, x, draw)
        ):
            total += model.discount**step * period.reward
        if times[-1] == model.steps - 1:
            total += model.discount**model.steps * model.terminal(period.following)
        return total.view(-1, paths)[1:] - total[:paths]

    seeming, best = gains(detours, _SCREENING).mean(1).max(0)
    if seeming <= 0:
        return None
    amount, stderr = mean_and_stderr(gains([detours[best]], _CONFIRMING)[0])
    return Gain(detours[best], amount, stderr) if amount > _CLEAR * stderr else None
