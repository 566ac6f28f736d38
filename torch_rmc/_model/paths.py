"""Whole paths of noise, from history or from the user's own simulator."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._runtime.errors import warn
from .arguments import number, store, whole
from .numeric import floats, note_gradient
from .tables import by_name, matches, text_labels

_FEWEST_FITTED, _FEWEST_HELD_OUT = 8, 2


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """For `Transition(noise=)`. `data` is `(paths, steps)` or `(paths, steps, m)`, and at step `k`
    `step` gets row `k` of one path. The last share of the paths is `held_out`: `solve` never sees
    those, and `evaluate` uses no others.
    """

    data: Any
    held_out: float = 0.2
    _fitted: int = field(default=0, init=False)
    _labels: tuple[str, ...] = field(default=(), init=False)  # of the columns of a record
    _overlap: float = field(default=1, init=False)  # how many paths hold each row

    def __post_init__(self) -> None:
        store(self, data=as_paths("Paths data", self.data), held_out=_share(self.held_out))
        count = len(self.data)
        held = max(_FEWEST_HELD_OUT, round(self.held_out * count)) if self.held_out else 0
        if count - held < _FEWEST_FITTED:
            raise ValueError(
                f"Paths data has too few paths: {count}, where {_FEWEST_FITTED} are needed besides "
                f"the {held} held out. Each row is a path. For one long record use Paths.windows"
            )
        store(self, _fitted=count - held)

    @staticmethod
    def windows(series: Any, steps: int, held_out: float = 0.2, stride: int = 1) -> "Paths":
        """From one long record, `(rows,)` or `(rows, m)`: a window of `steps` rows starts at every
        `stride` rows. The end of the record is held out, and no window straddles the cut."""
        steps, stride, share = whole("steps", steps), whole("stride", stride), _share(held_out)
        rows = _numbers("series", series)
        if rows.ndim not in (1, 2):
            raise ValueError(f"series has shape {rows.shape}, expected (rows,) or (rows, m)")
        rows = rows.reshape(len(rows), -1)
        for row in np.flatnonzero(~np.isfinite(rows).all(1))[:1]:
            raise ValueError(f"series has a gap: row {row} is {rows[row].tolist()}")
        cut = round((1 - share) * len(rows) / stride) * stride if share else len(rows)
        needed = (
            steps + max(steps, (_FEWEST_FITTED - 1) * stride),
            (steps + max(steps, stride)) * (share > 0),
        )
        if cut < needed[0] or len(rows) - cut < needed[1]:
            raise ValueError(
                f"series is too short for a horizon of {steps} steps: it has {cut} rows to fit and "
                f"{len(rows) - cut} to hold out, where {needed[0]} and {needed[1]} are needed"
            )
        first, last = (
            np.array([part[i : i + steps] for i in range(0, len(part) - steps + 1, stride)])
            for part in (rows[:cut], rows[cut:])
        )
        paths = Paths(np.concatenate([first, last.reshape(-1, *first.shape[1:])]), 0)
        store(paths, held_out=share, _fitted=len(first), _overlap=max(1, steps / stride))
        store(paths, _labels=text_labels(series))
        return paths

    def __repr__(self) -> str:
        count, steps, _ = self.data.shape
        return f"Paths({count:,} of {steps} steps, {count - self._fitted:,} of them held out)"


def fitted_paths(paths: Paths) -> np.ndarray:
    return paths.data[: paths._fitted]


def held_out_paths(paths: Paths) -> np.ndarray:
    if paths._fitted == len(paths.data):
        raise ValueError("no paths are held out to evaluate on. Give held_out, or use backtest")
    return paths.data[paths._fitted :]


def overlap(paths: Paths) -> float:
    return paths._overlap


def labels_of(paths: Paths) -> tuple[str, ...]:
    return paths._labels


def in_order(what: str, noise: Any, names: Sequence[str]) -> Any:
    """A frame, or paths that were cut from one, with the columns that have these names."""
    if not isinstance(noise, Paths):
        return by_name(what, noise, names) if text_labels(noise) else noise
    if not noise._labels:
        return noise
    places = by_name(what, {label: i for i, label in enumerate(noise._labels)}, names)[0]
    store(noise := copy(noise), data=noise.data[..., places.astype(int)], _labels=tuple(names))
    return noise


def as_paths(name: str, given: Any) -> np.ndarray:
    """`(paths, steps, m)`."""
    data = _numbers(name, given)
    if data.ndim not in (2, 3) or not data.size:
        hint = ". For one long record use Paths.windows" * (data.ndim == 1)
        raise ValueError(
            f"{name} has shape {data.shape}, expected (paths, steps) or (paths, steps, m){hint}"
        )
    data = data.reshape(*data.shape[:2], -1)
    for path, step, _ in np.argwhere(~np.isfinite(data))[:1]:
        raise ValueError(
            f"{name} has a gap: path {path} is {data[path, step].tolist()} at step {step}"
        )
    return data


def as_history(given: Any, columns: int, names: Sequence[str]) -> np.ndarray:
    """Paths, or one path. Columns that have the `names` are matched by them."""
    labelled = text_labels(given) or isinstance(given, Paths) and given._labels
    if names and isinstance(given, Mapping):
        given = by_name("history", given, names)
    elif names and labelled and (columns > 1 or any(matches(labelled, names))):
        given = in_order("history", given, names)
    data = given.data if isinstance(given, Paths) else _numbers("history", given)
    one = data.ndim == 1 or (data.ndim == 2 and (columns > 1 or data.shape[1] == 1))
    data = as_paths("history", data[None] if one else data)
    if data.shape[2] != columns:
        raise ValueError(f"history has {data.shape[2]} columns, and the step takes {columns}")
    return data


def require_horizon(name: str, data: np.ndarray, steps: int) -> None:
    if (length := data.shape[1]) < steps:
        raise ValueError(
            f"{name} is shorter than the horizon: {length} steps, and the problem has {steps}"
        )
    if length > steps:
        warn(f"{name} has {length} steps, of which the problem uses the first {steps}")


def _numbers(name: str, given: Any) -> np.ndarray:
    if isinstance(given, list | tuple) and all(hasattr(path, "__len__") for path in given):
        lengths = [len(path) for path in given]
        for i in (i for i, length in enumerate(lengths) if length != lengths[0]):
            raise ValueError(
                f"{name} is ragged: entry 0 has {lengths[0]} values, and entry {i} has {lengths[i]}"
            )
    try:
        note_gradient(name, given)
        return floats(given)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers: {error}") from None


def _share(held_out: Any) -> float:
    if (share := number("held_out", held_out, least=0)) >= 1:
        raise ValueError(f"held_out is a share of the data and must be below 1, got {held_out}")
    return share
