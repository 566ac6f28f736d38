"""Lists of rules as flat tensors, and the problem check that goes with reading them."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from .._decision.joined import restored
from .._decision.rule import Rule
from .._model.model import Model
from .._runtime.errors import StorageError
from .._surrogates.base import Surrogate, Tensors, nested, within
from .fingerprint import difference, difference_in_shape


def pack(rules: list[Rule]) -> Tensors:
    return {
        name: tensor
        for rule in rules
        for name, tensor in nested(str(rule.q.k), rule.tensors()).items()
    }


def unpack(model: Model, surrogate: Surrogate, tensors: Tensors) -> list[Rule]:
    by_step: dict[int, Tensors] = defaultdict(dict)
    for key, tensor in tensors.items():
        k, name = key.split(".", 1)
        by_step[int(k)][name] = tensor
    return [restored(model, k, surrogate, by_step[k]) for k in sorted(by_step)]


def require_same_shape(path: Path, model: Model, header: dict[str, Any], tensors: Tensors) -> None:
    try:
        model.names.require_same_order(str(path), header.get("names"))
    except ValueError as error:
        raise StorageError(str(error)) from None
    if cause := difference_in_shape(model, header["problem"]):
        raise StorageError(f"{path} was made for a different problem: {cause}")


def require_same_problem(
    path: Path, model: Model, header: dict[str, Any], tensors: Tensors
) -> None:
    require_same_shape(path, model, header, tensors)
    if cause := difference(model, header["problem"], within("problem", tensors)):
        way_out = ". To use it all the same, load it with check=False" * ("offset" in header)
        raise StorageError(f"{path} was made for a different problem: {cause}{way_out}")
