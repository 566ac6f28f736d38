"""An impulse that also changes coordinates other than its own, as a transfer does."""

import torch
from torch import Tensor

from .._errors import ModelError
from .bounds import Box
from .calls import call, finite, shaped
from .impulses import GeneralImpulse
from .moves import Corners, GeneralMove, crossed_where

_HALVINGS = 30
_RUNGS = 41  # sizes to try where a move is forced, each twice the last


class EffectMove(GeneralMove):
    """No limit on `z` can say where the other coordinates meet their bounds. So a move that goes
    too far is drawn back along the line to an anchor: the smallest move that keeps them."""

    spills = True

    def __init__(
        self, impulse: GeneralImpulse, index: int, x0: Tensor, dt: float, sign: int
    ) -> None:
        super().__init__(impulse, index, x0, dt, sign)
        assert impulse.effect is not None
        self.effect = impulse.effect

    def widen(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        """The user's function is asked about real moves alone, so waiting pays no fee."""
        own = super().widen(k, x, z)
        rows = (z != 0).any(-1).nonzero(as_tuple=True)
        if not len(rows[0]):
            return own
        return own.index_put(rows, self._effect(k, x[rows], z[rows]) * self.others, accumulate=True)

    def apply(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        return x + self.widen(k, x, z)

    def _effect(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        name = f"{self.name} effect"
        result = shaped(name, call(name, self.effect, k * self.dt, x, z), x, *x.shape)
        return finite(name, result, k, x, z)

    def require_apart(self, k: int, x: Tensor, z: Tensor) -> None:
        own = self.part(self._effect(k, x, z))
        if not ((own == 0) | torch.isclose(own, z)).all():
            raise ModelError(
                f"{self.name} effect changes the impulse's own coords {self.coords}, which move by "
                "z alone. Expected zeros in those columns"
            )

    def limits_in(self, box: Box | None, k: int, x: Tensor) -> Corners:
        lower, upper = super().limits_in(box, k, x)
        if box is None:
            return lower, upper
        return crossed_where(~self._anchor(box, k, x.detach(), lower, upper)[1], lower, upper)

    def kept_in(
        self, box: Box | None, k: int, x: Tensor, z: Tensor, region: Corners | None = None
    ) -> Tensor:
        if box is None and region is None:
            return z

        def strays(x: Tensor, z: Tensor, start: Tensor) -> Tensor:
            y = self.apply(k, x, z)
            found = box.broken(k, y) if box else torch.zeros_like(y, dtype=torch.bool)
            if region is not None:
                beyond = (y < region[0].minimum(start)) | (y > region[1].maximum(start))
                found |= beyond & self.others
            return found.any(-1)

        rows = strays(x, z, x).nonzero(as_tuple=True)
        if not len(rows[0]):
            return z
        x, far = x[rows].detach(), z[rows].detach()
        lower, upper = super().limits_in(box, k, x)
        near = self._anchor(box, k, x, lower, upper)[0]
        start = self.apply(k, x, near)
        near = torch.where(strays(x, far, start)[:, None], near, far)
        for _ in range(_HALVINGS):
            middle = (near + far) / 2
            out = strays(x, self.sizes.round(middle), start)[:, None]
            near, far = torch.where(out, near, middle), torch.where(out, middle, far)
        return z.index_put(rows, self.sizes.round(near))

    def _anchor(
        self, box: Box | None, k: int, x: Tensor, lower: Tensor, upper: Tensor
    ) -> tuple[Tensor, Tensor]:
        """For each state a move that keeps the bounds, and whether there is one."""
        offered = (lower <= upper).all(1)
        anchor = self.allowed(torch.zeros_like(lower), lower, upper) * offered[:, None]
        if box is None:
            return anchor, offered
        rows = (box.outside(k, self.apply(k, x, anchor)) & offered).nonzero()[:, 0]
        if len(rows):
            x = x[rows]
            tries = self._ladder(box, k, x, lower[rows, None], upper[rows, None])
            good = ~box.outside(k, self.apply(k, x[:, None].expand(*tries.shape[:2], -1), tries))
            offered[rows], first = good.max(1)
            anchor[rows] = tries[torch.arange(len(rows), device=x.device), first]
        return anchor, offered

    def _ladder(self, box: Box, k: int, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """Ever larger moves, of all coordinates and of each alone, either way."""
        scale = torch.cat([x, box.inside(k, x)], 1).abs().amax(1).clamp(min=1e-6)
        rungs = torch.logspace(-30, 10, _RUNGS, 2, device=x.device).to(x)
        ways = torch.eye(self.size, device=x.device, dtype=x.dtype)
        ways = torch.cat([ways, ways.sum(0, keepdim=True)][: min(self.size, 2)])
        ways = self.sign * ways if self.sign else torch.cat([ways, -ways])
        tries = scale[:, None, None] * (rungs[:, None, None] * ways).flatten(0, 1)
        return self.allowed(tries, lower, upper)
