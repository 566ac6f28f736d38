"""Cross-validated smoothing splines: cubic in one dimension, thin-plate in two."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._model.arguments import store, whole
from .._runtime.memory import require_memory
from .._runtime.tensors import thin
from .base import Fitted, Sample, Surrogate, Tensors, location_and_scale


@dataclass
class CubicPieces(Fitted):
    """One cubic between each pair of knots, and a line beyond each end."""

    knots: Tensor
    coefficients: Tensor  # (knots + 1, 5): where the piece starts, then rising powers

    def __call__(self, x: Tensor) -> Tensor:
        piece = torch.searchsorted(self.knots, x[:, 0].detach().contiguous())
        start, a, b, c, d = self.coefficients[piece].unbind(1)
        offset = x[:, 0] - start
        return a + offset * (b + offset * (c + offset * d))

    def tensors(self) -> Tensors:
        return dict(vars(self))


@dataclass
class Radial(Fitted):
    """`Σ weight·kernel(|u − centre|)` plus a plane, for standardised states `u`."""

    x_mean: Tensor
    x_scale: Tensor
    centres: Tensor
    weights: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        # The terms cancel to many digits, so this sum is always in float64.
        u = (x - self.x_mean) / self.x_scale
        values = [_basis(part.double(), self.centres) @ self.weights for part in u.split(4096)]
        return torch.cat(values).to(x.dtype)

    def tensors(self) -> Tensors:
        return dict(vars(self))


@dataclass(frozen=True)
class Spline(Surrogate):
    """Penalises curvature, with the penalty chosen by generalised cross-validation.

    `knots` is the most knots to use: by default 80 in one dimension and 200 in two.
    """

    knots: int | None = None

    def __post_init__(self) -> None:
        if self.knots is not None:
            store(self, knots=whole("Spline knots", self.knots, least=4))

    def _most_knots(self, dim: int) -> int:
        return self.knots or (80 if dim == 1 else 200)

    def check(self, dim: int, sites: int) -> None:
        if dim > 2:
            raise ValueError(
                f"the spline surrogate serves one or two dimensions, and this problem has {dim}. "
                "Use surrogate='mlp'"
            )
        size = 48 * sites * min(sites, self._most_knots(dim))
        require_memory(f"a spline fit to {sites:,} sites", size, "Use fewer sites or knots")

    def restore(self, tensors: Tensors) -> Fitted:
        return CubicPieces(**tensors) if "knots" in tensors else Radial(**tensors)

    def fit(self, sample: Sample, previous: Fitted | None) -> Fitted:
        x_mean, x_scale = location_and_scale(sample.x)
        u, y = ((sample.x - x_mean) / x_scale).double(), sample.y.double()
        distinct = (u * 1e4).round().unique(dim=0) / 1e4
        centres = thin(distinct, self._most_knots(u.shape[1]))
        weights = _smooth(_basis(u, centres), _basis(centres, centres), y - y.mean())
        weights[-1] += y.mean()
        radial = Radial(x_mean, x_scale, centres, weights)
        return _as_pieces(radial) if u.shape[1] == 1 and len(centres) > 1 else radial


def _basis(u: Tensor, centres: Tensor) -> Tensor:
    square = sum((u[:, i, None] - centres[:, i]).square() for i in range(u.shape[1]))
    square = torch.as_tensor(square, device=u.device).clamp(min=1e-200)
    kernel = square**1.5 if u.shape[1] == 1 else square * square.log()
    return torch.cat([kernel, u, torch.ones_like(u[:, :1])], 1)


def _smooth(basis: Tensor, at_centres: Tensor, y: Tensor) -> Tensor:
    """Penalised least squares, as a ridge regression whose every penalty shares one SVD."""
    count = len(at_centres)
    kernel, plane = basis[:, :count], basis[:, count:]
    # The kernel weights must be orthogonal to planes; on those the penalty is positive.
    free = torch.linalg.svd(at_centres[:, count:]).U[:, plane.shape[1] :]
    values, vectors = torch.linalg.eigh(free.T @ at_centres[:, :count] @ free)
    whiten = free @ (vectors * values.clamp(min=1e-14).rsqrt())
    project = torch.linalg.pinv(plane, rtol=1e-10)
    design = kernel @ whiten
    left, singular, right = torch.linalg.svd(design - plane @ (project @ design), False)
    rest = y - plane @ (project @ y)
    scores = rest @ left
    penalties = torch.logspace(-10, 5, 76, device=y.device, dtype=y.dtype)
    kept = singular.square() / (singular.square() + penalties[:, None])
    error = (rest - (kept * scores) @ left.T).square().sum(1)
    freedom = len(y) - plane.shape[1] - kept.sum(1)
    # Near interpolation the score is zero over zero, and says nothing.
    score = (error / freedom.square()).masked_fill(freedom < len(y) / 5, torch.inf)
    penalty = penalties[score.argmin()]
    bends = whiten @ ((scores * singular / (singular.square() + penalty)) @ right)
    return torch.cat([bends, project @ (y - kernel @ bends)])


def _as_pieces(radial: Radial) -> CubicPieces:
    """The same natural spline in a form that is far cheaper to evaluate."""
    from scipy.interpolate import CubicSpline

    knots = radial.centres[:, 0] * radial.x_scale + radial.x_mean
    values = _basis(radial.centres, radial.centres) @ radial.weights
    spline = CubicSpline(knots.tolist(), values.tolist(), bc_type="natural")
    inner = torch.cat([knots[:-1, None], knots.new_tensor(spline.c.T).flip(1)], 1)
    first, last = (
        knots.new_tensor([[end, float(spline(end)), float(spline(end, 1)), 0, 0]])
        for end in spline.x[[0, -1]]
    )
    return CubicPieces(knots.to(radial.x_mean), torch.cat([first, inner, last]).to(radial.x_mean))
