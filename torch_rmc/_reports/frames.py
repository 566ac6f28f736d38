"""Decisions and paths as tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._model.model import Model
from .._model.names import Names
from .._model.tables import Table, table_of

Columns = dict[str, np.ndarray]


def require_table(value: Any) -> Table:
    table = table_of(value)
    if table is None or not any(map(hasattr, [value] * 3, ("keys", "assign", "with_columns"))):
        raise TypeError(
            "table must be a pandas or Polars DataFrame, or a mapping of columns, got "
            f"{type(value).__name__}. For arrays, use action"
        )
    return table


def named_amounts(model: Model, amounts: Tensor) -> Columns:
    """Those of the routes, and of the parts that have a name."""
    labels = model.decision.labels
    table = amounts[:, list(labels.values())].double().cpu().numpy().T + 0.0
    return dict(zip(labels, table, strict=True))


def decisions(stems: Mapping[int, str], x: np.ndarray, z: np.ndarray, acts: np.ndarray) -> Columns:
    """`stems` has the name of each coordinate that impulses move."""
    columns = {"act": acts}
    for i, stem in stems.items():
        columns |= {f"{stem}_change": z[:, i] + 0.0, f"{stem}_target": x[:, i] + z[:, i]}
    return columns


def extended(value: Any, table: Table, columns: Columns) -> Any:
    """A table of the same kind as `value`, with the new columns after its own."""
    labels = getattr(value, "columns", table.labels)
    firsts = [label[0] if isinstance(label, tuple) else label for label in labels]
    if taken := [name for name in columns if name in firsts]:
        raise ValueError(f"table has a column {taken[0]!r} already. Rename it or drop it")
    if hasattr(value, "assign"):
        blanks = ("",) * (value.columns.nlevels - 1)
        result = value.copy()
        for name, column in columns.items():
            result[(name, *blanks) if blanks else name] = column
        return result
    if hasattr(value, "with_columns"):
        series = type(table.columns[0])
        return value.with_columns([series(name, column) for name, column in columns.items()])
    if isinstance(value, Mapping):
        return dict(value) | {
            name: _like(table.columns, column) for name, column in columns.items()
        }
    if len(columns["act"]) != 1 or len(table.labels) != len(value):
        raise TypeError("table is a Series of states. Pass its to_frame()")
    row = value.astype(object)
    for name, column in columns.items():
        row[name] = column.item()
    return row


def _like(columns: Sequence[Any], values: np.ndarray) -> Any:
    example = next((c for c in columns if isinstance(c, list | tuple) or np.ndim(c)), None)
    if isinstance(example, Tensor):
        return torch.tensor(values, device=example.device)
    if example is None:
        return values.item()
    return values.tolist() if isinstance(example, list | tuple | range) else values


def paths_frame(simulation: Any, moved: Sequence[int]) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("Simulation.to_frame needs pandas: pip install pandas") from None

    def flat(values: Tensor) -> np.ndarray:
        return values.flatten(0, 1).cpu().numpy()

    paths, steps, dim = simulation.impulses.shape
    names, x = Names(simulation.names, dim), flat(simulation.states[:, :-1])
    following, last = flat(simulation.states[:, 1:]), torch.zeros_like(simulation.running_rewards)
    last[:, -1] = simulation.terminal_rewards
    states = {names.column(i): x[:, i] for i in range(dim)}
    before = {
        "path": np.arange(paths).repeat(steps),
        "step": np.tile(np.arange(steps), paths),
        "time": flat(simulation.times[:-1].expand(paths, -1)),
    }
    stems = {i: names.column(i) for i in moved}
    after = decisions(stems, x, flat(simulation.impulses), flat(simulation.acted))
    after |= {f"{name}_next": following[:, i] for i, name in enumerate(states)}
    after |= {
        "impulse_reward": flat(simulation.impulse_rewards),
        "running_reward": flat(simulation.running_rewards),
        "terminal_reward": flat(last),
    }

    def apart(columns: Columns) -> Columns:
        return {name + "_" * (name in states): column for name, column in columns.items()}

    return pandas.DataFrame(apart(before) | states | apart(after))
