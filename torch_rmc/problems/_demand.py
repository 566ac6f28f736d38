"""Whole-unit demand for several items: drawn from normal noise, with its expected stock costs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

_NEGLECTED_TAIL = 1e-13


class Demand:
    """`exceeds[i, n]` is the chance that the demand for item `i` is above `n`."""

    def __init__(
        self, exceeds: np.ndarray, holding: Sequence[float], backlog: Sequence[float]
    ) -> None:
        from scipy.special import ndtri

        units, means = np.arange(exceeds.shape[1]), exceeds.sum(1)
        # The expected cost is linear between whole stocks, with one more piece for backlogs.
        holding_costs, backlog_costs = np.array(holding)[:, None], np.array(backlog)[:, None]
        slopes = holding_costs - (holding_costs + backlog_costs) * exceeds
        slopes = np.hstack([-backlog_costs, slopes])
        at_minus_one = backlog_costs * (means[:, None] + 1)
        costs = at_minus_one + slopes.cumsum(1) - slopes
        intercepts = costs - slopes * np.arange(-1, len(units))
        starts = np.arange(len(exceeds)) * slopes.shape[1] + 1
        self._arrays = [-ndtri(exceeds), intercepts.ravel(), slopes.ravel(), starts]
        self._largest = units[-1]
        self._tensors: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}

    @staticmethod
    def of_moments(
        means: Sequence[float],
        variances: Sequence[float | None],
        holding: Sequence[float],
        backlog: Sequence[float],
    ) -> "Demand":
        """Poisson for an item whose variance is `None`, and negative binomial otherwise."""
        laws = [_law(mean, variance) for mean, variance in zip(means, variances, strict=True)]
        units = np.arange(max(law.isf(_NEGLECTED_TAIL) for law in laws) + 2)
        return Demand(np.array([law.sf(units) for law in laws]), holding, backlog)

    def _tables(self, like: Tensor) -> list[Tensor]:
        key = like.device, like.dtype
        if key not in self._tensors:
            self._tensors[key] = [like.new_tensor(array) for array in self._arrays]
        return self._tensors[key]

    def step(self, t: float, x: Tensor, noise: Tensor) -> Tensor:
        """The stocks after one period's demand."""
        return x - torch.searchsorted(self._tables(x)[0], noise.T.contiguous()).T

    def reward(self, t: float, y: Tensor) -> Tensor:
        """Minus the expected cost of what is left or short once the demand has come."""
        _, intercepts, slopes, starts = self._tables(y)
        piece = y.detach().clamp(-1, self._largest).add_(starts).long()
        return -torch.addcmul(intercepts.take(piece), slopes.take(piece), y).sum(1)


def _law(mean: float, variance: float | None) -> Any:
    from scipy import stats

    if variance is None:
        return stats.poisson(mean)
    if variance <= mean:
        raise ValueError(
            f"negative binomial demand needs a variance above its mean, got {variance:.3g} and "
            f"{mean:.3g}. Raise demand_cv"
        )
    return stats.nbinom(mean**2 / (variance - mean), mean / variance)
