"""Q-hat at one step: the known running reward, plus the fitted expectation of what follows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._model.model import Model
from .._surrogates.base import Fitted
from .region import Region


@dataclass(frozen=True)
class QFunction:
    model: Model
    k: int
    continuation: Fitted
    region: Region

    def __call__(self, y: Tensor) -> Tensor:
        rows = chunk_rows(self.model)
        if len(y) > rows:
            return torch.cat([self(part) for part in y.split(rows)])
        return self.model.running(self.k, y) + self.continuation(y)

    def gradient(self, y: Tensor) -> Tensor:
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            return gradient_of(self(y), y)


def gradient_of(values: Tensor, inputs: Tensor) -> Tensor:
    """Each row's gradient, by autograd. Zero where the values do not depend on the inputs."""
    if not values.requires_grad:
        return torch.zeros_like(inputs)
    return torch.autograd.grad(values.sum(), inputs, materialize_grads=True)[0]


def chunk_rows(model: Model) -> int:
    """Rows to work on at once: what stays in a CPU's cache, or enough to fill a GPU."""
    if model.device.type == "cuda":
        return 2**23 // model.dim
    return 2**14 if model.dim <= 3 else 2**12
