"""Coordinates that are chosen anew at every decision, for nothing, beside any impulse."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._runtime.errors import ModelError
from ..arguments import store
from ..bounds import Box, room
from ..names import Names
from ..sizes import side_by_side
from .base import Corners, Impulse, Move, checked_coords
from .general import Limit, checked_limits, given_limit, limits_of


@dataclass(frozen=True)
class Control(Impulse):
    """Listed among a problem's impulses. The rewards and the dynamics read `coords` from the state.

    The limits are on their values: numbers, `None`, or functions of `(t, x)`, where `x` is the
    state after the impulse. Setting a control is not acting.
    """

    coords: Sequence[int | str]
    lower: Limit = None
    upper: Limit = None

    def __post_init__(self) -> None:
        if self.coords is None:
            raise TypeError("Control needs coords: the coordinates that hold its values")
        store(self, coords=checked_coords("Control coords", self.coords))
        checked_limits("Control", self)

    def _per_item(self) -> dict[str, Any]:
        return limits_of(self)

    def _bind(self, index: int, x0: Tensor, dt: float, names: Names) -> list[Move]:
        return [_OneControl(self, index, x0, dt, names)]


@dataclass(frozen=True)
class _Several(Impulse):
    coords: Sequence[int]

    def _per_item(self) -> dict[str, Any]:
        return {}


class _OneControl(Move):
    def values(self, k: int, x: Tensor) -> Corners:
        """The limits on its values."""
        lower, upper = self.parameters
        return given_limit(self, "lower", lower, k, x), given_limit(self, "upper", upper, k, x)

    def _limits(self, k: int, x: Tensor) -> Corners:
        return room(self.part(x), *self.values(k, x))

    def reward(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        return z.new_zeros(len(z))


class ControlMove(_OneControl):
    """Sets all the controls, and does nothing else."""

    linear = True

    def __init__(self, controls: list[Any], x0: Tensor, dt: float, names: Names) -> None:
        coords = [i for control in controls for i in control.coords]
        super().__init__(_Several(coords), controls[0].source, x0, dt, names)
        self.name, self.controls = " and ".join(control.name for control in controls), controls
        self.varies = any(callable(limit) for each in controls for limit in each.parameters)
        self.fixed = x0.new_tensor([[-math.inf], [math.inf]]).repeat(1, len(x0))
        for control in controls:
            for side, limit in enumerate(control.parameters):
                if not callable(limit):
                    self.fixed[side, control.index] = limit

    @property
    def selective(self) -> bool:
        return False

    def values(self, k: int, x: Tensor) -> Corners:
        """Limits that cross in a state that no path meets leave the upper one."""
        ends = zip(*(control.values(k, x) for control in self.controls), strict=True)
        low, high = (torch.cat(side, 1) for side in ends)
        return low.minimum(high), high

    def require_sense(self, k: int, x: Tensor) -> None:
        for control in self.controls if self.varies else ():
            low, high = control.values(k, x)
            for row, j in (low > high + 1e-9 * high.abs()).nonzero()[:1].tolist():
                raise ModelError(
                    f"the limits of {control.name} are crossed at step {k} in state "
                    f"{self.names.state(x[row])}: lower {float(low[row, j]):.6g} is above upper "
                    f"{float(high[row, j]):.6g}"
                )


class ControlledMove(Move):
    """An impulse, and then the controls. Their columns come last."""

    def __init__(self, impulse: Move, control: ControlMove, x0: Tensor) -> None:
        coords = impulse.coords + control.coords
        super().__init__(_Several(coords), impulse.source, x0, impulse.dt, impulse.names)
        self.impulse, self.control, self.name = impulse, control, impulse.name
        self.widths = [impulse.size, control.size]
        self.sizes = side_by_side([impulse.sizes.unit, None], self.widths, x0)
        self.spills = impulse.spills or impulse.ruled or control.varies
        self.overlaps, self.labels = impulse.overlaps, impulse.labels
        self.bundles = [pad(columns, (0, control.size)) for columns in impulse.bundles]
        self.linear, self.conditional, self.shares = impulse.linear, True, impulse.shares

    @property
    def integer(self) -> bool:
        return False

    @property
    def selective(self) -> bool:
        return self.impulse.selective and (self.impulse.size > 1 or not self.impulse.linear)

    @property
    def signs(self) -> list[int]:
        return self.impulse.signs + self.control.signs

    @property
    def resetting(self) -> list[bool]:
        return self.impulse.resetting + self.control.resetting

    @property
    def spilt(self) -> Tensor:
        return self.impulse.spilt & self.control.others

    def try_out(self, k: int, x: Tensor) -> None:
        self.impulse.try_out(k, x)

    def require_sense(self, k: int, x: Tensor) -> None:
        self.impulse.require_sense(k, x)

    def crossed(self, k: int, x: Tensor) -> Tensor:
        return self.impulse.crossed(k, x)

    def confine(self, box: Box) -> None:
        super().confine(box)
        self.impulse.box = _plain(box)

    def _limits(self, k: int, x: Tensor) -> Corners:
        return self.limits_in(None, k, x)

    def limits_in(self, box: Box | None, k: int, x: Tensor) -> Corners:
        """Those of the controls that turn on the impulse are left to `kept`."""
        ends = self.control.part(self.control.fixed if box is None else box.at(k))
        both = self.impulse.limits_in(_plain(box), k, x), room(self.control.part(x), *ends)
        return _beside(*both)

    def on_offer(self, k: int, x: Tensor) -> Tensor:
        return self.impulse.on_offer(k, x)

    def aims(self, k: int, x: Tensor, low: Tensor, high: Tensor) -> Corners:
        return _beside(*(move.aims(k, x, low, high) for move in (self.impulse, self.control)))

    def acts(self, z: Tensor) -> Tensor:
        return self.impulse.acts(z[..., : self.impulse.size])

    def kept_in(
        self, box: Box | None, k: int, x: Tensor, z: Tensor, region: Corners | None = None
    ) -> Tensor:
        if not self.spills:
            return z
        (size, setting), impulse = z.split(self.widths, -1), self.impulse
        if impulse.ruled:
            ends = impulse.limits_in(_plain(box), k, x.flatten(0, -2))
            size = impulse.allowed(size, *(end.view(size.shape) for end in ends))
        size = impulse.kept_in(_plain(box), k, x, size, region)
        y = x + impulse.widen(k, x, size) * self.control.others
        lower, upper = self.control.limits_in(None, k, y.flatten(0, -2))
        return torch.cat([size, setting.clamp(lower.view_as(setting), upper.view_as(setting))], -1)

    def sizes_for(self, k: int, x: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        moved = change * self.control.others
        size, allowed = self.impulse.sizes_for(k, x, moved)
        setting, within = self.control.sizes_for(k, x + moved, change - moved)
        return torch.cat([size, setting], 1), allowed & within

    def reward(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        """With no impulse it earns no more than the controls alone."""
        reward = self.impulse.reward(k, x, z[:, : self.impulse.size])
        return torch.where(self.acts(z), reward, reward.clamp(max=0))

    def apply(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        return x + self.widen(k, x, z) if self.impulse.spills else self.shift(x, z)

    def widen(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        size, setting = z.split(self.widths, -1)
        return self.control.shift(self.impulse.widen(k, x, size) * self.control.others, setting)


class ControlledBox(Box):
    """Bounds, and the controls' limits with them: a control outside those must be set anew."""

    def __init__(self, bounds: Box, control: ControlMove, x0: Tensor) -> None:
        low, high = bounds.table.unbind(1)
        table = torch.stack([low.maximum(control.fixed[0]), high.minimum(control.fixed[1])], 1)
        for _, i in (table[:, 0] > table[:, 1]).nonzero()[:1].tolist():
            raise ValueError(
                f"the bounds of {control.names.coordinate(i)} leave its Control no allowed value"
            )
        super().__init__(table, x0, bounds.stride)
        free = x0.new_tensor([[-math.inf], [math.inf]])
        self.control = control
        self.plain = Box(bounds.table.where(control.others, free), x0, bounds.stride)

    def ends(self, k: int, y: Tensor) -> Corners:
        low, high = super().ends(k, y)
        if not self.control.varies:
            return low, high
        rows, index = y.clamp(low, high).reshape(-1, y.shape[-1]), self.control.index
        limits = (limit.clamp(low[index], high[index]) for limit in self.control.values(k, rows))
        low, high = (
            end.expand_as(rows).index_copy(1, index, limit).view(y.shape)
            for end, limit in zip((low, high), limits, strict=True)
        )
        return low, high

    def broken(self, k: int, y: Tensor) -> Tensor:
        if not self.control.varies:
            return super().broken(k, y)
        low, high = self.ends(k, y)
        rounding = 64 * torch.finfo(y.dtype).eps * y.abs().amax(-1, keepdim=True)
        slack = self.slack + 2e-9 * self.stride + rounding * ~self.control.others
        return (y < low - slack) | (y > high + slack)


def with_controls(moves: list[Move], x0: Tensor, dt: float, names: Names) -> list[Move]:
    """Each impulse with the controls, and last the controls alone."""
    if not (controls := [move for move in moves if isinstance(move, _OneControl)]):
        return moves
    control = ControlMove(controls, x0, dt, names)
    impulses = (move for move in moves if move not in controls)
    return [*(ControlledMove(move, control, x0) for move in impulses), control]


def _plain(box: Box | None) -> Box | None:
    return box.plain if isinstance(box, ControlledBox) else box


def _beside(first: Corners, second: Corners) -> Corners:
    return torch.cat([first[0], second[0]], -1), torch.cat([first[1], second[1]], -1)
