"""Error and time beside the specialists, each on its own ground, in one run on one thread.

    pip install -e '.[peers]' && OMP_NUM_THREADS=1 python experiments/peers.py [put chain ...]

Each row is the second of two calls, so that imports and compiling are left out. Only a solve of
over five seconds is called once. A time leaves out the judging of a policy.
"""

import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np
import QuantLib as ql
import torch
from quantecon.markov import DiscreteDP, backward_induction
from scipy import sparse, stats
from stockpyl import ss, ssm_serial, wagner_whitin

import torch_rmc as rmc
from torch_rmc import problems

TODAY, DAYS = ql.Date(1, 1, 2020), ql.Actual360()
ql.Settings.instance().evaluationDate = TODAY


def market(spot, rate, dividend, volatility):
    dividends, rates = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, DAYS)) for r in (dividend, rate)
    )
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, DAYS)
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.BlackScholesMertonProcess(
        quote, dividends, rates, ql.BlackVolTermStructureHandle(surface)
    )


def priced(option, engine):
    option.setPricingEngine(engine)
    return option.NPV()


def price(problem, paths):
    return rmc.evaluate(problem, rmc.solve(problem), paths=paths).value


def put():
    """The truth is QuantLib's own, on a grid twenty times as fine each way."""
    process, payoff = market(36, 0.06, 0, 0.2), ql.PlainVanillaPayoff(ql.Option.Put, 40)
    dates = ql.BermudanExercise([TODAY + 6 * k for k in range(1, 61)])

    def by_differences(nodes):
        engine = ql.FdBlackScholesVanillaEngine(process, nodes, nodes)
        return priced(ql.VanillaOption(payoff, dates), engine)

    def by_regression():
        engine = ql.MCAmericanEngine(
            process, "pr", 60, antitheticVariate=True, requiredSamples=2**16, seed=1, polynomOrder=3
        )
        return priced(ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + 360)), engine)

    truth = by_differences(6000)
    return (lambda value: abs(value / truth - 1)), {
        "QuantLib, finite differences": partial(by_differences, 300),
        "QuantLib, Longstaff–Schwartz": by_regression,
        "torch-rmc": partial(price, problems.put(steps=60), 2**14),
    }


def max_call():
    """The truth is the middle of Becker, Cheridito and Jentzen's (2019) bounds."""
    assets = ql.StochasticProcessArray([market(100, 0.05, 0.1, 0.2)] * 5, np.eye(5).tolist())
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))

    def by_regression():
        engine = ql.MCAmericanBasketEngine(
            assets,
            "pr",
            9,
            antitheticVariate=True,
            requiredSamples=2**20,
            seed=1,
            nCalibrationSamples=2**15,
            polynomOrder=3,
        )
        return priced(ql.BasketOption(payoff, ql.AmericanExercise(TODAY, TODAY + 1080)), engine)

    return (lambda value: abs(value / 26.159 - 1)), {
        "QuantLib, Longstaff–Schwartz": by_regression,
        "torch-rmc": partial(price, problems.max_call(d=5), 2**17),
    }


def inventory():
    """The exact long-run cost of each (s, S), over that of Zheng and Federgruen's (1991)."""
    costs = 1, 9, 64, True, 50

    def ours():
        policy = rmc.solve(problems.inventory(mean_demand=50), stationary=True)
        stocks = torch.arange(0.0, 100)[:, None]
        orders = policy.action(0, stocks)
        last = int((orders > 0).nonzero()[-1, 0])
        return last, last + int(orders[last])

    def regret(rule):
        return ss.s_s_cost_discrete(*rule, *costs) / ss.s_s_cost_discrete(42, 108, *costs) - 1

    return regret, {"stockpyl": lambda: ss.s_s_discrete_exact(*costs)[:2], "torch-rmc": ours}


def lot_sizing():
    """Wagner and Whitin's (1958) example costs 864."""
    problem, given = problems.lot_sizing(), problems.lot_sizing.__kwdefaults__
    fees, demands = list(given["order_costs"]), list(given["demands"])
    return (lambda cost: cost / 864 - 1), {
        "stockpyl": lambda: wagner_whitin.wagner_whitin(12, 1, fees, demands)[1],
        "torch-rmc": lambda: -price(problem, 2),
    }


def chain():
    """Long-run costs on common noise, over that of stockpyl's levels, which are optimal."""
    leads, holding = (1, 1, 2), (1, 0.5, 0.2)
    problem = problems.serial(lead_times=leads, holding_costs=holding, shortage=9, deviation=1)
    stages = [name.removeprefix("stage_").partition("_")[0] for name in problem.names]
    stages = torch.tensor([0 if stage == "shop" else int(stage) for stage in stages])
    echelons = (stages[:, None] <= torch.arange(3)).double()
    hands = [problem.names.index(f"stage_{i}") for i in (1, 2)]
    slots = [int((stages == i).nonzero().max()) for i in range(3)]

    def by_levels():
        levels, _ = ssm_serial.optimize_base_stock_levels(
            num_nodes=3,
            node_order_in_system=[3, 2, 1],
            node_order_in_lists=[1, 2, 3],
            echelon_holding_cost=[0.5, 0.3, 0.2],
            lead_time=[leads[0] + 1, *leads[1:]],  # its shop's demand comes before its order
            stockout_cost=9,
            demand_mean=5,
            demand_standard_deviation=1,
        )

        def policy(k, x):
            sent = (x.new_tensor([levels[i] for i in (1, 2, 3)]) - x @ echelons).clamp(min=0)
            sent[:, :2] = sent[:, :2].minimum(x[:, hands])
            change = torch.zeros_like(x)
            change[:, slots], change[:, hands] = sent, -sent[:, :2]
            return change

        return policy

    def cost(policy):
        run = rmc.simulate(replace(problem, horizon=560, steps=560), policy, paths=1000)
        return -float((run.running_rewards + run.impulse_rewards)[:, 60:].mean())

    best = cost(by_levels())
    return (lambda policy: cost(policy) / best - 1), {
        "stockpyl": by_levels,
        "torch-rmc": partial(rmc.solve, problem, stationary=True),
    }


def lost_sales():
    """A lead time of 4 over 50 periods. The truth is QuantEcon's, whose time includes building
    its arrays. Orders are at most 12, and more than 40 in stock is thrown away."""
    steps, orders, stocks = 50, 13, 41

    def by_induction():
        shape = stocks, orders, orders, orders
        stock, *due, order = np.indices((*shape, orders)).reshape(5, -1, 1)
        demand = np.arange(stocks)
        chances = np.diff(stats.poisson(5).cdf(demand[:-1]), prepend=0, append=1)
        left = np.maximum(stock - demand, 0)
        rewards = -(left + 9 * np.maximum(demand - stock, 0)) @ chances
        after = np.ravel_multi_index((left + due[0], *due[1:], order), shape, mode="clip")
        pairs = np.arange(len(after))
        entries = np.tile(chances, len(pairs)), (pairs.repeat(stocks), after.ravel())
        moves = sparse.csr_matrix(entries, (len(pairs), np.prod(shape)))
        model = DiscreteDP(rewards, moves, 1 - 1e-12, *divmod(pairs, orders))
        return backward_induction(model, steps)[0][0, 0]

    def ours():
        problem = problems.lost_sales(lead_time=4, penalty=9, max_order=orders - 1, steps=steps)
        return price(problem, 2**12)

    truth = by_induction()
    return (lambda value: abs(value / truth - 1)), {"QuantEcon": by_induction, "torch-rmc": ours}


def timed(solve):
    for _ in range(2):
        began = time.perf_counter()
        found = solve()
        if (seconds := time.perf_counter() - began) > 5:
            break
    return found, seconds


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("| Problem | Solver | Error | Time |\n" + "|---" * 4 + "|")
    for case in (put, max_call, inventory, lot_sizing, chain, lost_sales):
        if case.__name__.startswith(tuple(sys.argv[1:]) or ""):
            error, solvers = case()
            for name, solve in solvers.items():
                found, seconds = timed(solve)
                row = f"`{case.__name__}` | {name} | {error(found):z.4%} | {seconds:.3g} s"
                print(f"| {row} |", flush=True)
