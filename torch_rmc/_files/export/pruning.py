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
    memory = [own.untyped_storage().data_ptr() for own in values]
    written = {memory[own] for step in steps if step.writes for own in step.results}
    changes = dict.fromkeys(written, 0)
    same: dict[int, Any] = {}
    seen: dict[str, tuple[int, ...]] = {}
    kept = []

    def known(own: Any) -> Any:
        return same.get(own.number, own) if isinstance(own, Slot) else own

    for step in steps:
        step = replace(
            step, arguments=mapped(known, step.arguments), keywords=mapped(known, step.keywords)
        )
        given = leaves([step.arguments, step.keywords])
        versions = [changes.get(memory[own.number]) for own in given if isinstance(own, Slot)]
        key = repr((step.operation, step.arguments, step.keywords, versions))
        if (
            step.writes
            or step.operation == SUBSET
            or any(memory[own] in written for own in step.results)
        ):
            changes.update(
                {memory[own]: changes[memory[own]] + 1 for own in step.results if step.writes}
            )
            kept.append(step)
        elif key in seen:
            same.update(zip(step.results, map(Slot, seen[key]), strict=True))
        elif not any(isinstance(own, Slot | Multiple) for own in given):
            same.update({own: constant(values[own]) for own in step.results})
        else:
            seen[key] = step.results
            kept.append(step)
    result = known(result)
    return _needed(kept, result, memory), result


def _needed(steps: list[Step], result: Slot, memory: list[int]) -> list[Step]:
    slots, storages, kept = {result.number}, {memory[result.number]}, []
    for step in reversed(steps):
        read = any(own in slots or step.writes and memory[own] in storages for own in step.results)
        if read or step.operation in (SUBSET, REQUIRE):
            given = leaves([step.arguments, step.keywords])
            slots.update(own.number for own in given if isinstance(own, Slot))
            storages.update(memory[own.number] for own in given if isinstance(own, Slot))
            kept.append(step)
    return kept[::-1]
