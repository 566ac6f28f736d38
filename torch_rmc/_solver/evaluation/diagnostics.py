"""The reasons to trust or doubt a policy."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from ..._decision.rule import Rule
from ..._model.result import Result
from ..._runtime.tensors import normal

_MORE_EFFORT = "Raise effort"


class Tolerances(NamedTuple):
    """The figures above which a policy is in doubt."""

    edge: float
    outside: float
    fit_error: float
    value_gap: float  # as a share of the sums at stake


@dataclass(frozen=True)
class Diagnostics(Result):
    """See docs/diagnostics.md for how to read each figure. Shares are fractions, not percent."""

    fit_error: float
    outside_share: float
    edge_share: float
    z_hat_shortfall: float
    network_value: float
    simulated_value: float
    simulated_stderr: float
    passes: int
    solve_seconds: float
    settled: bool | None = None
    last_change: float | None = None
    average_reward: float | None = None
    warnings: tuple[str, ...] = ()
    table_states: int | None = None
    cut_off: tuple[tuple[float | None, float | None], ...] | None = None
    effort: float = 1  # that was asked for

    @staticmethod
    def restore(header: dict[str, Any]) -> "Diagnostics":
        cut_off = header.get("cut_off") and tuple(map(tuple, header["cut_off"]))
        tuples: dict[str, Any] = {"warnings": tuple(header["warnings"]), "cut_off": cut_off}
        return Diagnostics(**header | tuples)

    @property
    def value_gap(self) -> float:
        """The network's value at `x0`, less the simulated one."""
        return self.network_value - self.simulated_value


def doubts(
    figures: Diagnostics, most: Tolerances, stake: float, dtype: torch.dtype, placed: bool
) -> list[str]:
    """A message for each figure that is too large. `placed` says that the user chose the region."""
    wider = "Widen the design, or use the automatic one" if placed else None
    messages = []
    if figures.edge_share > most.edge:
        advice = wider or "If larger impulses always pay, the reward is unbounded: add bounds"
        messages.append(
            f"{figures.edge_share:.0%} of the impulses end at the edge of the trained region, "
            f"so the best target may lie beyond it. {advice}"
        )
    if figures.outside_share > most.outside:
        advice = wider or f"{_MORE_EFFORT}, or give a Design with a wider region"
        messages.append(
            f"{figures.outside_share:.0%} of the policy's states lie outside the trained region. "
            + advice
        )
    if figures.fit_error > most.fit_error:
        messages.append(
            f"Q-hat misses held-out targets by {figures.fit_error:.0%} of their spread. "
            f"{_MORE_EFFORT}, or use more replicates or a wider MLP"
        )
    if figures.z_hat_shortfall > 0.01:
        messages.append(
            f"Z-hat falls {figures.z_hat_shortfall:.1%} short of the direct search. "
            f"{_MORE_EFFORT}, or pass z_hat=False"
        )
    rounding = 1e3 * torch.finfo(dtype).eps * abs(figures.network_value) + 1e-12
    if abs(figures.value_gap) > most.value_gap * stake + 3.5 * figures.simulated_stderr + rounding:
        messages.append(
            f"the network values x0 at {figures.network_value:.6g}, but the policy earns "
            f"{figures.simulated_value:.6g} ± {figures.simulated_stderr:.2g}. "
            f"{_MORE_EFFORT}, or use a longer lookahead"
        )
    return messages


def time_warnings(rule: Rule, generator: torch.Generator) -> list[str]:
    message = (
        "the problem depends on time, and the stationary rule was fitted to t = 0 alone. "
        "Use stationary=False, or make time a coordinate"
    )
    return [message] if _depends_on_time(rule, generator) else []


def _depends_on_time(rule: Rule, generator: torch.Generator) -> bool:
    model = rule.q.model
    x = model.x0.repeat(32, 1)
    noise = normal(x, generator, len(x), model.noise_dim)
    x = model.step(0, x + rule.decide(x).z, noise)

    def behaviour(k: int) -> torch.Tensor:
        parts = [model.running(k, x), *model.transition(k, x, noise)]
        for move in model.moves:
            offered = x[move.on_offer(k, x)]
            if len(offered):
                lower, upper = move.limits(k, offered)
                z = move.allowed(torch.zeros_like(lower), lower, upper)
                parts += [lower, upper, move.reward(k, offered, z), move.widen(k, offered, z)]
        return torch.cat([part.flatten() for part in parts])

    first, later = behaviour(0), {min(1, model.steps - 1), model.steps // 3, model.steps - 1}
    return any(not torch.equal(first, behaviour(k)) for k in later)
