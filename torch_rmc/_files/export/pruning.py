"""Fewer steps for the same answer, as each takes milliseconds to export and to load."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from .steps import REQUIRE, SUBSET, Multiple, Slot, Step, leaves, mapped


def pruned(
    steps: list[Step], result: Slot, values: list[Tensor], constant: Callable[[Tensor], Any]
) -> tuple[list[Step], Slot]:
    """`values` are the slots of a recording. Steps on constants are done now, steps that repeat
    are done once, and steps whose results are never read are left out."""
    memory = [item.untyped_storage().data_ptr() for item in values]
    written = {memory[item] for step in steps if step.writes for item in step.results}
    changes = dict.fromkeys(written, 0)
    same: dict[int, Any] = {}
    seen: dict[str, tuple[int, ...]] = {}
    kept = []

    def known(item: Any) -> Any:
        return same.get(item.number, item) if isinstance(item, Slot) else item

    for step in steps:
        step = replace(
            step, arguments=mapped(known, step.arguments), keywords=mapped(known, step.keywords)
        )
        given = leaves([step.arguments, step.keywords])
        versions = [changes.get(memory[item.number]) for item in given if isinstance(item, Slot)]
        key = repr((step.operation, step.arguments, step.keywords, versions))
        if (
            step.writes
            or step.operation == SUBSET
            or any(memory[item] in written for item in step.results)
        ):
            changes.update(
                {memory[item]: changes[memory[item]] + 1 for item in step.results if step.writes}
            )
            kept.append(step)
        elif key in seen:
            same.update(zip(step.results, map(Slot, seen[key]), strict=True))
        elif not any(isinstance(item, Slot | Multiple) for item in given):
            same.update({item: constant(values[item]) for item in step.results})
        else:
            seen[key] = step.results
            kept.append(step)
    result = known(result)
    return _needed(kept, result, memory), result


def _needed(steps: list[Step], result: Slot, memory: list[int]) -> list[Step]:
    slots, storages, kept = {result.number}, {memory[result.number]}, []
    for step in reversed(steps):
        read = any(
            item in slots or step.writes and memory[item] in storages for item in step.results
        )
        if read or step.operation in (SUBSET, REQUIRE):
            given = leaves([step.arguments, step.keywords])
            slots.update(item.number for item in given if isinstance(item, Slot))
            storages.update(memory[item.number] for item in given if isinstance(item, Slot))
            kept.append(step)
    return kept[::-1]
