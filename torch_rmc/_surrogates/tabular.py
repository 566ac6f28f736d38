"""Q as a table over the states that can be reached."""

from dataclasses import dataclass

from torch import Tensor

from .._model.arguments import store, whole
from .base import Fitted, Sample, Surrogate, Tensors


@dataclass
class Floor(Fitted):
    """What a state outside the table is taken to be worth: too little for a move to aim at it."""

    level: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return self.level.expand(x.shape[0])

    def tensors(self) -> Tensors:
        return {"level": self.level}


@dataclass(frozen=True)
class Table(Surrogate):
    """The exact answer, for whole-number states and discrete noise in any dimension.

    `max_states` limits the states after a decision that the table may hold.
    """

    max_states: int = 2_000_000

    def __post_init__(self) -> None:
        store(self, max_states=whole("Table max_states", self.max_states))

    def fit(self, sample: Sample, previous: Fitted | None) -> Floor:
        """The solver remembers the targets themselves, so this serves other states alone."""
        low, high = sample.y.aminmax()
        return Floor(low - 2 * (high - low) - low.abs() - 1)

    def restore(self, tensors: Tensors) -> Floor:
        return Floor(tensors["level"])
