"""Noting every operation of a decision on real tensors.

`torch.export` cannot follow a decision directly: the search calls autograd, the work is done on
subsets of the states, and users write `len(x)`. So it is recorded twice, with the batch and each
subset at two different sizes. A number that differs between the two is a multiple of one of those
sizes, and its ratio tells which.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from ..._model.rows import RECORDER
from ..._runtime.errors import ModelError
from .steps import MERGED, REQUIRE, SUBSET, Slot, Step, mapped, tensors_in

_ATEN = torch.ops.aten
_ALIASES = (_ATEN.detach.default, _ATEN.alias.default)
_TO_HOST = {Tensor.tolist, Tensor.numpy, Tensor.__array__}


def size_pairs() -> Iterator[tuple[int, int]]:
    """No two have the same ratio. Sizes of one would broadcast, and so are left out."""
    return ((a, b) for b in count(3) for a in range(2, b) if math.gcd(a, b) == 1)


def refusal(source: str, cause: str) -> ModelError:
    return ModelError(f"{source} cannot be exported: it {cause}")


class Recording(TorchDispatchMode):
    """`side` picks one size of each pair."""

    def __init__(self, side: int) -> None:
        super().__init__()
        self.sizes = (pair[side] for pair in size_pairs())
        self.steps: list[Step] = []
        self._slots: dict[int, Slot] = {}
        self.values: list[Tensor] = []  # of the slots; kept, so that no id is used twice
        self._varying: set[int] = set()  # the memory that depends on the states
        self._sources, self._paused = ["the surrogate"], False

    def run(self, function: Callable[[Tensor], Tensor], states: Tensor) -> Slot:
        x = states[torch.arange(next(self.sizes), device=states.device) % len(states)]
        self._slot_for(x)
        self._varying.add(_memory(x))
        token = RECORDER.set(self)
        try:
            with _HostReads(self), self:
                return self._slots[id(function(x))]
        finally:
            RECORDER.reset(token)

    def __torch_dispatch__(
        self, operation: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        keywords = keywords or {}
        if not self._paused:
            self._check(operation, arguments, keywords)
        if operation is _ATEN.lift_fresh.default:  # a new constant, which may be changed in place
            operation = _ATEN.clone.default
        result = operation(*arguments, **keywords)
        if self._paused or not tensors_in(result):
            return result
        if operation in _ALIASES and id(arguments[0]) in self._slots:
            self.values.append(result)
            self._slots[id(result)] = self._slots[id(arguments[0])]
        else:
            self._note(operation, arguments, keywords, result)
        return result

    def subset(self, mask: Tensor) -> Tensor:
        with self._pause():
            index = torch.arange(next(self.sizes), device=mask.device) % len(mask)
        self._note(SUBSET, (mask, len(mask)), {}, index)
        return index

    def merged(self, index: Tensor, whole: Tensor, part: Tensor) -> Tensor:
        """Values do not matter here, but autograd must see both ways from the inputs."""
        with self._pause():
            places = index.clone()
        self._note(MERGED, (index,), {}, places)
        spare = torch.cat([whole, whole]).index_copy(0, places, part)  # every size is a multiple
        return spare[: len(whole)]

    def require_finite(self, values: Tensor, message: str) -> None:
        self._note(REQUIRE, (values, len(values), message), {}, [])

    def watched(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def asked(*arguments: Any) -> Any:
            self._sources.append(name)
            try:
                return function(*arguments)
            finally:
                self._sources.pop()

        return asked

    def peek(self, flag: Tensor) -> bool:
        with self._pause():
            return bool(flag)

    def require_fixed(self, value: Any) -> None:
        if not self._paused and self._varies(value):
            raise refusal(
                self._sources[-1],
                "reads a value out of the states, as `if`, `float`, NumPy and picking rows by a "
                "mask do. Use torch operations on the whole batch, such as torch.where. A "
                "torch.distributions object needs validate_args=False",
            )

    def _check(self, operation: Any, arguments: Any, keywords: Any) -> None:
        tags = operation.tags
        if torch.Tag.nondeterministic_seeded in tags and _draws(operation, arguments, keywords):
            raise refusal(self._sources[-1], "draws random numbers")
        if operation is _ATEN.index.Tensor:
            self.require_fixed(
                [tensor for tensor in tensors_in(arguments[1]) if tensor.dtype == torch.bool]
            )
        elif torch.Tag.data_dependent_output in tags or torch.Tag.dynamic_output_shape in tags:
            self.require_fixed(arguments)

    def _varies(self, value: Any) -> bool:
        return any(_memory(tensor) in self._varying for tensor in tensors_in(value))

    def _note(self, operation: Any, arguments: Any, keywords: Any, result: Any) -> None:
        def plain(item: Any) -> Any:
            return self._slots.get(id(item), item) if isinstance(item, Tensor) else item

        varies, given = self._varies([arguments, keywords]), mapped(plain, [arguments, keywords])
        made, before = tensors_in(result), {id(item) for item in tensors_in([arguments, keywords])}
        writes = any(id(item) in before for item in made)
        results = tuple(self._slot_for(item) for item in tensors_in(result))
        if varies:
            self._varying.update(map(_memory, made))
        self.steps.append(Step(operation, given[0], given[1], results, self._sources[-1], writes))

    def _slot_for(self, tensor: Tensor) -> int:
        self._slots[id(tensor)] = Slot(len(self.values))
        self.values.append(tensor)
        return len(self.values) - 1

    @contextmanager
    def _pause(self) -> Iterator[None]:
        self._paused = True
        try:
            yield
        finally:
            self._paused = False


def _draws(operation: Any, arguments: Any, keywords: Any) -> bool:
    """Attention is marked as random even if it has no dropout."""
    given = [(part.name, part.default_value) for part in operation._schema.arguments]
    named = dict(given) | dict(zip(dict(given), arguments, strict=False)) | keywords
    return named.get("dropout_p") != 0


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


class _HostReads(TorchFunctionMode):
    """These pass the dispatcher by."""

    def __init__(self, recording: Recording) -> None:
        super().__init__()
        self.recording = recording

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        if function in _TO_HOST:
            self.recording.require_fixed(arguments)
        return function(*arguments, **keywords or {})
