"""From the impulses that a user describes to the moves that the solver works with."""

from typing import Any

import numpy as np
from torch import Tensor

from .effects import EffectMove
from .impulses import LinearImpulse, ResetImpulse, coords_of, per_item
from .moves import GeneralMove, LinearMove, Move, ResetMove
from .names import Names


def bind(impulse: Any, index: int, x0: Tensor, dt: float, names: Names) -> list[Move]:
    """A two-sided impulse on one coordinate becomes two moves, each with a smooth best size."""
    if isinstance(impulse, LinearImpulse):
        return [LinearMove(impulse, index, x0, dt, names)]
    if isinstance(impulse, ResetImpulse):
        return [ResetMove(impulse, index, x0, dt, names)]
    signs = []
    if len(coords_of(impulse, len(x0))) == 1:
        lower, upper = per_item(impulse).values()
        sides = ((1, upper), (-1, lower))
        signs = [sign for sign, limit in sides if callable(limit) or sign * np.sum(limit) > 0]
    kind = GeneralMove if impulse.effect is None else EffectMove
    return [kind(impulse, index, x0, dt, names, sign) for sign in signs or [0]]
