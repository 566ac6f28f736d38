"""Small models with rare events, far prizes or neither, each with its exact answer.

The answer comes from the grid solver, on nodes that are placed by hand, and with any event stated
as a Bernoulli law, whose outcomes it sums. The model under test may state the event in another way.
"""

import random
import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

import torch_rmc as rmc


class Hazard(NamedTuple):
    problem: rmc.Problem
    reference: rmc.Problem
    axes: object  # gives the nodes for a fineness
    words: str

    def exact(self, fineness=1):
        with warnings.catch_warnings(action="ignore"):
            # The value jumps at a prize, where a maximum would feed on the error of few nodes.
            count = round((601 if "prize" in self.words else 61) * fineness)
            nodes = {} if "whole" in self.words else {"nodes": count}
            return rmc.solve_grid(self.reference, axes=self.axes(fineness), **nodes)


def stated_event(way, chance):
    """Laws, and whether the event has come, given their columns."""
    if way == "normal":
        return [stats.norm()], lambda noise: noise[:, 0] > stats.norm.isf(chance)
    if way == "uniform":
        return [stats.uniform()], lambda noise: noise[:, 0] < chance
    if way == "both":
        return [stats.bernoulli(chance**0.5)] * 2, lambda noise: noise.prod(1) > 0
    if way == "middle":
        law = stats.rv_discrete(values=([0, 1, 2], [0.3, chance, 0.7 - chance]))
        return [law], lambda noise: noise[:, 0] == 1
    return [stats.bernoulli(chance)], lambda noise: noise[:, 0] > 0


def prize_of(rng, steps, whole):
    """A reward of the step and the first coordinate, and where it is paid."""
    centre, width = 6 * 30 ** rng.random(), 0.3 * 10 ** rng.random()
    centre, width = (round(centre), round(width) + 0.5) if whole else (centre, width)
    height, shape = rng.uniform(2, 12), rng.choice(["box", "box", "bump", "once"])
    date = rng.randrange(steps)

    def prize(t, x):
        apart = (x - centre) / width
        paid = (-apart.square()).exp() if shape == "bump" else (apart.abs() <= 1).to(x)
        return height * paid * (steps * (t == date) if shape == "once" else 1)

    return prize, (centre, width), f"{shape} at {centre:.3g} ± {width:.2g}"


def drawn(seed):
    """A quarter have a rare event, and a quarter a far prize."""
    rng, twist = random.Random(seed), ("plain", "event", "plain", "prize")[seed % 4]
    family = rng.choice(["stock", "stock", "whole", "store"][: 3 if twist == "prize" else 4])
    steps, chance, mean = rng.randint(3, 10), 10 ** -rng.uniform(3, 7), rng.uniform(0.2, 1.5)
    harm = rng.choice(["loss", "gain", "jump", "lasting"][: 3 if family == "store" else 4]) * (
        twist == "event"
    )
    way = rng.choice(["bernoulli", "normal", "uniform", "both", "middle"])
    fee, unit_cost, drift, spread = (
        rng.uniform(*ends) for ends in ((0.3, 3), (0, 0.4), (0.3, 1.5), (0.2, 1))
    )
    whole, kinked, rate = family == "whole", rng.random() < 0.5, rng.choice([0, 0.05])
    words, marks, most = [family, twist, f"{steps} steps"], [], None
    prize, jump = (
        lambda t, x: 0,
        round(mean / chance if kinked or family == "store" else (mean / chance) ** 0.5),
    )
    if twist == "prize":
        prize, place, shown = prize_of(rng, steps, whole)
        marks, unit_cost = [place], unit_cost * 10 / place[0]
        most = rng.choice([None, None, round(1.5 * place[0]), round(place[0] / 2 + 2)])
        # The value also jumps where the prize comes within reach.
        marks += [(place[0] - most, place[1] + 1)] if most and most < place[0] else []
        words += [shown, f"moves up to {most}"]
    if harm:
        words += [f"{harm} of chance {chance:.0e} by {way}"]

    def running(t, x):
        if family == "store":
            return 2 - 0.05 * x[:, 1]
        gap = x[:, 0] - 1
        cost = gap.maximum(-2 * gap) if kinked else gap.square()
        cost = cost.where(gap < 0, cost.clamp(max=3)) if twist == "prize" else cost
        lasting = (
            x[:, 1] * mean / chance / steps * x[:, 0].clamp(0, 4) / 2 if harm == "lasting" else 0
        )
        return 10 - cost + prize(t, x[:, 0]) - lasting

    def problem(laws, comes):
        def step(t, x, noise):
            hit, later = comes(noise[:, 1:]).to(x) if harm else 0, x.clone()
            if family == "store":
                later[:, 0] = (
                    0.6 * x[:, 0].clamp(max=8)
                    + spread * noise[:, 0]
                    + (harm == "jump") * hit * jump / 4
                )
            else:
                later[:, 0] -= (noise[:, 0] if whole else drift + spread * noise[:, 0]) + (
                    harm == "jump"
                ) * hit * jump
            if harm == "lasting":
                later[:, 1] = x[:, 1].maximum(hit)
            exposure = x[:, -1].clamp(0, 4) / (4 if family == "store" else 1)
            return later, {"loss": -1, "gain": 1}.get(harm, 0) * hit * mean / chance * exposure

        noise = [stats.poisson(drift) if whole else stats.norm(), *laws * bool(harm)]
        if family == "store":
            trade = rmc.GeneralImpulse(
                lambda t, x, z: -x[:, 0] * z[:, 0] - fee / 10, -1, 1, [1], True
            )
            bounds = [None, 0], [None, 4]
            return rmc.Problem(
                rmc.Transition(step, noise=noise),
                [trade],
                [0, 1],
                steps,
                steps,
                rate,
                running,
                None,
                bounds,
            )
        order = rmc.LinearImpulse("up", fee, unit_cost, coords=[0], integer=whole, max_size=most)
        x0 = [0] * (1 + (harm == "lasting"))
        return rmc.Problem(
            rmc.Transition(step, noise=noise), [order], x0, steps, steps, rate, running
        )

    def axes(fineness):
        """Cells widen smoothly with their distance from each place of interest."""
        side = 1 / 4 if family == "store" else -1
        places = [(0, 3), *marks, *[(side * jump, 4)] * (harm == "jump")]
        low, high = (
            -30 + 4 * min(side * jump, 0) * (harm == "jump"),
            30 + 2 * max(max(places)[0], 0),
        )
        cell, line = (0.03 if family == "store" or harm == "lasting" else 0.01) / fineness, [low]
        while line[-1] < high:
            away = min(max(abs(line[-1] - centre) - width, 0) for centre, width in places)
            line.append(line[-1] + cell * (1 + away) * (1 + (away > 30)))
        line = np.unique(np.r_[line, np.arange(-40, 230)].round()) if whole else np.array(line)
        return (
            [line, range(5)]
            if family == "store"
            else [line, [0, 1]]
            if harm == "lasting"
            else [line]
        )

    return Hazard(
        problem(*stated_event(way, chance)),
        problem(*stated_event("", chance)),
        axes,
        ", ".join(words),
    )
