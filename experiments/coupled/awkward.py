"""Small models that once fell between the solver's ways."""

import torch_rmc as rmc

from . import chains, money


def _shop(demand, holding=1, shortage=20):
    return rmc.Stock(holding=holding, demand=demand, shortage=shortage, lost=True)


def shared_depot():
    stocks = {"depot": rmc.Stock(30, 0.5)} | {name: _shop(10) for name in "abc"}
    return chains.certain(stocks, [rmc.Route("depot", name, unit_cost=1) for name in "abc"], 1)


def transport():
    costs = {"d": (1, 4, 5), "e": (3, 1, 6), "f": (4, 3, 2)}
    stocks = {name: rmc.Stock(5) for name in costs} | {name: _shop(5, 0) for name in "abc"}
    routes = [
        rmc.Route(depot, shop, unit_cost=cost)
        for depot, row in costs.items()
        for shop, cost in zip("abc", row, strict=True)
    ]
    return chains.certain(stocks, routes, 1)


def two_packs():
    routes = [rmc.Route(None, "shop", 0, 0, cost, size) for cost, size in ((1, 12), (0.9, 50))]
    return chains.certain({"shop": _shop(148, 5)}, routes, 1)


def large_demand():
    return chains.certain({"shop": _shop(2500, 1, 9)}, [rmc.Route(None, "shop", unit_cost=1)], 1)


def steady_demand():
    return chains.in_a_row([0, 1], [1, 0.4], 9, 0, 750, 6.3, 8, [750, 750])


ALL = [
    shared_depot,
    transport,
    two_packs,
    large_demand,
    steady_demand,
    money.hedge,
    money.take_or_pay,
]
