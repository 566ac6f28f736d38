"""What a move comes to once all that is on its way has arrived."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._model.model import Model

_LONGEST_LAG = 64


def echoes_of(model: Model, k: int, shifts: Tensor, steps: int | None = None) -> list[Tensor]:
    """What shifts of `x0` come to after each step: for so many, or until they reach no further."""
    y = model.x0 + torch.cat([0 * shifts[:1], shifts])
    echoes, calm = [shifts], y.new_zeros(len(y), model.noise_dim)
    while len(echoes) <= (_LONGEST_LAG if steps is None else steps):
        following = model.step(k, y, calm)
        echo = following[1:] - following[:1]
        if steps is None and (not echo.any() or torch.equal(echo != 0, echoes[-1] != 0)):
            break
        y = model.x0 + torch.cat([0 * shifts[:1], echo])
        echoes.append(echo)
    return echoes


class Arrival(NamedTuple):
    """After `lag` steps, moves show in the coordinates that they `feed`. The `inverse`, `(d, d)`,
    leads from a change that is wanted there to the shift that brings it about."""

    model: Model
    lag: int
    feed: Tensor
    inverse: Tensor

    @staticmethod
    def of(model: Model) -> "Arrival":
        raised = model.pushed[1].to(model.x0)
        shifts = (model.grain.clamp(min=1) * (2 * raised - 1)).diag()[model.controlled]
        echoes = echoes_of(model, 0, shifts)
        last = echoes[-1].nan_to_num(0, 0, 0)
        inverse = torch.linalg.pinv(last.cpu()).to(last) @ shifts
        return Arrival(model, len(echoes) - 1, (last != 0).any(0), inverse)

    def awaited(self, k: int, x: Tensor) -> Tensor:
        """The state by then, on the calm path and with no further move."""
        for _ in range(self.lag):
            x = self.model.step(k, x, x.new_zeros(len(x), self.model.noise_dim))
        return x
