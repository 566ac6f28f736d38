"""A logarithmic scale for the coordinates that spread over orders of magnitude."""

from collections.abc import Callable
from copy import copy

import torch
from torch import Tensor

from .._runtime.tensors import thin

OUTLYING = 100  # times the usual size
VAST = 10_000  # likewise: only a log scale can hold both


class Warp:
    """`sign(x)·log(1 + |x|/knee)` in each coordinate, or `x` itself where the knee is zero."""

    def __init__(self, knee: Tensor, flags: list[bool] | None = None) -> None:
        """`flags` say which knees are above zero. Giving them spares a read from the device."""
        self.knee = knee
        self.logged = knee > 0
        self.flags = self.logged.tolist() if flags is None else flags
        self.bends, self._all = any(self.flags), all(self.flags)
        self._scale = torch.where(self.logged, knee, 1)

    @staticmethod
    def straight(like: Tensor) -> "Warp":
        return Warp(torch.zeros_like(like), [False] * len(like))

    @staticmethod
    def suited_to(x: Tensor, positive: Tensor | None = None) -> "Warp":
        """The scale on which `x` is least skewed. `positive` coordinates always get a log."""
        least, x = x.amin(0), thin(x, 4096)
        ordered = x.sort(0).values
        low, middle = ordered[len(x) // 100], ordered[len(x) // 2]
        knees = torch.stack([low / 100 * (least > 0), middle / 4 * (least >= 0), low * 0])
        skews = torch.stack([skew(Warp(knee)(x)) for knee in knees])
        # A true log wins ties: products of such coordinates become sums.
        skews += x.new_tensor([-0.1, 0.3, 0])[:, None]
        knee = knees.gather(0, skews.argmin(0, keepdim=True))[0]
        # Where a few values are huge, as after a rare jump, the others would be left with no room.
        sizes = x.abs().sort(0).values
        usual = sizes[len(x) * 3 // 4]
        knee = knee.where((knee > 0) | (sizes[-1] < OUTLYING * usual), 2 * usual)
        if positive is not None:
            knee = torch.where(positive, torch.where(least > 0, knees[0], middle / 4), knee)
        return Warp(knee.clamp(min=0))

    def __call__(self, x: Tensor) -> Tensor:
        if not self.bends:
            return x
        bent = _odd(torch.log1p, x / self._scale)
        return bent if self._all else torch.where(self.logged, bent, x)

    def inverse(self, u: Tensor) -> Tensor:
        if not self.bends:
            return u
        grown = _odd(lambda size: size.clamp(max=60).expm1(), u) * self._scale
        return grown if self._all else torch.where(self.logged, grown, u)

    def slope(self, x: Tensor) -> Tensor:
        return torch.where(self.logged, 1 / (x.abs() + self._scale), 1)

    def select(self, index: Tensor) -> "Warp":
        """The warp of some coordinates, made without a read from the device. Its `flags` are
        still those of all."""
        part = copy(self)
        part.knee = self.knee[index]
        part.logged = self.logged[index]
        part._scale = self._scale[index]
        return part


def _odd(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """`sign(x)·function(|x|)`."""
    if not x.requires_grad:
        return function(x.abs()).copysign_(x)
    sign = torch.ones_like(x).copysign(x.detach())  # abs would lose the gradient at zero
    return sign * function(sign * x)


def skew(u: Tensor) -> Tensor:
    """The size of each column's skewness."""
    centred = (u - u.mean(0)) / u.std(0, correction=0)
    return centred.pow(3).mean(0).abs().nan_to_num(0)
