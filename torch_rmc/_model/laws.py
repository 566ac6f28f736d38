"""Noise as users have it, made from standard normal noise so that it can still be stratified."""

import numbers
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._runtime.errors import warn
from .limits import LARGEST
from .numeric import floats, note_gradient
from .paths import Paths

_TAIL = 7.0  # beyond it lies about 1e-12 of the mass
_KNOTS = 4097
_MOST_VALUES = 2**20
_BLOCK = 1.001  # beyond those, each value stands for a block that is longer by this factor
_SPARSE = 32  # knots for each quantile that SciPy must search for
_CELLS = 1024  # into which a table of several columns is sorted

_TOO_MANY = f"The limit is {LARGEST['outcomes']:,} outcomes. Use a continuous law, or larger units"

Sides = tuple[bool, ...]


class Atoms(NamedTuple):
    """One normal value for each outcome of a discrete law, and the outcomes' chances."""

    points: np.ndarray
    chances: np.ndarray


class Law(ABC):
    normals = 1  # how many it takes
    columns = 1  # and how many values it gives
    atoms: Atoms | None = None
    bounded: Sides = False, False  # below and above, and then the normal's far tail gives that end

    @property
    def kind(self) -> object:
        """Laws of one kind are drawn together. This is like no other, not even itself."""
        return object()

    @classmethod
    @abstractmethod
    def bind(cls, laws: Sequence[Self], like: Tensor) -> Callable[[Tensor], Tensor]:
        """From all their normals, side by side, to all their columns."""


class Discrete(Law):
    def __init__(
        self, rows: np.ndarray, chances: np.ndarray, bounded: Sides = (True, True)
    ) -> None:
        from scipy.special import ndtri

        self.bounded = bounded
        self.rows, chances = rows[chances > 0], chances[chances > 0] / chances.sum()
        below, above = chances.cumsum()[:-1], chances[::-1].cumsum()[-2::-1]
        self.edges = np.where(below < above, ndtri(below), -ndtri(above))
        ends = np.r_[self.edges.min(initial=0) - 1, self.edges, self.edges.max(initial=0) + 1]
        self.columns, self.atoms = rows.shape[1], Atoms((ends[1:] + ends[:-1]) / 2, chances)

    @property
    def kind(self) -> object:
        """A short table would be padded to the length of a long one."""
        return Discrete if self.columns == 1 and len(self.rows) <= _KNOTS else super().kind

    @classmethod
    def bind(cls, laws: Sequence[Self], like: Tensor) -> Callable[[Tensor], Tensor]:
        most = max(len(law.rows) for law in laws)
        edges = like.new_full((len(laws), most - 1), torch.inf)
        rows = like.new_zeros(len(laws), most, laws[0].columns)
        for i, law in enumerate(laws):
            edges[i, : len(law.edges)] = like.new_tensor(law.edges)
            rows[i, : len(law.rows)] = like.new_tensor(law.rows)

        def values(noise: Tensor) -> Tensor:
            cells = torch.searchsorted(edges, noise.detach().T.contiguous())
            drawn = rows.gather(1, cells[..., None].expand(-1, -1, rows.shape[2]))
            return drawn.transpose(0, 1).flatten(1)

        return values


class Continuous(Law):
    """Linear between `quantiles` at evenly spaced normal values."""

    def __init__(self, quantiles: np.ndarray, bounded: Sides) -> None:
        self.quantiles, self.bounded = quantiles, bounded

    @property
    def kind(self) -> object:
        return Continuous

    @classmethod
    def bind(cls, laws: Sequence[Self], like: Tensor) -> Callable[[Tensor], Tensor]:
        table, cells = like.new_tensor(np.stack([law.quantiles for law in laws], 1)), _KNOTS - 1

        def values(noise: Tensor) -> Tensor:
            place = ((noise + _TAIL) * (cells / 2 / _TAIL)).clamp(0, cells)
            cell = place.detach().long().clamp(max=cells - 1)
            return table.gather(0, cell).lerp(table[1:].gather(0, cell), place - cell)

        return values


class JointNormal(Law):
    def __init__(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(covariance)
        self.mean, self.root = mean, (vectors * np.sqrt(values.clip(0))) @ vectors.T
        self.normals = self.columns = len(mean)

    @classmethod
    def bind(cls, laws: Sequence[Self], like: Tensor) -> Callable[[Tensor], Tensor]:
        (law,) = laws
        mean, root = like.new_tensor(law.mean), like.new_tensor(law.root)
        return lambda noise: mean + noise @ root


def drawing(laws: Sequence[Law], like: Tensor) -> Callable[[Tensor], Tensor]:
    """From `(n, normals)` to `(n, columns)`, in a few operations however many the laws are."""
    runs = [list(run) for _, run in groupby(laws, lambda law: law.kind)]
    draws = [type(run[0]).bind(run, like) for run in runs]
    widths = [sum(law.normals for law in run) for run in runs]

    def drawn(noise: Tensor) -> Tensor:
        parts = zip(draws, noise.split(widths, 1), strict=True)
        return torch.cat([draw(part) for draw, part in parts], 1)

    return drawn


def laws_of(name: str, given: Any) -> tuple[Law, ...]:
    """Independent laws. A list of numbers, or of lists of numbers, is one table."""
    if isinstance(given, Paths):
        raise TypeError(f"{name} is Paths, which must be all the noise of a Transition")
    if isinstance(given, Law):
        return (given,)
    if isinstance(given, list | tuple) and not _plain(given):
        return tuple(law for i, item in enumerate(given) for law in laws_of(f"{name}[{i}]", item))
    if type(given).__name__ == "multivariate_normal_frozen":
        return (JointNormal(given.mean, given.cov),)
    if hasattr(given, "ppf") or hasattr(given, "icdf") and hasattr(given, "iccdf"):
        return tuple(_distribution(name, item) for item in _scalars(name, given))
    if hasattr(given, "rvs") or isinstance(given, torch.distributions.Distribution):
        raise TypeError(
            f"{name} is a {type(given).__name__}, which has no SciPy quantile function. "
            "Draw a large sample from it, and pass that as a table"
        )
    return (_table(name, given),)


def _plain(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return all(map(_plain, given))
    return given is None or isinstance(given, numbers.Number | str)


def _scalars(name: str, law: Any) -> list[Any]:
    """A distribution with lists for its parameters is one law for each entry."""
    if getattr(law, "numargs", 0):
        raise TypeError(f"{name} needs its parameters, as in scipy.stats.{law.name}({law.shapes})")
    shape = np.shape(law.support()[0])
    if not shape:
        return [law]
    if not hasattr(law, "dist"):
        raise ValueError(f"{name} holds {np.prod(shape)} distributions. Pass them as a list")
    return [
        law.dist(
            *(np.broadcast_to(argument, shape)[i] for argument in law.args),
            **{key: np.broadcast_to(argument, shape)[i] for key, argument in law.kwds.items()},
        )
        for i in np.ndindex(shape)
    ]


def _distribution(name: str, law: Any) -> Law:
    family = getattr(law, "dist", law)
    if np.isnan(law.support()).any():
        raise ValueError(f"{name} has parameters that its distribution does not allow")
    if hasattr(family, "xk"):
        return Discrete(family.xk[:, None] + float(law.support()[0] - family.xk[0]), family.pk)
    bounded = tuple(np.isfinite(law.support()).tolist())
    if any("discrete" in kind.__name__.lower() for kind in type(family).__mro__):
        unshifted, shift = _unshifted(law)
        values, chances = _counts(name, unshifted)
        return Discrete(values[:, None] + shift, chances, bounded)
    quantiles = _quantiles(law)
    quantiles[[0, -1]] = np.where(bounded, law.support(), quantiles[[0, -1]])
    if not np.isfinite(quantiles).all():
        raise ValueError(f"{name} has quantiles that are not finite. Pass a sample as a table")
    return Continuous(quantiles, bounded)


def _quantiles(law: Any) -> np.ndarray:
    """Where SciPy has no formula for them, few are sought, and the density shapes the rest."""
    from scipy.interpolate import CubicHermiteSpline
    from scipy.stats import norm, rv_continuous

    rising, falling = (law.ppf, law.isf) if hasattr(law, "ppf") else (law.icdf, law.iccdf)
    kinds = type(getattr(law, "dist", law)).__mro__
    sought = next((kind for kind in kinds if "_ppf" in vars(kind)), None) is rv_continuous
    normals = np.linspace(-_TAIL, _TAIL, _KNOTS)
    knots = normals[:: _SPARSE if sought else 1]
    tails = norm.cdf(np.linspace(-_TAIL, 0, len(knots) // 2 + 1))
    quantiles = np.r_[rising(tails), falling(tails[-2::-1])]
    if not sought or not np.isfinite(quantiles).all():
        return quantiles
    chords = np.pad(np.diff(quantiles) / np.diff(knots), 1, "edge").clip(0)
    slopes = norm.pdf(knots) / np.maximum(law.pdf(quantiles), 1e-300)
    steepest = 3 * np.minimum(chords[1:], chords[:-1])  # which keeps the curve rising
    return CubicHermiteSpline(knots, quantiles, np.fmin(slopes, steepest))(normals)


def _unshifted(law: Any) -> tuple[Any, float]:
    """A law of whole numbers, and its `loc`. SciPy loses a value whose `x − loc` rounds down."""
    if not hasattr(law, "dist"):
        return law, 0
    shapes, keywords = law.dist.numargs, dict(law.kwds)
    shift = keywords.pop("loc", law.args[shapes] if len(law.args) > shapes else 0)
    return law.dist(*law.args[:shapes], **keywords), float(shift)


def _counts(name: str, law: Any) -> tuple[np.ndarray, np.ndarray]:
    """Every value up to the far tail, and its chance. Only the mass function is asked, as SciPy may
    sum it anew for each value of the `cdf`."""
    from scipy.special import ndtr

    tail, count = ndtr(-_TAIL), 16
    first = float((getattr(law, "ppf", None) or law.icdf)(tail))
    if not abs(first) <= LARGEST["outcomes"]:
        raise ValueError(f"{name} counts too far. {_TOO_MANY}")
    while count <= _MOST_VALUES:
        chances = law.pmf(values := first + np.arange(count))
        if chances.sum() > 1 - 1e-8 and chances[count // 2 :].sum() < tail / 8:
            break
        count *= 2
    else:
        lengths = np.floor(_MOST_VALUES * _BLOCK ** np.arange(23 / np.log(_BLOCK)))
        edges = np.unique(np.minimum(first + lengths, law.support()[1] + 1))
        middles = (edges[1:] + edges[:-1]) // 2
        values, chances = np.r_[values, middles], np.r_[chances, law.pmf(middles) * np.diff(edges)]
    if not abs(chances.sum() - 1) < 1e-3:
        raise ValueError(f"{name} has too many outcomes. {_TOO_MANY}")
    kept = chances[::-1].cumsum()[::-1] > tail
    return values[kept], chances[kept]


def _table(name: str, given: Any) -> Discrete:
    try:
        note_gradient(name, given)
        table = floats(given)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a frozen SciPy distribution, a table of numbers, or a list of such: "
            f"{error}"
        ) from None
    if table.ndim not in (1, 2) or not table.size:
        raise ValueError(f"{name} has shape {table.shape}, expected a row for each observation")
    table = table.reshape(len(table), -1)
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        hint = ", which may be an empty or masked cell" * bool(np.isnan(table[row, column]))
        raise ValueError(f"{name} must be finite, but has {table[row, column]} in row {row}{hint}")
    _warn_if_dependent(name, table)
    rows, counts = np.unique(table, axis=0, return_counts=True)
    if rows.shape[1] == 1:
        return Discrete(rows, counts)
    scale = rows.std(0)
    order = _alike_together(rows / np.where(scale > 0, scale, 1), _CELLS, random.Random(0))
    return Discrete(rows[order], counts[order])


def _warn_if_dependent(name: str, table: np.ndarray) -> None:
    """A table that is sorted by any column lists outcomes, and is no record."""
    steps = np.diff(table, axis=0)
    varying = steps.any(0)
    if len(table) < 20 or (((steps >= 0).all(0) | (steps <= 0).all(0)) & varying).any():
        return
    centred = (table - table.mean(0))[:, varying]
    following = (centred[1:] * centred[:-1]).sum(0) / np.square(centred).sum(0)
    if (most := following.max(initial=0)) > max(0.3, 4 / len(table) ** 0.5):
        warn(
            f"{name} has rows that depend on one another (a correlation of {most:.2f} with the row "
            "before), but they are drawn independently. To keep the dependence, pass "
            "noise=Paths.windows(series, steps), or Paths(data) for whole paths"
        )


def _alike_together(rows: np.ndarray, cells: int, coin: random.Random) -> np.ndarray:
    """An order in which neighbours are alike in all columns, so that strata of one normal noise
    are strata of the table: each half is split again along its own widest direction."""
    centred = rows - rows.mean(0)
    widest = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    # Rounded, so that the order is the same on every machine.
    key = (centred @ widest * np.sign(widest @ np.cos(np.arange(len(widest))))).round(9)
    order = np.argsort(key, kind="stable")
    if cells < 2 or len(rows) < 4:
        return order
    # Halves that all faced one way would add up their errors within the strata.
    halves = np.array_split(order, 2)[:: 1 if coin.random() < 0.5 else -1]
    return np.concatenate([half[_alike_together(rows[half], cells // 2, coin)] for half in halves])
