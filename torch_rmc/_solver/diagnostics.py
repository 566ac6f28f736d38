"""The reasons to trust or doubt a policy."""

import math
from dataclasses import dataclass, replace
from statistics import fmean, median

import torch

from .._control.estimation import estimate, mean_and_stderr
from .._model.model import Model
from .._runtime import normal
from .exploration import rule_at
from .settings import Settings
from .state import State

_PATHS = 4096
_LONGEST_STATIONARY_CHECK = 256
_MORE_EFFORT = "Raise effort"


@dataclass(frozen=True)
class Diagnostics:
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

    @property
    def value_gap(self) -> float:
        """The network's value at `x0`, less the simulated one."""
        return self.network_value - self.simulated_value


def stationary_drift(state: State) -> float:
    """What each further iteration would add to the values."""
    return fmean(record.drift for record in state.records[len(state.records) // 2 :])


def value_offset(settings: Settings, state: State) -> float:
    """The constant that turns a stationary rule's relative values into true ones."""
    discount = settings.model.discount
    if not settings.stationary or discount == 1:
        return 0
    risen, offsets = 0.0, []
    for record in reversed(state.records[len(state.records) // 2 :]):
        risen += record.rise
        offsets.append(record.drift / (1 - discount) - risen)
    return fmean(offsets)


def diagnose(settings: Settings, state: State) -> Diagnostics:
    model, plan = settings.model, state.plan
    simulated, stderr, spread = _simulate(settings, state)
    found = Diagnostics(
        fit_error=math.sqrt(median(record.held_out_loss for record in state.records)),
        outside_share=plan.outside,
        edge_share=plan.edge,
        z_hat_shortfall=fmean(record.z_shortfall for record in state.records),
        network_value=float(state.rules[0].value(model.x0[None])) + value_offset(settings, state),
        simulated_value=simulated,
        simulated_stderr=stderr,
        passes=plan.index,
        solve_seconds=0,
    )
    if settings.stationary:
        change = plan.change if plan.change is not None and math.isfinite(plan.change) else None
        average = stationary_drift(state) / model.dt if model.discount == 1 else None
        found = replace(found, settled=plan.settled, last_change=change, average_reward=average)
    warnings = _warnings(settings, state, found, max(abs(simulated), spread))
    return settings.team.agree(replace(found, warnings=tuple(warnings)))


def _simulate(settings: Settings, state: State) -> tuple[float, float, float]:
    """The value on fresh paths, its standard error, and the size of the sums at stake."""
    model, rules = settings.model, state.rules
    offset = value_offset(settings, state)
    if settings.stationary:
        # A finite run, closed by the rule's own value, checks the values that it implies.
        steps = min(model.steps, _LONGEST_STATIONARY_CHECK)
        gained = steps * stationary_drift(state) if model.discount == 1 else 0
        closed = replace(
            model.problem,
            steps=steps,
            horizon=steps * model.dt,
            terminal_reward=lambda x: rules[0].value(x) + (offset - gained),
        )
        model = Model(closed, model.device, model.dtype)
    paths = _PATHS if settings.model.dim > 1 else _PATHS // 2
    keys = (settings.seed, "diagnostics")
    found = estimate(
        model, [lambda k, x: rule_at(rules, k).decide(x)], model.x0, paths, keys, settings.team
    )
    value, stderr = mean_and_stderr(found.value[:, 0])
    turnover = stderr * math.sqrt(found.paths)
    if settings.stationary and model.discount == 1:
        turnover = max(turnover, abs(gained))
    return value, stderr, turnover


def _warnings(settings: Settings, state: State, found: Diagnostics, scale: float) -> list[str]:
    few, placed = settings.few_dimensions, settings.design._placed
    wider = "Widen the design, or use the automatic one" if placed else None
    messages = []
    # A cautious run keeps its region tight, so noise alone presses a few targets against it.
    if found.edge_share > (0.25 if settings.cautious else 0.02):
        advice = wider or "If larger impulses always pay, the reward is unbounded: add bounds"
        messages.append(
            f"{found.edge_share:.0%} of the impulses end at the edge of the trained region, "
            f"so the best target may lie beyond it. {advice}"
        )
    if found.outside_share > (0.03 if few else 0.1):
        advice = wider or f"{_MORE_EFFORT}, or give a Design with a wider region"
        messages.append(
            f"{found.outside_share:.0%} of the policy's states lie outside the trained region. "
            + advice
        )
    if found.fit_error > (0.05 if few else 0.5):
        messages.append(
            f"Q-hat misses held-out targets by {found.fit_error:.0%} of their spread. "
            f"{_MORE_EFFORT}, or use more replicates or a wider MLP"
        )
    if found.z_hat_shortfall > 0.01:
        messages.append(
            f"Z-hat falls {found.z_hat_shortfall:.1%} short of the direct search. "
            f"{_MORE_EFFORT}, or pass z_hat=False"
        )
    rounding = 1e3 * torch.finfo(settings.model.dtype).eps * abs(found.network_value) + 1e-12
    if (
        abs(found.value_gap)
        > (0.005 if few else 0.02) * scale + 3.5 * found.simulated_stderr + rounding
    ):
        messages.append(
            f"the network values x0 at {found.network_value:.6g}, but the policy earns "
            f"{found.simulated_value:.6g} ± {found.simulated_stderr:.2g}. "
            f"{_MORE_EFFORT}, or use a longer lookahead"
        )
    if found.settled is False:
        messages.append(
            f"the stationary rule has not settled after {state.plan.iterations} iterations. "
            "Lengthen the horizon at the same dt, which allows more of them, or raise effort"
        )
    if settings.stationary and _depends_on_time(settings, state):
        messages.append(
            "the problem depends on time, and the stationary rule was fitted to t = 0 alone. "
            "Use stationary=False, or make time a coordinate"
        )
    return messages


def _depends_on_time(settings: Settings, state: State) -> bool:
    model, rule, generator = settings.model, state.rules[0], settings.shared_stream("time")
    x = model.x0.repeat(32, 1)
    noise = normal(x, generator, len(x), model.noise_dim)
    x = model.step(0, x + rule.decide(x).z, noise)

    def behaviour(k: int) -> torch.Tensor:
        parts = [model.running(k, x), model.step(k, x, noise)]
        for move in model.moves:
            offered = x[move.on_offer(k, x)]
            if len(offered):
                lower, upper = move.limits(k, offered)
                z = move.allowed(torch.zeros_like(lower), lower, upper)
                parts += [lower, upper, move.reward(k, offered, z)]
        return torch.cat([part.flatten() for part in parts])

    first, later = behaviour(0), {min(1, model.steps - 1), model.steps // 3, model.steps - 1}
    return any(not torch.equal(first, behaviour(k)) for k in later)
