"""Q as a table over the states that can be reached."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._model.arguments import store, whole
from .._runtime.tensors import thin
from .base import Fitted, Sample, Surrogate, Tensors

_EXAMPLES = 256
_CAUTION = 0.25  # of the values' range, for each width from the nearest example


@dataclass
class Nearby(Fitted):
    """What a state outside the table is taken to be worth: a blend of the two nearest of some
    `sites`, less a `penalty` for each width of distance, so that no move aims at a guess."""

    sites: Tensor
    values: Tensor
    widths: Tensor
    penalty: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        apart = torch.cdist(x.detach() / self.widths, self.sites / self.widths, p=1)
        distances, nearest = apart.topk(min(2, len(self.sites)), largest=False)
        weights = (distances + 1e-12).reciprocal()
        blend = (weights * self.values[nearest]).sum(1) / weights.sum(1)
        return blend - self.penalty * distances[:, 0]

    def tensors(self) -> Tensors:
        return dict(vars(self))


@dataclass(frozen=True)
class Table(Surrogate):
    """The exact answer, for whole-number states and discrete noise in any dimension.

    `max_states` limits the states after a decision that the table may hold.
    """

    max_states: int = 2_000_000

    def __post_init__(self) -> None:
        store(self, max_states=whole("Table max_states", self.max_states))

    def fit(self, sample: Sample, previous: Fitted | None) -> Nearby:
        """The solver remembers the targets themselves, so this serves other states alone."""
        (low, high), (least, most) = sample.x.aminmax(dim=0), sample.y.aminmax()
        widths = (high - low).where(high > low, torch.inf)
        examples = thin(sample.x, _EXAMPLES), thin(sample.y, _EXAMPLES)
        return Nearby(*examples, widths, _CAUTION * (most - least))

    def restore(self, tensors: Tensors) -> Nearby:
        return Nearby(**tensors)
