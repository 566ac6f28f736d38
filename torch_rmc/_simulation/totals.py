"""Sums along single paths, for what the sharper estimate cannot give: measures of the user's own,
a value for each start, and recorded paths."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._model.calls import call, finite, shaped
from .._model.model import Model, chunk_rows
from .._runtime.tensors import uniform
from .importance_sampling import ImportanceSampler
from .noise import even_noise
from .paths import Decider, advance

Measures = Mapping[str, Callable[[float, Tensor, Tensor], Any]]
Noise = Callable[[int], tuple[Tensor, Tensor | float]]  # of a step, and the paths' weights after it


def path_totals(
    model: Model, decide: Decider, x: Tensor, noise: Noise, measures: Measures
) -> Tensor:
    """`(n, 2 + d + measures)`: the discounted reward, the count of impulses, their sizes, and the
    plain sum of each measure."""
    totals = x.new_zeros(len(x), 2 + model.dim + len(measures), dtype=torch.float64)
    for k in range(model.steps):
        shock, weights = noise(k)
        period = advance(model, decide, k, x, lambda y, _, shock=shock: shock)  # type: ignore[misc]
        y, z, x = period.after, model.impulse_in(period.decision.z), period.following
        seen, measured = model.drawn(k, y, shock) if measures else shock, []
        for name, measure in measures.items():
            label = f"the measure {name!r}"
            result = shaped(label, call(label, measure, k * model.dt, y, seen), y, len(y))
            measured.append(finite(label, result, model.names, k, y))
        reward = period.reward + (model.discount * model.terminal(x) if k == model.steps - 1 else 0)
        table = torch.column_stack([model.discount**k * reward, z.any(1), z.abs(), *measured])
        totals += (table.T * weights).T
    return totals


def sampled_totals(
    model: Model,
    decide: Decider,
    starts: Tensor,
    size: int,
    measures: Measures,
    generator: torch.Generator,
) -> Tensor:
    """The mean over an independent group of `size` paths from each of the `starts`."""
    means = []
    for part in starts.split(max(1, 4 * chunk_rows(model) // size)):
        importance = ImportanceSampler(
            model, generator, len(part) * size, model.steps, groups=len(part)
        )

        def noise(
            k: int, part: Tensor = part, importance: ImportanceSampler = importance
        ) -> tuple[Tensor, Tensor]:
            even = even_noise(part, generator, len(part), size, model.noise_dim)
            order = uniform(part, generator, len(part), size, 1).argsort(1)
            return importance(even.take_along_dim(order, 1).flatten(0, 1)), importance.weights

        totals = path_totals(model, decide, part.repeat_interleave(size, 0), noise, measures)
        means.append(totals.unflatten(0, (len(part), size)).mean(1))
    return torch.cat(means)


def recorded_totals(
    model: Model, decide: Decider, starts: Tensor, rows: Tensor, measures: Measures
) -> Tensor:
    """`(starts, paths, ·)`, along the paths `rows`, `(paths, steps, m)`."""
    parts = []
    for part in starts.split(max(1, 4 * chunk_rows(model) // len(rows))):

        def noise(k: int, count: int = len(part)) -> tuple[Tensor, float]:
            return rows[:, k].repeat(count, 1), 1

        x = part.repeat_interleave(len(rows), 0)
        parts.append(path_totals(model.replaying(), decide, x, noise, measures))
    return torch.cat(parts).unflatten(0, (len(starts), -1))


def stderr_of_windows(values: Tensor, overlap: float) -> Tensor:
    """Of the mean along the last axis. Where each row is in `overlap` paths, so many count as one,
    or more if neighbours stay alike for longer."""
    count = values.shape[-1]
    if overlap == 1:
        return values.std(-1) / math.sqrt(count)
    apart = (count - 1) / overlap + 1  # the paths that would fit without overlapping
    variance = values.var(-1, correction=0) / (apart - 1)
    if (blocks := int(apart // 3)) >= 4:
        means = torch.stack([part.mean(-1) for part in values.tensor_split(blocks, -1)], -1)
        variance = variance.maximum(means.var(-1) / blocks)
    return variance.sqrt()
