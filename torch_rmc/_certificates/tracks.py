"""Paths that are kept whole, and where along them a policy loses."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.model import Model
from .._runtime.tensors import normal
from .._simulation.importance_sampling import ImportanceSampler
from .._simulation.paths import Decider, advance

_MOST_BARS = 200
_BINS = 24


class Tracks(NamedTuple):
    """Each table starts with the steps, and goes on with the paths."""

    before: Tensor
    after: Tensor
    reward: Tensor  # κ
    weights: Tensor  # that undo the frequent rare events of the steps before
    final: Tensor  # with no axis of steps

    @staticmethod
    def of(
        model: Model, decide: Decider, x: Tensor, draws: Iterable[tuple[Tensor, Tensor]]
    ) -> "Tracks":
        """`draws` has each step's noise, and its factor for the weights."""
        rows, weights = [], torch.ones_like(x[:, 0])
        for k, (noise, ratio) in enumerate(draws):
            period = advance(model, decide, k, x, lambda y, _, noise=noise: noise)  # type: ignore[misc]
            rows.append((x, period.after, period.decision.reward, weights))
            x, weights = period.following, weights * ratio
        before, after, reward, weights = map(torch.stack, zip(*rows, strict=True))
        return Tracks(before, after, reward, weights, x)

    @staticmethod
    def drawn(
        model: Model,
        decide: Decider,
        x: Tensor,
        generator: torch.Generator,
        steps: int,
        share: float,
    ) -> "Tracks":
        """Independent paths, of which a `share` meet a rare event."""
        importance = ImportanceSampler(model, generator, len(x), steps, share)
        noise = (normal(x, generator, len(x), model.noise_dim) for _ in range(steps))
        return Tracks.of(
            model, decide, x, ((importance(plain), importance.ratio) for plain in noise)
        )

    def states(self) -> Tensor:
        return torch.cat([self.before.flatten(0, -2), self.after.flatten(0, -2), self.final])


class Losses(NamedTuple):
    """Decisions, and what each adds to the expected discounted loss of a path."""

    steps: Tensor
    states: Tensor
    amounts: Tensor

    @staticmethod
    def along(tracks: Tracks, amounts: Tensor) -> "Losses":
        """From the discounted loss of every decision, `(steps, paths)`."""
        steps = torch.arange(len(amounts), device=amounts.device)[:, None].expand_as(amounts)
        shares = amounts.flatten() / amounts.shape[1]
        return Losses(steps.flatten(), tracks.before.flatten(0, 1), shares)


class Histogram(NamedTuple):
    edges: list[float]
    sums: list[float]


class Breakdown(NamedTuple):
    by_step: Histogram
    by_state: list[Histogram]  # for each coordinate
    names: list[str] | None = None

    @staticmethod
    def of(losses: Losses, model: Model) -> "Breakdown":
        amounts, steps, names = losses.amounts.double(), model.steps, model.names.given
        edges = torch.arange(0, steps, -(-steps // _MOST_BARS), device=amounts.device)
        edges = torch.cat([edges, edges.new_tensor([steps])]) - 0.5
        by_state = [
            _histogram(column, _edges(column), amounts) for column in losses.states.double().T
        ]
        return Breakdown(
            _histogram(losses.steps, edges, amounts), by_state, list(names) if names else None
        )


def _edges(values: Tensor) -> Tensor:
    """A bin for each of a few values, or equal bins over all but the rarest."""
    ordered = values.sort().values
    distinct = ordered.unique_consecutive()
    low, high = float(ordered[len(ordered) // 500]), float(ordered[-1 - len(ordered) // 500])
    if len(distinct) > _BINS and high > low:
        return torch.linspace(low, high, _BINS + 1, device=values.device, dtype=values.dtype)
    half = distinct.diff().min() / 2 if len(distinct) > 1 else 0.5
    return torch.cat(
        [distinct[:1] - half, (distinct[1:] + distinct[:-1]) / 2, distinct[-1:] + half]
    )


def _histogram(values: Tensor, edges: Tensor, amounts: Tensor) -> Histogram:
    bins = torch.bucketize(values.to(edges).contiguous(), edges[1:-1])
    sums = amounts.new_zeros(len(edges) - 1).index_add_(0, bins, amounts)
    return Histogram(edges.tolist(), sums.tolist())
