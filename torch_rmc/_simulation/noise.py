"""Standard normal noise that is spread more evenly than independent draws."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from .._runtime.tensors import CPU, normal, uniform

_BITS = SobolEngine.MAXBIT
_WIDENING = {1: 1.5, 2: 1.3, 3: 1.15}
_LARGEST = 5.2  # beyond it lies less than a millionth of the mass


class NoiseSpace(NamedTuple):
    """The model's noise. If only the orthonormal directions `basis` matter, stratified points are
    spent on those, and the rest is drawn plainly."""

    dim: int
    basis: Tensor | None = None

    @property
    def rank(self) -> int:
        return self.dim if self.basis is None else len(self.basis)

    def complete(self, leading: Tensor, generator: torch.Generator) -> Tensor:
        """Noise in all `dim` coordinates, from noise in `rank` directions on the last axis."""
        if self.basis is None:
            return leading
        # Normals are drawn much faster in float32.
        rest = normal(leading.float(), generator, *leading.shape[:-1], self.dim).to(leading)
        return rest + (leading - rest @ self.basis.T) @ self.basis


@lru_cache(maxsize=8)
def _sobol_integers(count: int, dim: int, device: torch.device) -> Tensor:
    with CPU:  # the engine works there alone; its table moves to the device once
        points = SobolEngine(dim).draw(count, dtype=torch.float64)
    return (points * 2**_BITS).to(device, torch.int32)


def sobol_points(count: int, dim: int, like: Tensor) -> Tensor:
    """The first points of the sequence, centred in their cells."""
    return _sobol_integers(count, dim, like.device).to(like.dtype) / 2**_BITS + 0.5 / count


def even_noise(
    like: Tensor, generator: torch.Generator, groups: int, rows: int, dim: int
) -> Tensor:
    """`(groups, rows, dim)` Sobol points with a random digital shift for each group.

    Each row is exactly standard normal, neighbouring rows are stratified, and the groups are
    independent of one another.
    """
    if dim == 0:
        return like.new_zeros(groups, rows, 0)
    table = _sobol_integers(1 << (rows - 1).bit_length(), dim, like.device)[:rows]
    shift = torch.randint(
        2**_BITS, (groups, 1, dim), generator=generator, device=like.device, dtype=torch.int32
    )
    centred = (table ^ shift).sub_(2 ** (_BITS - 1)).to(like.dtype).add_(0.5) / 2 ** (_BITS - 1)
    inside = 1 - torch.finfo(like.dtype).eps
    return centred.clamp_(-inside, inside).erfinv_().mul_(math.sqrt(2))


def _latin_noise(
    like: Tensor, generator: torch.Generator, sites: int, count: int, dim: int
) -> Tensor:
    """A Latin hypercube for each site. Its place within the cells goes round by an irrational step
    from site to site, which stays even when some sites are held out."""
    cells = uniform(like, generator, sites, count, dim).argsort(1)
    ratio = 2.0
    for _ in range(64):  # Roberts's golden ratio for this dimension, whose powers keep out of step
        ratio = (1 + ratio) ** (1 / (dim + 1))
    counts = torch.arange(max(sites, dim + 1), device=like.device, dtype=torch.float64)
    turns = counts[:sites, None, None] * ratio ** -counts[1 : dim + 1]
    within = (turns.frac().to(like) + uniform(like, generator, dim)).frac()
    least = torch.finfo(like.dtype).eps
    return torch.special.ndtri(((cells + within) / count).clamp(least, 1 - least))


def replicated_noise(
    like: Tensor, generator: torch.Generator, sites: int, replicates: int, dim: int, even: bool
) -> tuple[Tensor, Tensor]:
    """Noise `(sites, replicates, dim)` and importance weights of mean one.

    Even noise is stratified within each site, and antithetic in more than one dimension. In few
    dimensions it is also drawn too wide and weighted back, so that the tails are well sampled.
    """
    if not even:
        return normal(like, generator, sites, replicates, dim), like.new_ones(sites, replicates)
    paired = dim > 1 and replicates % 2 == 0
    drawn = replicates // 2 if paired else replicates
    if drawn.bit_count() == 1:
        noise = even_noise(like, generator, 1, sites * drawn, dim).view(sites, drawn, dim)
    else:  # a part of a block of Sobol points would leave the same strata empty at every site
        noise = _latin_noise(like, generator, sites, drawn, dim)
    if paired:
        noise = torch.cat([noise, -noise], 1)
    return widened(noise)


def widened(noise: Tensor) -> tuple[Tensor, Tensor]:
    """Replicates `(n, count, dim)` that reach further into the tails, if their dimensions are few,
    and the weights that take them back to the true law."""
    _, count, dim = noise.shape
    if dim not in _WIDENING or count < 4 * dim * dim - 1:
        return noise, noise.new_ones(noise.shape[:2])
    widening = _WIDENING[dim]
    weights = widening**dim * ((1 - widening**2) / 2 * noise.square().sum(2)).exp()
    return (noise * widening).clamp(-_LARGEST, _LARGEST), weights


def branch_noise(
    space: NoiseSpace, like: Tensor, generator: torch.Generator, groups: int, paths: int, count: int
) -> Tensor:
    """`(groups, paths, count, dim)`, stratified within each path and across a group's paths."""
    if not space.dim:
        return like.new_zeros(groups, paths, 1, 0)
    half = even_noise(like, generator, groups, paths * count // 2, space.rank)
    half = space.complete(half, generator).view(groups, paths, count // 2, space.dim)
    return torch.cat([half, -half], 2)
