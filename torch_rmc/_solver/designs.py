"""The user's choice of training states."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._model.arguments import (
    PerCoordinate,
    States,
    one_state,
    spread,
    uncrossed,
    whole,
)
from .._model.model import Model
from .._model.tables import table_of
from .._runtime.errors import unknown
from .._runtime.tensors import CPU, uniform

Box = tuple[PerCoordinate | States, PerCoordinate | States]
KINDS = ("auto", "points", "lattice", "uniform", "stratified", "latin_hypercube", "sobol", "halton")
_ALIASES = {"lhs": "latin_hypercube"}


@dataclass(frozen=True, eq=False)
class Design:
    """Where Q-hat is trained. Each setting but `kind` may be a function of the step `k`.

    `"auto"` follows the policy's own paths. `points` are your own sites. The other kinds fill
    `region=(low, high)`, or the box that the solver finds when there is none. `sites` and
    `replicates` follow from the dimension and `effort` unless they are given.
    """

    kind: str = "auto"
    region: Box | Callable[[int], Box] | None = None
    sites: int | Callable[[int], int] | None = None
    replicates: int | Callable[[int], int] | None = None
    points: States | Callable[[int], States] | None = None

    def __post_init__(self) -> None:
        kind = _ALIASES.get(self.kind, self.kind)
        if kind not in KINDS:
            raise unknown("design", kind, KINDS)
        if self.points is not None:
            if kind not in ("auto", "points") or self.region is not None or self.sites is not None:
                raise ValueError("a Design with points takes no other kind, region or sites")
            kind = "points"
        elif kind == "points":
            raise ValueError("the design 'points' needs them: use Design(points=...)")
        elif kind == "auto" and self.region is not None:
            raise ValueError("a Design with a region needs a kind to fill it, such as 'sobol'")
        object.__setattr__(self, "kind", kind)
        for name in ("sites", "replicates"):
            if not callable(getattr(self, name)):
                Placement(self).count(name, 0, 1)
        if self.region is not None and not callable(self.region):
            Placement(self).ends(0)


@dataclass(frozen=True)
class Placement:
    """A design's settings at each step, checked."""

    design: Design

    @property
    def fixed(self) -> bool:
        """Whether the user has said where the sites are."""
        return self.design.points is not None or self.design.region is not None

    def count(self, name: str, k: int, default: int) -> int:
        given = _at(getattr(self.design, name), k)
        least = 2 if name == "sites" else 1
        return default if given is None else whole(f"Design {name}", given, least)

    def ends(self, k: int, names: Sequence[str] | None = None) -> list[PerCoordinate]:
        region = _at(self.design.region, k)
        if not hasattr(region, "__len__") or len(region) != 2:
            raise ValueError(f"Design region must be a pair (low, high), got {region!r}")
        low, high = (one_state("Design region", end, names) for end in region)
        if names or not any(map(table_of, region)):  # else their order is not known yet
            uncrossed("the ends of the Design region", low, high)
        return [low, high]

    def box(self, k: int, model: Model) -> Tensor:
        ends = self.ends(k, model.names.given)
        return model.x0.new_tensor([spread("Design region", end, model.dim) for end in ends])

    def points(self, k: int, model: Model) -> Tensor:
        points = model.states("Design points", _at(self.design.points, k))
        if len(points) < 2:
            raise ValueError(f"Design points must hold two states or more, got {len(points)}")
        return points

    def sites(self, k: int, count: int, model: Model, generator: torch.Generator) -> Tensor:
        """The sites of a design that is `fixed`."""
        if self.design.points is not None:
            return self.points(k, model)
        low, high = self.box(k, model)
        sites = low + fill_cube(self.design.kind, count, model.x0, generator) * (high - low)
        return torch.where(model.whole, model.x0 + (sites - model.x0).round(), sites)


def resolve_design(design: str | Design | None) -> Design:
    if design is None or isinstance(design, str):
        return Design(design or "auto")
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a name or a Design, got {type(design).__name__}. "
            "For your own sites use Design(points=...)"
        )
    return design


def fill_cube(kind: str, count: int, like: Tensor, generator: torch.Generator) -> Tensor:
    """Points in the unit cube of `like`'s dimension. Grids round `count` down to a full one."""
    dim = len(like)
    if kind == "uniform":
        return uniform(like, generator, count, dim)
    if kind in ("lattice", "stratified"):
        side = math.floor(count ** (1 / dim) + 1e-9)
        if side < 2:
            raise ValueError(
                f"a {kind} design in {dim} dimensions needs at least {2**dim:,} sites, got "
                f"{count:,}. Use 'sobol' or the automatic design"
            )
        axis = torch.arange(side, device=like.device, dtype=like.dtype)
        cells = torch.cartesian_prod(*[axis] * dim).view(-1, dim)
        if kind == "lattice":
            return cells / (side - 1)
        return (cells + uniform(like, generator, *cells.shape)) / side
    seed = int(torch.randint(2**31, (), generator=generator, device=like.device))
    if kind == "sobol":
        with CPU:
            engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed)
            points = engine.draw(count, dtype=like.dtype)
        points[0] = engine.shift.to(points) / 2**engine.MAXBIT  # it keeps this in the default dtype
        return points.to(like.device)
    from scipy.stats import qmc

    sampler = qmc.Halton if kind == "halton" else qmc.LatinHypercube
    return like.new_tensor(sampler(dim, rng=seed).random(count))


def _at(setting: Any, k: int) -> Any:
    return setting(k) if callable(setting) else setting
