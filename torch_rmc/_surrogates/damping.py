"""Levenberg–Marquardt steps: steered by the host on the CPU, and with no reads on a GPU."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

RIDGE = 1e-10  # keeps units from cancelling with large weights, which would show beyond the data
_STALL, _MOST_STALLS = 0.995, 3
_SLOW = 0.8
_NEGLIGIBLE = 1e-8  # above this loss, one poor fit would excuse all that follow it
_BLIND_FACTOR = 2  # for the steps that are refused

Assess = Callable[[Tensor], tuple[Tensor, Tensor, Any]]
Equations = Callable[[Tensor, Tensor, Any], tuple[Tensor, Tensor]]


class Aim(NamedTuple):
    """A fit stops at once below one loss. Below the other, a close fit stops as it slows down."""

    good_enough: float = 0
    acceptable: float = 0


def damped_steps(
    flat: Tensor, assess: Assess, equations: Equations, iterations: int, aim: Aim
) -> tuple[Tensor, float, int]:
    """The better weights, their loss and the iterations used.

    `assess` gives the loss, the residuals, and whatever else `equations` can use.
    """
    if flat.is_cuda:
        return _blind(flat, assess, equations, _BLIND_FACTOR * iterations)
    return _steered(flat, assess, equations, iterations, aim)


def _steered(
    flat: Tensor, assess: Assess, equations: Equations, iterations: int, aim: Aim
) -> tuple[Tensor, float, int]:
    """It stops once progress stalls."""
    start, *extras = assess(flat)
    loss = float(start)
    identity = torch.eye(len(flat), device=flat.device, dtype=flat.dtype)
    damping, stalls, used = max(loss / 10, 1e-10), 0, 0
    while used < iterations and stalls < _MOST_STALLS and (loss > aim.good_enough or not used):
        used += 1
        curvature, pull = equations(flat, *extras)
        for _ in range(8):
            factor, _ = torch.linalg.cholesky_ex(curvature.add(identity, alpha=damping + RIDGE))
            step = torch.cholesky_solve(pull[:, None], factor)[:, 0]
            trial = flat + step
            reached, *outcome = assess(trial)
            if (new := float(reached)) < loss:
                stalls = stalls + 1 if new > _STALL * loss else 0
                if _SLOW * loss < new < min(aim.acceptable, _NEGLIGIBLE):
                    return trial, new, used
                # Nielsen's rule: damp less as far as the step gained what it promised.
                promised = float(step @ pull.add(step, alpha=damping + RIDGE))
                kept = (loss - new) / max(promised, loss - new)
                damping *= max(1 / 4, 1 - (2 * kept - 1) ** 3)
                flat, loss, extras = trial, new, outcome
                break
            damping = max(damping * 5, 1e-12)
        else:
            break
    return flat, loss, used


def _blind(
    flat: Tensor, assess: Assess, equations: Equations, iterations: int
) -> tuple[Tensor, float, int]:
    """The same steps, with every choice made on the device."""
    identity, damping = torch.eye(len(flat), device=flat.device, dtype=flat.dtype), None
    for _ in range(iterations):
        loss, *extras = assess(flat)
        damping = (loss / 10).clamp(min=1e-10) if damping is None else damping
        curvature, pull = equations(flat, *extras)
        factor, _ = torch.linalg.cholesky_ex(curvature + (damping + RIDGE) * identity)
        half = torch.linalg.solve_triangular(factor, pull[:, None], upper=False)
        step = torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]
        gain = loss - assess(flat + step)[0]
        kept = gain / gain.maximum(step @ (pull + (damping + RIDGE) * step))
        eased = damping * (1 - (2 * kept - 1) ** 3).clamp(min=1 / 4)
        damping = eased.where(gain > 0, (5 * damping).clamp(min=1e-12))
        flat = (flat + step).where(gain > 0, flat)
    return flat, float(assess(flat)[0]), iterations
