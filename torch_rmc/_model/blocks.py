"""Networks of stocks that share no route, and so are problems of their own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .networks import Shipments, is_as_built, network, pipelines_of, shipments_of
from .problem import Problem


class Piece(NamedTuple):
    """A problem of its own, and where its coordinates and its parts lie among the whole one's."""

    problem: Problem
    coords: list[int]
    parts: list[int]


def pieces_of(problem: Problem) -> list[Piece]:
    """None unless there are several. They leave out any reward or bound that was added."""
    if not (shipments := shipments_of(problem)) or len(groups := _groups(shipments)) < 2:
        return []
    stocks, routes = shipments.stocks, shipments.routes
    pipelines = pipelines_of(list(stocks), routes)
    places = {name: i for i, name in enumerate(stocks)}
    leads, pieces, x0 = dict(pipelines.leads), [], np.array(problem.x0)
    for names in groups:
        own = [places[name] for name in names]
        coords = own + [pipelines.slot(i, n + 1) for i in own for n in range(leads.get(i, 0))]
        parts = [j for j, route in enumerate(routes) if route.target in names]
        alone = network(
            {n: stocks[n] for n in names}, tuple(routes[j] for j in parts), shipments.whole
        )
        times = {name: getattr(problem, name) for name in ("horizon", "steps", "discount_rate")}
        pieces.append(Piece(replace(alone, x0=x0[coords].tolist(), **times), coords, parts))
    return pieces


def block_count(problem: Problem) -> int:
    """One, unless it has pieces and they say all."""
    shipments = shipments_of(problem)
    return len(_groups(shipments)) if shipments and is_as_built(problem) else 1


def _groups(shipments: Shipments) -> list[list[str]]:
    """Stocks that no route touches join the first group."""
    from scipy.sparse import coo_array, csgraph

    places = {name: i for i, name in enumerate(shipments.stocks)}
    ends = [(places[r.source or r.target], places[r.target]) for r in shipments.routes]
    links = coo_array((np.ones(len(ends)), np.transpose(ends)), shape=(len(places),) * 2)
    labels = csgraph.connected_components(links, directed=False)[1].tolist()
    served, groups = [labels[target] for _, target in ends], dict[int, list[str]]()
    for name, label in zip(places, labels, strict=True):
        groups.setdefault(label if label in served else served[0], []).append(name)
    return list(groups.values())
