"""Families of models on whole numbers. Each takes `vary`, which may change a figure a little."""

import math
import random

import torch
from scipy import stats

import torch_rmc as rmc

from .brute_force import BruteForce


def as_given(value):
    return value


def stated(step, laws, impulses, x0, low, high, steps, rate=0, bounded=False, seasonal=False):
    """With no `steps` it is stationary."""
    transition, count = rmc.Transition(step, noise=list(laws)), steps or 200
    bounds = (low, high) if bounded else None
    problem = rmc.Problem(transition, impulses, x0, count, count, rate, bounds=bounds)
    return BruteForce(problem, low, high, stationary=not steps, seasonal=seasonal)


def orders(top, *costs, **more):
    return rmc.LinearImpulse("up", *costs, bounds=(None, top), integer=True, **more)


def stock_costs(left, holding, shortage):
    return -torch.maximum(holding * left, -left.new_tensor(shortage) * left).sum(1)


def maintenance(vary=as_given, life=8, steps=24):
    """Four parts wear, and any that has failed stops the machine. One visit can renew several."""
    down = vary(30)

    def step(t, age, wear):
        worn = (age + wear).clamp(max=life)
        return worn, -down * (worn.amax(1) == life).to(age) - age.square().sum(1) / 100

    laws = [stats.binom(3, vary(p)) for p in (0.2, 0.3, 0.25, 0.35)]
    prices = [vary(price) for price in (3, 2, 4, 2.5)]
    visit = rmc.LinearImpulse("down", vary(8), 0, prices, bounds=(0, None), integer=True)
    return stated(step, laws, [visit], [0] * 4, [0] * 4, [life] * 4, steps, 0.01)


def dual_sourcing(vary=as_given, lead=2):
    """Goods come at once for a premium, or free after `lead` periods."""
    holding, shortage = vary(5), vary(495)

    def step(t, x, demand):
        left = x[:, :1] - demand
        following = [(left + x[:, 1:2]).clamp(-8, 16), x[:, 2:], 0 * left]
        return torch.cat(following, 1), stock_costs(left, holding, shortage)

    order = orders([16, 6], 0, [vary(20), 0], coords=[0, lead])
    none = [0] * lead
    return stated(
        step, [stats.randint(0, 5)], [order], [4, *none], [-8, *none], [16] + [6] * lead, None
    )


def one_machine(vary=as_given, room=14, steps=24):
    """Three products take turns on a machine. The last coordinate says which it is set up for."""
    change, lost = vary(6), vary(8)

    def step(t, x, demand):
        left = x[:, :3] - demand
        return torch.cat([left.relu(), x[:, 3:]], 1), stock_costs(left, 0.3, lost)

    def make(i):
        return rmc.GeneralImpulse(
            lambda t, x, z: -0.5 - change * (x[:, 3] != i).to(x),
            lower=0,
            upper=lambda t, x: (room - x[:, i, None]).clamp(0, 5),
            coords=[i],
            integer=True,
            effect=lambda t, x, z: (i - x) * x.new_tensor([0, 0, 0, 1]),
        )

    laws = [stats.binom(4, vary(p)) for p in (0.3, 0.2, 0.15)]
    return stated(
        step, laws, [*map(make, range(3))], [4, 4, 4, 0], [0] * 4, [room] * 3 + [2], steps
    )


def warehouse(vary=as_given, shops=2, room=8, top=20, steps=20):
    """A warehouse ships to shops at once, and its own order comes a period later."""
    trip, order, lost = vary(2), vary(12), [vary(cost) for cost in (9, 14, 11)[:shops]]

    def step(t, x, demand):
        left, (held, due) = x[:, :shops] - demand, x[:, shops:].split(1, 1)
        following = torch.cat([left.relu(), (held + due).clamp(max=top), 0 * due], 1)
        return following, stock_costs(left, 0.6, lost) - held[:, 0] / 4

    high = [room] * shops + [top, top]
    ship = rmc.GeneralImpulse(
        lambda t, x, z: -(z != 0).to(z) @ z.new_tensor([trip] * shops + [order]),
        lower=0,
        upper=high[:-1],
        coords=[*range(shops), shops + 1],
        integer=True,
        effect=lambda t, x, z: -z[:, :-1].sum(1, True) * x.new_tensor([0] * shops + [1, 0]),
    )
    laws = [stats.binom(4, vary(p)) for p in (0.5, 0.3, 0.4)[:shops]]
    x0 = [3] * shops + [6, 0]
    return stated(step, laws, [ship], x0, [0] * len(x0), high, steps, bounded=True)


def assembly(vary=as_given, room=15, steps=20):
    """Two products share the middle one of three components, which come on one truck."""
    margins = vary(9), vary(6)

    def step(t, x, demand):
        first = x[:, :2].amin(1).minimum(demand[:, 0])
        second = (x[:, 1] - first).minimum(x[:, 2]).minimum(demand[:, 1])
        left = x - torch.stack([first, first + second, second], 1)
        lost = (demand - torch.stack([first, second], 1)) @ x.new_tensor(margins)
        return left, -lost - 0.2 * left.sum(1)

    laws = [stats.binom(5, vary(0.35)), stats.binom(4, vary(0.4))]
    truck = orders(room, vary(7), 0.3, [vary(1.5) for _ in range(3)])
    return stated(step, laws, [truck], [2, 3, 2], [0] * 3, [room] * 3, steps)


def bicycles(vary=as_given, docks=11, steps=18):
    """Riders go round four stations, the other way after noon. A van moves bicycles between two."""
    empty, van = vary(4), vary(2.5)

    def step(t, x, riders):
        rides = x.minimum(riders)
        arrived = x - rides + rides.roll(1 if t < steps / 2 else -1, 1)
        turned_away = (riders - rides).sum(1) + (arrived - docks).relu().sum(1)
        return arrived.clamp(max=docks), -empty * turned_away

    def carry(source, target):
        return rmc.GeneralImpulse(
            lambda t, x, z: -van - 0.2 * z[:, 0].abs(),
            lower=-6,
            upper=6,
            coords=[target],
            integer=True,
            effect=lambda t, x, z: -z * (torch.arange(4) == source),
        )

    laws = [stats.binom(2, vary(p)) for p in (0.6, 0.25, 0.45, 0.15)]
    vans = [carry(i, j) for i in range(4) for j in range(i)]
    return stated(
        step, laws, vans, [4] * 4, [0] * 4, [docks] * 4, steps, bounded=True, seasonal=True
    )


def tandem(vary=as_given, room=14):
    """Jobs pass two queues. Servers cost by the period, and to hire or to release."""
    wage, refused = vary(1.6), vary(25)

    def step(t, x, noise):
        served = x[:, :2].minimum((x[:, 2:] + noise[:, 1:] - 1).relu() * (x[:, 2:] > 0))
        queues = x[:, :2] - served + torch.stack([noise[:, 0], served[:, 0]], 1)
        cost = refused * (queues - room).relu().sum(1) + x @ x.new_tensor([0.5, 0.8, wage, wage])
        return torch.cat([queues.clamp(max=room), x[:, 2:]], 1), -cost

    laws = [stats.binom(6, vary(0.4)), stats.binom(2, vary(0.5)), stats.binom(2, vary(0.5))]
    staff = [
        orders(6, vary(3), vary(1), coords=[2, 3]),
        rmc.LinearImpulse("down", vary(2), coords=[2, 3], bounds=(0, None), integer=True),
    ]
    return stated(step, laws, staff, [0, 0, 2, 2], [0] * 4, [room, room, 6, 6], None)


def remanufacturing(vary=as_given, room=26, steps=30):
    """Sold units come back, and can be rebuilt in batches. The market has three moods."""
    shortage, batch = vary(7), vary(6)

    def step(t, x, noise):
        goods, cores, in_use, mood = x.unbind(1)
        left = goods - noise[:, 0] - mood
        back = ((in_use + noise[:, 1]) / 4).floor().minimum(in_use)
        following = [
            left.relu(),
            (cores + back).clamp(max=14),
            (in_use - back + (goods - left.relu()) // 2).clamp(max=12),
            (mood + (noise[:, 2] == 0) * 1 - (noise[:, 2] == 1) * 1).clamp(0, 2),
        ]
        return torch.stack(following, 1), stock_costs(left[:, None], 0.4, shortage) - 0.1 * cores

    rebuild = rmc.GeneralImpulse(
        lambda t, x, z: -batch - 0.5 * z[:, 0],
        lower=0,
        upper=lambda t, x: x[:, 1:2].minimum(room - x[:, :1]),
        coords=[0],
        integer=True,
        effect=lambda t, x, z: -z * x.new_tensor([0, 1, 0, 0]),
    )
    laws = [stats.binom(5, vary(0.4)), stats.randint(0, 4), stats.randint(0, 6)]
    impulses = [orders(room, vary(14), 2, coords=[0]), rebuild]
    return stated(step, laws, impulses, [5, 0, 3, 1], [0] * 4, [room, 14, 12, 2], steps, 0.01)


def blood_bank(vary=as_given, life=5, most=8, steps=16):
    """Units keep for `life` periods. Most patients take the oldest, and some need the freshest."""
    shortage, waste = vary(12), vary(4)

    def step(t, x, demand):
        stock = x
        for wanted in demand.T:
            left = (stock.cumsum(1) - wanted[:, None]).relu()
            stock = left.diff(dim=1, prepend=0 * left[:, :1]).flip(1)
        short = demand.sum(1) - (x - stock).sum(1)
        following = torch.cat([stock[:, 1:], 0 * stock[:, :1]], 1)
        return following, -shortage * short - waste * stock[:, 0] - 0.2 * stock.sum(1)

    laws = [stats.binom(5, vary(0.3)), stats.binom(3, vary(0.25))]
    order = orders(most, vary(5), 1, coords=[life - 1])
    return stated(step, laws, [order], [0] * life, [0] * life, [most] * life, steps)


def fishery(vary=as_given, room=24, steps=25):
    """Young fish grow into adults, which breed, and which seals eat. Nets take both kinds."""
    boat, price = vary(6), vary(2)

    def step(t, x, luck):
        young, adults, seals = x.unbind(1)
        grown = ((young + luck[:, 0]) / 3).floor().minimum(young)
        born = adults * (2 + luck[:, 1]) // 5
        eaten = (seals * adults / 14).floor()
        seals = seals + (adults + 3 * luck[:, 2] > 16) * 1 - (adults + 3 * luck[:, 2] < 8) * 1
        fish = torch.stack([young - grown + born, adults + grown - eaten], 1).clamp(0, room)
        return torch.cat([fish, seals.clamp(0, 6)[:, None]], 1), 0.05 * adults

    net = rmc.GeneralImpulse(
        lambda t, x, z: -z @ z.new_tensor([0.6, price]) - 0.04 * z.sum(1) ** 2 - boat,
        lower=lambda t, x: -x[:, :2],
        upper=0,
        coords=[0, 1],
        integer=True,
    )
    cull = rmc.ResetImpulse(1, lambda t, x: -4 - x[:, 2], coords=[2])
    laws = [stats.randint(0, 3), stats.binom(3, vary(0.4)), stats.randint(0, 4)]
    return stated(step, laws, [net, cull], [8, 8, 2], [0] * 3, [room, room, 6], steps, 0.03)


# The sizes that a draw picks among.
FAMILIES = {
    maintenance: [{"life": 7}, {"life": 10, "steps": 16}],
    dual_sourcing: [{"lead": 3}, {"lead": 4}],
    one_machine: [{"room": 12}, {"room": 24}],
    warehouse: [{"room": 7, "top": 16}, {"shops": 3, "room": 6, "top": 14, "steps": 10}],
    assembly: [{"room": 12}, {"room": 18}],
    bicycles: [{"docks": 8}, {"docks": 12}],
    tandem: [{"room": 12}, {"room": 24}],
    remanufacturing: [{"room": 20}, {"room": 34}],
    blood_bank: [{"life": 4, "most": 12}, {"life": 5, "most": 11}],
    fishery: [{"room": 20}, {"room": 36}],
}


def drawn(seed):
    """A seed picks its family round and round, and its size and figures at random."""
    rng, family = random.Random(seed), list(FAMILIES)[seed % len(FAMILIES)]
    sizes = rng.choice(FAMILIES[family])
    return family(
        lambda value: value * math.exp(rng.uniform(-0.35, 0.35)), **sizes
    ), family.__name__
