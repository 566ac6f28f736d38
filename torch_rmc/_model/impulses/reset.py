"""A move to a fixed target."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..arguments import PerCoordinate, function, per_coordinate, store
from ..calls import call, finite, shaped
from ..names import Names
from .base import Corners, Impulse, Move, checked_coords


@dataclass(frozen=True)
class ResetImpulse(Impulse):
    """Sets `coords` to `target`, for `reward(t, x)` of the state before."""

    target: PerCoordinate
    reward: Callable[[float, Tensor], Tensor | float]
    coords: Sequence[int | str] | None = None

    def __post_init__(self) -> None:
        function("ResetImpulse reward", self.reward, "(t, x)")
        store(
            self,
            target=per_coordinate("ResetImpulse target", self.target),
            coords=checked_coords("ResetImpulse coords", self.coords),
        )

    def _per_item(self) -> dict[str, Any]:
        return {"target": self.target}

    def _bind(self, index: int, x0: Tensor, dt: float, names: Names) -> list[Move]:
        return [ResetMove(self, index, x0, dt, names)]


class ResetMove(Move):
    resets = True

    def __init__(
        self, impulse: ResetImpulse, index: int, x0: Tensor, dt: float, names: Names
    ) -> None:
        super().__init__(impulse, index, x0, dt, names)
        self.target, self.function = self.parameters[0], impulse.reward

    def _limits(self, k: int, x: Tensor) -> Corners:
        z = self.target - self.start(x)
        return z, z

    def reward(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        name = f"{self.name} reward"
        return finite(
            name,
            shaped(name, call(name, self.function, k * self.dt, x), x, len(x)),
            self.names,
            k,
            x,
        )
