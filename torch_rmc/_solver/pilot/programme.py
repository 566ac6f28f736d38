"""A supply network's best plan for one path of the noise, as a mixed-integer programme.

To give up one route for another takes many edits at once, which annealing seldom finds.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..._model.laws import drawing
from ..._model.model import Model
from ..._model.networks import Shipments, is_as_built, pipelines_of, shipments_of

_MOST_CELLS = 3000
_WORK = 200_000  # nodes times cells. A limit on the time would not repeat


class Programmed(NamedTuple):
    sizes: Tensor  # (steps, routes)
    optimum: float | None  # of the programme, if that was proved


def programmed(model: Model, noise: Tensor) -> Programmed | None:
    """`None` for another model, or a vast one. It sees no reward or bound that was added, and
    simplifies capacities, so a simulation must confirm it."""
    from scipy import optimize, sparse

    network, steps = shipments_of(model.problem), model.steps
    if not network or (cells := steps * len(network.routes)) > _MOST_CELLS:
        return None
    routes, stocks, (move,) = network.routes, list(network.stocks.values()), model.moves
    demand, given = _flows(model, network, noise)
    unit = np.zeros(len(routes)) if move.sizes.unit is None else move.sizes.unit.cpu().numpy()
    pack = np.where(unit > 0, unit, 1)
    ample = demand.sum() + np.abs(given).sum() + pack
    most = np.minimum([route.max_size or np.inf for route in routes], ample) / pack

    # The variables, each step after step: packs shipped, routes used, what is left, what is short.
    names, same = list(network.stocks), sparse.eye_array(steps)
    flows = sparse.csr_array((steps * len(stocks), cells))
    for j, route in enumerate(routes):
        for name, way, lag in ((route.source, -1, 0), (route.target, 1, route.lead_time)):
            if name and lag < steps:
                cell = np.zeros((len(stocks), len(routes)))
                cell[names.index(name), j] = way * pack[j]
                flows += sparse.kron(sparse.eye_array(steps, k=-lag), cell)
    backlogs = np.array([bool(stock.law) and not stock.lost for stock in stocks], float)
    before, each = sparse.eye(steps, k=-1), np.eye(len(stocks))
    balance = [
        flows,
        None,
        sparse.kron(before - same, each),
        sparse.kron(same, each) - sparse.kron(before, each * backlogs),
    ]
    opening = [sparse.eye_array(cells), -sparse.diags_array(np.tile(most, steps)), None, None]
    net = (demand - given).ravel()

    def by_step(*columns: ArrayLike) -> np.ndarray:
        return np.concatenate([np.tile(column, steps) for column in columns])

    discounts = model.discount ** np.arange(steps)
    costs: list[ArrayLike] = [
        pack * [route.unit_cost for route in routes],
        [route.fixed_cost for route in routes],
        [stock.holding for stock in stocks],
        [stock.shortage for stock in stocks],
    ]
    room = np.array([np.inf if s.capacity is None else s.capacity for s in stocks]) - demand
    shortest = np.where(backlogs, np.inf, demand)
    tops = np.r_[by_step(most, 0 * pack + 1), room.clip(0).ravel(), shortest.ravel()]
    found = optimize.milp(
        np.concatenate([np.outer(discounts, np.array(cost)).ravel() for cost in costs]),
        integrality=by_step(unit > 0, pack > 0, 0 * backlogs, 0 * backlogs),
        bounds=optimize.Bounds(0, tops),
        constraints=optimize.LinearConstraint(
            sparse.block_array([balance, opening]),
            np.r_[net, np.full(cells, -np.inf)],
            np.r_[net, np.zeros(cells)],
        ),
        options={"node_limit": _WORK // cells, "mip_rel_gap": 1e-4},
    )
    if found.x is None:
        return None
    packs, used = found.x[: 2 * cells].reshape(2, steps, -1)
    sizes = np.where(unit > 0, packs.round(), packs * (packs > 1e-9 * most)) * pack * (used > 0.5)
    proved = found.success and is_as_built(model.problem)
    return Programmed(model.x0.new_tensor(sizes), -found.fun if proved else None)


def _flows(model: Model, network: Shipments, noise: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Each `(steps, stocks)`: the demand, and what a stock starts with or has on its way."""
    columns, x0 = iter(noise.split(1, 1)), model.x0.cpu().numpy()
    laws, none = [stock.law for stock in network.stocks.values()], noise.new_zeros(model.steps, 1)
    demand = torch.cat([drawing([law], noise)(next(columns)) if law else none for law in laws], 1)
    pipelines = pipelines_of(list(network.stocks), network.routes)
    leads, given = dict(pipelines.leads), np.zeros((model.steps, len(laws)))
    for i in range(len(laws)):
        for lead in range(min(model.steps, 1 + leads.get(i, 0))):
            given[lead, i] = x0[pipelines.slot(i, lead)]
    return demand.clamp(min=0).cpu().numpy(), given
