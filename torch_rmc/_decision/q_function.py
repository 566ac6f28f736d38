"""Q-hat at one step: the known running reward, plus the fitted expectation of what follows."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._model.autograd import gradient_of
from .._model.model import Model, chunk_rows
from .._model.rows import Rows, in_chunks, may_branch
from .._surrogates.base import Fitted
from .._surrogates.network import Perceptron
from .._surrogates.tabular import Nearby
from .inputs import Encoding
from .levels import Levels
from .memo import Memo
from .region import Region
from .remembered import Remembered


@dataclass(frozen=True)
class QFunction:
    """With levels, `fitted` gives the first level's value and the steps from each to the next."""

    model: Model
    k: int
    fitted: Fitted
    region: Region
    encoding: Encoding
    remembered: Remembered | None = None

    def __call__(self, y: Tensor) -> Tensor:
        if self.remembered and may_branch() and not y.requires_grad and len(y):
            return self._memo(lambda new: [self.anew(new)], y)[0]
        return self.anew(y)

    @cached_property
    def _memo(self) -> Memo:
        assert self.remembered is not None
        return Memo(self.remembered.keys, self.model.steps)

    def anew(self, y: Tensor) -> Tensor:
        # Torch's threads share an operation only above 2^15 numbers, which one column would miss.
        narrow = y.shape[1] == 1 and y.is_cpu and isinstance(self.fitted, Perceptron)
        rows = chunk_rows(self.model) * (4 if narrow else 1)
        if len(parts := in_chunks(y, rows)) > 1:
            return torch.cat(list(map(self.anew, parts)))
        return self.model.running(self.k, y) + self.continuation(y)

    def quickly(self, y: Tensor) -> Tensor:
        """For all the moves of an exported rule, which cannot skip work. It makes no guess for what
        a table lacks, and no blend between a lattice's values."""
        if self.remembered is None:
            return self(y)
        others = (
            (lambda y: torch.full_like(y[:, 0], -torch.inf)) if self.tabular else self._marked_down
        )
        return self.model.running(self.k, y) + self.remembered(self.encoding.fenced(y), others)

    def continuation(self, y: Tensor) -> Tensor:
        if self.remembered is None:
            return self._fit(y)
        return self.remembered(self.encoding.fenced(y), self._penalised)

    @property
    def tabular(self) -> bool:
        """Whether it knows nothing but what it remembers."""
        return isinstance(self.fitted, Nearby)

    def _penalised(self, y: Tensor) -> Tensor:
        """Between a lattice's values the fit is moved to meet those on both sides, so that words
        and figures that scan them agree with the actions on them."""
        assert self.remembered is not None
        keys, values = self.remembered.keys, self._marked_down(y)
        near = keys.rounded(y)
        if not (rows := Rows(((near - y).abs() > keys.cell / 2).any(1))):
            return values
        near, off = rows.of(near), rows.of((y.detach() - near) / keys.gaps)
        share = off.abs().amax(1)
        other = near + off.sign() * keys.gaps * (off.abs() == share[:, None])
        first, second = (
            self.remembered(end, self._marked_down) - self._marked_down(end)
            for end in (near, other)
        )
        return rows.into(
            values, rows.of(values) + first.lerp(second, share * self.remembered.holds(other))
        )

    def _marked_down(self, y: Tensor) -> Tensor:
        assert self.remembered is not None
        (usual, far), (low, high) = self.remembered.pessimism, self.region.corners
        beyond = (y - y.clamp(low, high)).abs() / (high - low).where(high > low, torch.inf)
        return self._fit(y) - usual - far * beyond.sum(1)

    def _fit(self, y: Tensor) -> Tensor:
        if self.encoding.levels is None:
            values = self.fitted(self.encoding.inputs(self.k, y))
            return values if values.ndim == 1 else values[:, 0]
        return self._by_level(y, self.encoding.levels)[0]

    def with_table(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """Q-hat, and what it would be with the continuation of each level, if there are any."""
        if self.encoding.levels is None:
            return self(y), None
        running = self.model.running(self.k, y)
        continuation, table = self._by_level(y, self.encoding.levels)
        return running + continuation, running[:, None] + table

    def _by_level(self, y: Tensor, levels: Levels) -> tuple[Tensor, Tensor]:
        """The continuation at each state's own level, and at every level."""
        assert isinstance(self.fitted, Perceptron)
        table = self.fitted.outputs(self.encoding.inputs(self.k, y)).cumsum(1)
        return levels.read(table, levels.part(y)[:, None])[:, 0], table

    def excess(self, y: Tensor) -> Tensor:
        """`(n, d)`: how far each coordinate lies from the training data, in the region's widths."""
        excess = self.region.excess(y)
        if self.remembered:
            return excess.masked_fill(self.remembered.holds(y)[:, None], 0)
        if self.encoding.levels is None:
            return excess
        return excess.masked_fill(self.encoding.levels.missed(y), torch.inf)

    def outside(self, y: Tensor) -> Tensor:
        return (self.excess(y) > 1e-6).any(1)

    def gradient(self, y: Tensor) -> Tensor:
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            return gradient_of(self(y), y)
