"""The inputs that a user adds with `MLP(features=)`."""

from typing import NamedTuple

from torch import Tensor

from .._model.calls import call, finite, shaped
from .._model.model import Model
from .._runtime.errors import StorageError
from .._surrogates.base import Tensors, alike
from .._surrogates.mlp import FeatureMap


class Hinted(NamedTuple):
    """The user's own inputs, and what they were at a few `states`, by which a file knows them."""

    function: FeatureMap
    states: Tensor
    answers: Tensor

    @staticmethod
    def tried(function: FeatureMap, model: Model, k: int, states: Tensor) -> "Hinted":
        answers = call("MLP features", function, k * model.dt, states)
        width = answers.shape[-1] if isinstance(answers, Tensor) and answers.ndim > 1 else 1
        return Hinted(function, states, shaped("MLP features", answers, states, len(states), width))

    def __call__(self, model: Model, k: int, x: Tensor) -> Tensor:
        name, width = "MLP features", self.answers.shape[1]
        answers = shaped(name, call(name, self.function, k * model.dt, x), x, len(x), width)
        return finite(name, answers, model.names, k, x)

    @staticmethod
    def restore(function: FeatureMap | None, model: Model, k: int, tensors: Tensors) -> "Hinted":
        way_out = "pass surrogate=MLP(features=...) with the same function"
        if function is None:
            raise StorageError(f"this policy was fitted with features: {way_out}")
        fresh, old = Hinted.tried(function, model, k, tensors["states"]), tensors["answers"]
        if not alike(fresh.answers, old):
            raise StorageError(f"this policy was fitted with other features: {way_out}")
        return fresh
