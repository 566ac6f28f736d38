"""Gaussian process regression, with hyperparameters by maximum likelihood."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._model.rows import in_chunks
from .._runtime.errors import unknown
from .._runtime.memory import require_memory
from .._runtime.tensors import thin
from .base import Fitted, Sample, Surrogate, Tensors, location_and_scale

_KERNELS = ("squared_exponential", "matern52", "matern32")
_LIKELIHOOD_SITES = 400
_MOST_DIMENSIONS = 12


@dataclass
class PosteriorMean(Fitted):
    kernel: int
    x_mean: Tensor
    x_scale: Tensor
    logs: Tensor  # of each length scale, and of the noise's share of the variance
    centres: Tensor
    weights: Tensor
    level: Tensor
    iterations: int = 0

    def __call__(self, x: Tensor) -> Tensor:
        # The terms cancel to many digits, so this sum is always in float64.
        u = ((x - self.x_mean) / self.x_scale).double()
        values = [
            _correlation(self.kernel, self.logs, part, self.centres) @ self.weights
            for part in in_chunks(u, 1024)
        ]
        return (torch.cat(values) + self.level).to(x.dtype)

    def tensors(self) -> Tensors:
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        return tensors | {"kernel": torch.tensor(self.kernel, device=self.level.device)}


@dataclass(frozen=True)
class GaussianProcess(Surrogate):
    """A constant mean, a length scale for each coordinate, and independent noise."""

    kernel: Literal["squared_exponential", "matern52", "matern32"] = "squared_exponential"

    def __post_init__(self) -> None:
        if self.kernel not in _KERNELS:
            raise unknown("GaussianProcess kernel", self.kernel, _KERNELS)

    def most_sites(self, dim: int) -> int:
        return min(128 * dim * dim, 1024)

    def check(self, dim: int, sites: int) -> None:
        if dim > _MOST_DIMENSIONS:
            raise ValueError(
                f"the Gaussian process serves up to {_MOST_DIMENSIONS} dimensions, and this "
                f"problem has {dim}. Use surrogate='mlp'"
            )
        way_out = "Use fewer sites with more replicates, or surrogate='mlp'"
        require_memory(f"a Gaussian process on {sites:,} sites", 48 * sites**2, way_out)

    def restore(self, tensors: Tensors) -> PosteriorMean:
        fields: dict[str, Any] = tensors | {"kernel": int(tensors["kernel"])}
        return PosteriorMean(**fields)

    def fit(self, sample: Sample, previous: Fitted | None) -> PosteriorMean:
        kernel = _KERNELS.index(self.kernel)
        x_mean, x_scale = location_and_scale(sample.x)
        y_mean, y_scale = location_and_scale(sample.y.double())
        u, v = ((sample.x - x_mean) / x_scale).double(), (sample.y.double() - y_mean) / y_scale
        starts = [u.new_tensor([math.log(0.5)] * u.shape[1] + [math.log(1e-4)])]
        if isinstance(previous, PosteriorMean):
            starts.append(previous.logs)
        few = thin(u, _LIKELIHOOD_SITES), thin(v, _LIKELIHOOD_SITES)
        start = min(starts, key=lambda logs: float(_condition(kernel, logs, *few)[0]))
        logs, iterations = _most_likely(kernel, start, *few)
        _, weights, level = _condition(kernel, logs, u, v)
        level = y_mean + level * y_scale
        return PosteriorMean(kernel, x_mean, x_scale, logs, u, weights * y_scale, level, iterations)


def _correlation(kernel: int, logs: Tensor, a: Tensor, b: Tensor) -> Tensor:
    a, b = a / logs[:-1].exp(), b / logs[:-1].exp()
    square = (a[:, :1] - b[:, 0]).square()
    for i in range(1, a.shape[1]):
        square = square + (a[:, i, None] - b[:, i]).square()
    if kernel == 0:
        return (square.clamp(max=200) * -0.5).exp()
    r = (square * (5 if kernel == 1 else 3) + 1e-30).sqrt()
    return (1 + r + r.square() / 3 if kernel == 1 else 1 + r) * (-r).exp()


def _condition(kernel: int, logs: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The negative log likelihood a site, with mean and variance at their best; the weights;
    and that mean."""
    noise = torch.diag(logs[-1].exp().expand(len(u)))
    factor = torch.linalg.cholesky(_correlation(kernel, logs, u, u) + noise)
    of_values, of_ones = torch.cholesky_solve(torch.stack([v, torch.ones_like(v)], 1), factor).T
    level = of_values.sum() / of_ones.sum()
    weights = of_values - level * of_ones
    variance = ((v - level) @ weights / len(u)).clamp(min=1e-30)
    return variance.log() / 2 + factor.diagonal().log().mean(), weights, level


def _most_likely(kernel: int, start: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, int]:
    from scipy.optimize import minimize

    def objective(point: np.ndarray) -> tuple[float, list[float]]:
        with torch.enable_grad():
            logs = u.new_tensor(point).requires_grad_()
            loss = _condition(kernel, logs, u, v)[0]
            return loss.item(), torch.autograd.grad(loss, logs)[0].tolist()

    bounds = [(math.log(0.02), math.log(50))] * u.shape[1] + [(math.log(1e-10), math.log(10))]

    options = {"maxfun": 30, "ftol": 1e-4}
    result = minimize(
        objective, start.tolist(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return u.new_tensor(result.x), result.nit
