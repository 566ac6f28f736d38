"""A round's updates of the two networks, on batches that mix all the steps."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._runtime.tensors import pick
from ..._surrogates.soap import Soap
from ..._surrogates.timed import TimedNetwork
from .settings import Tuning
from .z_labels import SHARPNESS

_OUTLYING = 30  # mean squared misses. Less would understate a rare shortage

Tables = tuple[Tensor, ...]


@dataclass
class Learner:
    """Its tables are in the network's own units, and the first has its inputs."""

    network: TimedNetwork
    tuning: Tuning

    def __post_init__(self) -> None:
        self.optimiser = Soap(self.network.matrices)

    def fit_values(self, tables: Tables, rate: Tensor, rng: torch.Generator) -> Tensor:
        """To values and their gradients. Misses far above the usual count by their size alone.
        Gives the last batch's mean square."""
        for inputs, value, slope, say in self._batches(self.tuning.q_updates, rng, tables):
            with torch.enable_grad():
                fitted = self.network.standardised(inputs.requires_grad_(), learning=True)[:, 0]
                (gradient,) = torch.autograd.grad(fitted.sum(), inputs, create_graph=True)
                squares = (gradient[:, : slope.shape[1]] - slope).square().sum(1)
                squares = (squares + (fitted - value).square()) * say.square()
                outlying = _OUTLYING * squares.detach().mean() + 1e-20
                self._descend(_OUTLYING * (squares / outlying + 1).sqrt().mean(), rate)
        return squares.detach().mean()

    def fit_moves(
        self, sets: list[Tables], gates: Tensor, rate: Tensor, rng: torch.Generator
    ) -> Tensor:
        """To weighted aims: by least squares for sizes, and by cross-entropy for `gates`. Each
        batch has as many rows from each of the `sets`. Gives the last one's mean square slope."""
        batches = (self._batches(self.tuning.z_updates, rng, tables) for tables in sets)
        for parts in zip(*batches, strict=True):
            inputs, aim, weight = map(torch.cat, zip(*parts, strict=True))
            with torch.enable_grad():
                outputs = self.network.standardised(inputs, learning=True)
                now = outputs.detach()
                slope = torch.where(
                    gates, SHARPNESS * ((SHARPNESS * now).sigmoid() - aim), 2 * (now - aim)
                )
                self._descend((outputs * (slope * weight)).sum(), rate)
        return (slope.square() * weight).sum() / weight.sum()

    def _batches(self, count: int, rng: torch.Generator, tables: Tables) -> Iterator[Tables]:
        every = torch.arange(len(tables[0]), device=tables[0].device)
        rows = pick(every, count * self.tuning.batch, rng)
        return zip(*(table.float()[rows].chunk(count) for table in tables), strict=True)

    def _descend(self, loss: Tensor, rate: Tensor) -> None:
        self.optimiser.step(torch.autograd.grad(loss, self.network.matrices), rate)

    def tensors(self) -> dict[str, Tensor]:
        """All that changes as it learns."""
        states = self.optimiser.states
        moments = {f"{i}.{name}": t for i, state in enumerate(states) for name, t in state.items()}
        return self.network.state_dict() | moments | {"steps": self.optimiser.steps}
