"""Two recordings of a decision, as one module that takes any number of states."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from itertools import islice, zip_longest
from typing import Any

import torch
from torch import Tensor, nn

from .pruning import pruned
from .recording import Recording, refusal, size_pairs
from .steps import (
    MERGED,
    REQUIRE,
    SUBSET,
    Constant,
    Multiple,
    Slot,
    Step,
    leaves,
    mapped,
    tensors_in,
)

_ATEN = torch.ops.aten
_SPARE = 2  # rows added to the batch and to each subset, as export treats sizes 0 and 1 apart
_BY_BATCH = "depends on the number of states, as a loop over them or a mean of them does"


class Replay(nn.Module):
    spare: Tensor

    def __init__(self, function: Callable[[Tensor], Tensor], states: Tensor) -> None:
        super().__init__()
        Recording(0).run(function, states)  # which fills every cache, so that the next two agree
        first, second = Recording(0), Recording(1)
        result = first.run(function, states)
        second.run(function, states)
        scopes = 1 + sum(step.operation == SUBSET for step in first.steps)
        pairs = enumerate(islice(size_pairs(), scopes))
        self._scopes = {Fraction(*pair): (scope, pair[0]) for scope, pair in pairs}
        self._constants: dict[tuple[Any, ...], Constant] = {}
        steps = [self._joined(*pair) for pair in zip_longest(first.steps, second.steps)]
        self.steps, self.result = pruned(steps, result, first.values, self._constant)
        used = {
            leaf.name
            for step in self.steps
            for leaf in leaves([step.arguments, step.keywords])
            if isinstance(leaf, Constant)
        }
        for name, _ in list(self.named_buffers()):
            if name not in used:
                delattr(self, name)
        self.register_buffer("spare", states[:1].repeat(_SPARE, 1))

    def forward(self, x: Tensor) -> Tensor:
        x = torch.cat([self.spare, x.detach()])
        slots, sizes = {0: x}, [x.shape[0]]
        occupied = [x.new_ones((), dtype=torch.bool)]  # whether each scope has a row of its own
        places: dict[int, Tensor] = {}
        checks: dict[tuple[int, str], Tensor] = {}

        def resolved(argument: Any) -> Any:
            if isinstance(argument, Multiple):
                return argument.factor * sizes[argument.scope]
            if isinstance(argument, Constant):
                return getattr(self, argument.name)
            return slots[argument.number] if isinstance(argument, Slot) else argument

        for step in self.steps:
            arguments, result = mapped(resolved, step.arguments), None
            if step.operation == SUBSET:
                result, places[step.results[0]], some = _subset(arguments[0])
                sizes.append(result.shape[0])
                occupied.append(some & occupied[step.arguments[1].scope])
            elif step.operation == MERGED:
                result = places[step.arguments[0].number]
            elif step.operation == REQUIRE:
                key, total = (step.arguments[1].scope, arguments[2]), arguments[0].sum()
                checks[key] = checks[key] + total if key in checks else total
            else:
                result = step.operation(*arguments, **mapped(resolved, step.keywords))
            slots.update(zip(step.results, tensors_in(result), strict=True))
        for (scope, message), total in checks.items():
            _ATEN._assert_async.msg(total.isfinite() | ~occupied[scope], message)
        return slots[self.result.number][_SPARE:]

    def _joined(self, first: Step | None, second: Step | None) -> Step:
        if (
            not first
            or not second
            or (first.operation, first.results) != (second.operation, second.results)
        ):
            sources = sorted(
                (step.source for step in (first, second) if step), key="the surrogate".__eq__
            )
            raise refusal(sources[0], _BY_BATCH)
        arguments, keywords = self._argument(
            [first.arguments, list(first.keywords.values())],
            [second.arguments, list(second.keywords.values())],
            first.source,
        )
        keywords = dict(zip(first.keywords, keywords, strict=True))
        return replace(first, arguments=arguments, keywords=keywords)

    def _argument(self, first: Any, second: Any, source: str) -> Any:
        if isinstance(first, list | tuple) and len(first) == len(second):
            return [self._argument(*pair, source) for pair in zip(first, second, strict=True)]
        if isinstance(first, Tensor):
            if first.shape == second.shape and torch.allclose(first, second, 0, 0, equal_nan=True):
                return self._constant(first)
        elif first == second or (first != first and second != second):
            return first
        elif isinstance(first, int) and second and Fraction(first, second) in self._scopes:
            scope, size = self._scopes[Fraction(first, second)]
            return Multiple(first // size, scope)
        raise refusal(source, _BY_BATCH)

    def _constant(self, tensor: Tensor) -> Constant:
        key = tensor.dtype, tensor.shape, tensor.detach().contiguous().numpy().tobytes()
        if key not in self._constants:
            self._constants[key] = Constant(name := f"constant{len(self._constants)}")
            self.register_buffer(name, tensor.detach().contiguous().clone())
        return self._constants[key]


def _subset(mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rows to read, where to write their results, and whether any is real. The spare rows
    repeat a real one if there is any, and are written past the end."""
    end = mask.shape[0]
    places = torch.cat([mask, mask.new_ones(_SPARE)]).nonzero()[:, 0]
    torch._check(places.shape[0] >= _SPARE)
    real = places < end
    rows = torch.where(real, places, places[:1] * real[:1])
    return rows, places.clamp(max=end), real.any()
