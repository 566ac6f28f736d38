"""The pilot's budgets and rates, in one table, and how they change as it goes."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from ..._model.model import Model
from ..._runtime.memory import GPU_FACTOR

LET_GO = 0.5  # the progress by which the moves that were shown no longer count


@dataclass(frozen=True)
class Tuning:
    """At an effort of one."""

    rounds: int = 200
    sites: int = 3072  # fresh post-decision states in a round, each with two antithetic branches
    batch: int = 384
    q_updates: int = 16  # in a round
    z_updates: int = 8
    turn_every: int = 2  # rounds, for the optimisers' axes
    plan_rounds: int = 600  # of the open-loop plan
    plan_tries: int = 48
    most_noise: float = 0.25  # as a share of a period's change, beyond which no plan is made
    beside_a_plan: float = 0.3  # the share of the effort where a plan is all that can happen
    episode: int = 32  # the steps of a stationary path in a round
    restarts: float = 0.1  # the share of those paths that start again in a round, at least
    scattered: float = 0.125  # the share of the paths that start where others have been
    width: int = 64
    depth: int = 2
    q_rate: float = 0.01
    z_rate: float = 0.005
    stride: float = 0.15  # of Z-hat's labels, in spreads of the state
    gates_a_try: int = 7  # a site tries flipping one in so many gates,
    most_tries: int = 5  # and this many at most
    gate_weight: float = 2.0  # of whether to move, against how far
    trace: float = 0.4  # λ of TD(λ) at the end. It starts at one
    pathwise: float = 0.2  # Z-hat's trust in the paths' own gradients, which starts at one
    myopia: float = 0.1  # extra discounting at the start
    fall: float = 4.0  # of Z-hat's pace, in powers of e
    floor: float = 0.2  # the least spread, in a period's changes
    growth: float = 1.05  # the most that a spread grows in a round
    jitter: float = 0.15  # exploration: of sizes, in spreads,
    leaps: float = 0.15  # the chance that a size changes by a large factor,
    ties: float = 0.1  # the blur of near ties, in fees,
    flips: float = 0.05  # and the chance that a gate or a choice goes any way

    @staticmethod
    def at(effort: float, certain: bool, steps: float, model: Model) -> "Tuning":
        """Time grows about as the effort does."""
        # The further the horizon, the longer Q-hat's early errors go round, and the smaller the
        # usual spreads are beside those of the way in.
        far, usual = min(1, max(0, (steps - 12) / 36)), Tuning()
        usual = replace(usual, myopia=usual.myopia + 0.2 * far, floor=usual.floor + 0.3 * far)
        # A short trace has less noise, but leans on Q-hat, whose errors add up over a long run.
        usual = replace(usual, trace=usual.trace + 0.45 * max(0, 1 - 24 / steps))
        # Many amounts need wider networks, which learn more slowly.
        many = min(1, max(0, (model.decision.parts - 16) / 48))
        usual = replace(
            usual,
            width=round(usual.width * (1 + 3 * many)),
            rounds=round(usual.rounds * (1 + 1.5 * many**2)),
            q_rate=usual.q_rate * (1 - 0.7 * many),
            z_rate=usual.z_rate * (1 - 0.7 * many),
        )

        def budgets(effort: float, rounds: int, *batches: int) -> list[int]:
            larger = effort**0.4 * (GPU_FACTOR if model.x0.is_cuda else 1)
            return [
                max(4, round(rounds * effort**0.6)),
                *(max(8, round(n * larger)) for n in batches),
            ]

        learning = effort * (usual.beside_a_plan if certain else 1)
        rounds, sites, batch = budgets(learning, usual.rounds, usual.sites, usual.batch)
        plan_rounds, plan_tries = budgets(effort, usual.plan_rounds, usual.plan_tries)
        planning = {"plan_rounds": plan_rounds, "plan_tries": plan_tries}
        return replace(usual, rounds=rounds, sites=sites, batch=batch, **planning)

    def phase(self, done: int, like: Tensor) -> Tensor:
        """The figures of a `Phase`. Early on Q-hat knows nothing, so the paths are trusted. Late,
        ever shorter steps settle Z-hat on kinks that are far narrower than Q-hat can follow."""
        progress, warming = done / self.rounds, min(1, (done + 1) / (1 + self.rounds // 20))
        early = max(0, 1 - progress / 0.6)
        pace = min(1, math.exp(self.fall * (0.3 - progress) / 0.7))
        stride, heat = self.stride * warming * pace, math.sqrt(pace)
        figures = {
            "q_rate": self.q_rate * warming * min(1, 0.01 + 1.5 * (1 - progress)),
            "z_rate": self.z_rate * warming * pace,
            "stride": stride,
            "jitter": self.jitter * heat,
            "leaps": self.leaps * (early + 0.2) * heat,
            "flips": self.flips * heat,
            "trace": 1 - (1 - self.trace) * progress**2,
            "pathwise": max(self.pathwise, min(1, 2 * early)),
            "muting": max(0.5, min(1, 2 * early)),
            "patience": 1 - self.myopia * max(0, 1 - 2.5 * progress) ** 2,
            "restarts": self.restarts + max(0, 1 - progress / 0.3),
            "denial": progress < 0.3,
            "hold": min(1, (LET_GO - progress) / 0.2),
        }
        return like.new_tensor([figures[name] for name in Phase._fields])


class Phase(NamedTuple):
    """The settings that change from round to round: tensors, as a CUDA graph needs."""

    q_rate: Tensor
    z_rate: Tensor
    stride: Tensor
    jitter: Tensor
    leaps: Tensor
    flips: Tensor
    trace: Tensor
    pathwise: Tensor
    muting: Tensor  # of the sites where Q is steepest
    patience: Tensor  # a factor on the discount
    restarts: Tensor
    denial: Tensor  # one while heads go without some parts
    hold: Tensor  # the weight of the moves that were shown
