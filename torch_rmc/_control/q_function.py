"""Q-hat at one step: the known running reward, plus the fitted expectation of what follows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._memory import rows_on_gpu
from .._model.model import Model
from .._model.rows import recorder
from .._surrogates.base import Fitted
from .._surrogates.network import Perceptron
from .levels import Levels
from .region import Region
from .view import View


@dataclass(frozen=True)
class QFunction:
    """With levels, `fitted` gives the first level's value and the steps from each to the next."""

    model: Model
    k: int
    fitted: Fitted
    region: Region
    view: View

    def __call__(self, y: Tensor) -> Tensor:
        # Torch's threads share an operation only above 2^15 numbers, which one column would miss.
        narrow = y.shape[1] == 1 and y.is_cpu and isinstance(self.fitted, Perceptron)
        rows = chunk_rows(self.model) * (4 if narrow else 1)
        if len(y) > rows:
            return torch.cat([self(part) for part in y.split(rows)])
        return self.model.running(self.k, y) + self.continuation(y)

    def continuation(self, y: Tensor) -> Tensor:
        if self.view.levels is None:
            values = self.fitted(self.view.inputs(self.k, y))
            return values if values.ndim == 1 else values[:, 0]
        return self._by_level(y, self.view.levels)[0]

    def with_table(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """Q-hat, and what it would be with the continuation of each level, if there are any."""
        if self.view.levels is None:
            return self(y), None
        running, (own, table) = self.model.running(self.k, y), self._by_level(y, self.view.levels)
        return running + own, running[:, None] + table

    def _by_level(self, y: Tensor, levels: Levels) -> tuple[Tensor, Tensor]:
        """The continuation at each state's own level, and at every level."""
        assert isinstance(self.fitted, Perceptron)
        table = self.fitted.outputs(self.view.inputs(self.k, y)).cumsum(1)
        return levels.read(table, levels.part(y)[:, None])[:, 0], table

    def excess(self, y: Tensor) -> Tensor:
        """`(n, d)`: how far each coordinate lies from the training data, in the region's widths."""
        excess = self.region.excess(y)
        if self.view.levels is None:
            return excess
        return excess.masked_fill(self.view.levels.missed(y), torch.inf)

    def outside(self, y: Tensor) -> Tensor:
        return (self.excess(y) > 1e-6).any(1)

    def gradient(self, y: Tensor) -> Tensor:
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            return gradient_of(self(y), y)


def gradient_of(values: Tensor, inputs: Tensor, again: bool = False) -> Tensor:
    """Each row's gradient, by autograd. Zero where the values do not depend on the inputs.

    `again` keeps the graph for another call.
    """
    if not values.requires_grad:
        return torch.zeros_like(inputs)
    return torch.autograd.grad(values.sum(), inputs, retain_graph=again, materialize_grads=True)[0]


def chunk_rows(model: Model) -> int:
    """Rows to work on at once: what stays in a CPU's cache, or enough to fill a GPU."""
    if recorder():
        return 2**40
    if model.device.type == "cuda":
        return rows_on_gpu(model.device, model.dim)
    return 2**14 if model.dim <= 3 else 2**12
