"""Supply networks, as ordinary problems: one impulse with a part for each route."""

import math
import numbers
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._runtime.errors import unknown
from .._runtime.tensors import Constant
from .arguments import number, store
from .delays import Pipelines
from .dynamics import Transition
from .impulses.base import Impulse, changed
from .impulses.linear import LinearImpulse
from .impulses.together import Together
from .laws import Discrete, Law, laws_of
from .limits import limited
from .names import checked_names
from .problem import Problem


@dataclass(frozen=True)
class Stock:
    """`holding` and `shortage` are paid for each unit left or short after the period's demand.
    What is short is `lost`, or else backlogged.

    `demand` is a number, or anything that a `Transition` takes as `noise`. Below zero it counts as
    none. No shipment takes the stock above `capacity`, and what would arrive above it is lost.
    """

    start: float = 0
    holding: float = 0
    demand: Any = field(default=None, compare=False)
    shortage: float = 0
    lost: bool = False
    capacity: float | None = None
    law: Law | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.lost not in (True, False):
            raise TypeError(f"Stock lost must be True or False, got {self.lost!r}")
        backlogs = self.demand is not None and not self.lost
        store(
            self,
            start=number("Stock start", self.start, least=None if backlogs else 0),
            holding=number("Stock holding", self.holding, least=0),
            shortage=number("Stock shortage", self.shortage, least=0),
        )
        if self.capacity is not None:
            store(self, capacity=number("Stock capacity", self.capacity, least=0))
            if self.start > self.capacity:
                raise ValueError(
                    f"Stock start {self.start:g} is above its capacity {self.capacity:g}"
                )
        if self.demand is not None:
            given = [self.demand] if isinstance(self.demand, numbers.Real) else self.demand
            laws = laws_of("Stock demand", given)
            if (columns := sum(law.columns for law in laws)) != 1:
                raise ValueError(f"Stock demand has {columns} columns, expected one")
            store(self, law=laws[0])


@dataclass(frozen=True)
class Route:
    """A `source` of `None` is an outside supplier with no limit. A shipment leaves at once, and
    can be used `lead_time` periods later."""

    source: str | None
    target: str
    lead_time: int = 0
    fixed_cost: float = 0
    unit_cost: float = 0
    multiple: float | None = None
    max_size: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.target, str) or not isinstance(self.source, str | None):
            raise TypeError(
                "a Route goes from the name of a stock, or None, to the name of a stock, got "
                f"{self.source!r} and {self.target!r}"
            )
        name = f"the route {in_words(self)}"
        if self.source == self.target:
            raise ValueError(f"{name} leads nowhere")
        store(
            self,
            lead_time=limited(f"lead_time of {name}", self.lead_time, "periods of lead time", 0),
            fixed_cost=number(f"fixed_cost of {name}", self.fixed_cost, least=0),
            unit_cost=number(f"unit_cost of {name}", self.unit_cost),
        )
        for rule in ("multiple", "max_size"):
            if (value := getattr(self, rule)) is not None:
                store(self, **{rule: number(f"{rule} of {name}", value, positive=True)})


def in_words(route: Route) -> str:
    return f"from {route.source or 'outside'} to {route.target}"


@dataclass(frozen=True)
class Shipments(Together):
    """Each of the `routes` has a column, and the coordinates of its target and all on its way.
    The rest is what the network was built from, so that it can be taken apart."""

    routes: tuple[Route, ...] = ()
    positions: tuple[tuple[int, ...], ...] = ()
    whole: bool = False
    stocks: dict[str, Stock] = field(default_factory=dict, compare=False, repr=False)
    dynamics: Transition | None = field(default=None, compare=False, repr=False)


def _labels(routes: Sequence[Route]) -> tuple[str, ...]:
    """Routes between the same two stocks are numbered."""
    stems = [f"{route.source or 'outside'}_to_{route.target}" for route in routes]
    totals, seen, labels = Counter(stems), Counter[str](), []
    for stem in stems:
        seen[stem] += 1
        labels.append(stem + f"_{seen[stem]}" * (totals[stem] > 1))
    return tuple(labels)


def shipments_of(problem: Problem) -> Shipments | None:
    first = problem.impulses[0]
    return first if isinstance(first, Shipments) and len(problem.impulses) == 1 else None


def is_as_built(problem: Problem) -> bool:
    """Whether it is a network in which nothing but the start and the times have been replaced."""
    shipments = shipments_of(problem)
    added = problem.running_reward, problem.terminal_reward, problem.bounds
    return bool(shipments and problem.dynamics is shipments.dynamics and not any(added))


def supply_chain(
    stocks: Mapping[str, Stock], routes: Sequence[Route], steps: int, discount_rate: float = 0
) -> Problem:
    """A network of named `stocks`. In each period: ship along any of the `routes`, meet demand,
    and pay. Goods on their way cost nothing to hold. Units are whole if every demand is.

    The state is the stocks, and then `NAME_due_1` and so on for what is on its way to each.
    """
    _check(stocks, routes)
    laws = [stock.law for stock in stocks.values() if stock.law]
    integer = all(isinstance(law, Discrete) and not (law.rows % 1).any() for law in laws)
    problem = network(dict(stocks), tuple(routes), integer)
    return replace(
        problem, horizon=limited("steps", steps, "steps"), steps=steps, discount_rate=discount_rate
    )


def network(stocks: dict[str, Stock], routes: tuple[Route, ...], integer: bool) -> Problem:
    """Over one period."""
    names, laws = list(stocks), [stock.law for stock in stocks.values() if stock.law]
    pipelines, places = pipelines_of(names, routes), {name: i for i, name in enumerate(names)}
    limited("the count of stocks and of what is due", len(names) + pipelines.length, "coordinates")
    targets = [places[route.target] for route in routes]
    step, leads = _Period(stocks, pipelines), dict(pipelines.leads)
    dynamics = Transition(step, noise=laws) if laws else Transition(step, 0)
    positions = (tuple(pipelines.slot(i, n) for n in range(leads.get(i, 0) + 1)) for i in targets)
    shipments = Shipments(
        tuple(_part(route, places, pipelines, integer) for route in routes),
        room=_room(stocks, routes, pipelines),
        names=_labels(routes),
        routes=routes,
        positions=tuple(positions),
        whole=integer,
        stocks=stocks,
        dynamics=dynamics,
    )
    x0 = [stock.start for stock in stocks.values()] + [0] * pipelines.length
    return Problem(dynamics, [shipments], x0, 1, 1, names=pipelines.names(names))


def pipelines_of(names: list[str], routes: Sequence[Route]) -> Pipelines:
    leads = dict.fromkeys(names, 0)
    for route in routes:
        leads[route.target] = max(leads[route.target], route.lead_time)
    return Pipelines(len(names), tuple((i, lead) for i, lead in enumerate(leads.values()) if lead))


def _check(stocks: Any, routes: Any) -> None:
    if not isinstance(stocks, Mapping) or not all(isinstance(s, Stock) for s in stocks.values()):
        raise TypeError(f"stocks must map names to Stocks, got {stocks!r}")
    if not isinstance(routes, Sequence) or not all(isinstance(r, Route) for r in routes):
        raise TypeError(f"routes must be a list of Routes, got {routes!r}")
    names = list(checked_names(list(stocks)) or ())
    for route in routes:
        for name in (
            name for name in (route.source, route.target) if name is not None and name not in stocks
        ):
            raise unknown(f"stock in the route {in_words(route)}:", name, names)
    limited("the count of routes", len(routes), "routes", 0)
    onward, supplied = defaultdict[str | None, list[str]](list), set()
    for route in routes:
        onward[route.source].append(route.target)
    filled = [None, *(name for name in names if stocks[name].start > 0)]
    while filled:
        supplied.update(targets := onward.pop(filled.pop(), []))
        filled += targets
    for name in (name for name in names if stocks[name].law and name not in supplied):
        raise ValueError(
            f"no route can supply the demand at {name!r}: none leads there from outside, or from "
            "a stock that starts with goods"
        )
    if not routes:
        raise ValueError("routes is empty, expected at least one route")


def _part(route: Route, places: dict[str, int], pipelines: Pipelines, integer: bool) -> Impulse:
    try:
        impulse = LinearImpulse(
            *("up", route.fixed_cost, route.unit_cost),
            coords=[pipelines.slot(places[route.target], route.lead_time)],
            integer=integer and not (route.multiple or 0) % 1,
            max_size=route.max_size,
            multiple=route.multiple,
        )
    except ValueError as error:
        cause = str(error).removeprefix("LinearImpulse ")
        raise ValueError(f"the route {in_words(route)} {cause}") from None
    return changed(impulse, sources=(route.source and places[route.source],))


def _room(stocks: Mapping[str, Stock], routes: Sequence[Route], pipelines: Pipelines) -> Any:
    low, high = ([way * math.inf] * (pipelines.dim + pipelines.length) for way in (-1, 1))
    sources, leads = {route.source for route in routes}, dict(pipelines.leads)
    for i, (name, stock) in enumerate(stocks.items()):
        if name in sources:
            low[i] = 0
        if stock.capacity is not None:
            backlogs = stock.law and not stock.lost  # which a larger shipment may have to fill
            for lead in range(1 + leads.get(i, 0) * (not backlogs)):
                high[pipelines.slot(i, lead)] = stock.capacity
    return (tuple(low), tuple(high)) if any(map(math.isfinite, low + high)) else None


class _Period:
    def __init__(self, named: dict[str, Stock], pipelines: Pipelines) -> None:
        stocks = list(named.values())
        self.noise_names = tuple(name for name, stock in named.items() if stock.law)
        self.pipelines, self.capped = pipelines, any(s.capacity is not None for s in stocks)
        self.selling = Constant([i for i, stock in enumerate(stocks) if stock.law], torch.long)
        table = [
            [stock.holding for stock in stocks],
            [stock.shortage for stock in stocks],
            [-math.inf if stock.law and not stock.lost else 0 for stock in stocks],
            [math.inf if stock.capacity is None else stock.capacity for stock in stocks],
        ]
        self.table = Constant(table)

    def __call__(self, t: float, x: Tensor, demand: Tensor) -> tuple[Tensor, Tensor]:
        holding, shortage, least, most = self.table(x)
        left = x[:, : len(holding)].index_add(1, self.selling(x), demand.clamp(min=0), alpha=-1)
        following = self.pipelines.advanced(left.clamp(min=least), x)
        if self.capped:
            following = following.minimum(pad(most, (0, self.pipelines.length), value=math.inf))
        return following, left.clamp(max=0) @ shortage - left.clamp(min=0) @ holding
