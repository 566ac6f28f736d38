"""Least squares for a module whose insides are unknown."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .._model.calls import call, shaped
from .adam import BATCH
from .base import Data
from .damping import RIDGE, Aim, damped_steps
from .levenberg_marquardt import MOST_SECOND_ORDER_WEIGHTS

MODULE = "the Network's module"
_CHEAPER = 10  # steps of L-BFGS for one of Levenberg–Marquardt


def asked(module: nn.Module, u: Tensor) -> Tensor:
    return shaped(MODULE, call(MODULE, module, u), u, len(u))


def adam(module: nn.Module, data: Data, steps: int, rate: float) -> None:
    optimiser = torch.optim.Adam(_weights(module).values(), rate, foreach=True)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = rate * min(10 * (step + 1) / steps, 1 - step / steps)
        rows = torch.randint(len(data.u), (BATCH,), device=data.u.device)
        optimiser.zero_grad()
        _loss(module, data.rows(rows)).backward()
        optimiser.step()


def second_order(module: nn.Module, data: Data, steps: int, good_enough: float) -> None:
    """Levenberg–Marquardt, or L-BFGS for a module too large for it or that `vmap` cannot follow."""
    weights, (u, v, root_weight, _) = _weights(module), data
    sizes = [weight.numel() for weight in weights.values()]

    def answer(flat: Tensor, u: Tensor) -> Tensor:
        parts = zip(weights.items(), flat.to(u.dtype).split(sizes), strict=True)
        trial = {name: part.view_as(weight) for (name, weight), part in parts}
        return torch.func.functional_call(module, trial, (u,)).flatten()

    def jacobian(flat: Tensor, u: Tensor) -> Tensor:
        one = torch.func.grad(lambda flat, row: answer(flat, row[None]).sum())
        return torch.func.vmap(one, (None, 0))(flat, u)

    def assess(flat: Tensor) -> tuple[Tensor, Tensor, None]:
        residual = ((v - answer(flat, u)) * root_weight).double()
        return residual.square().mean() + RIDGE * flat @ flat, residual, None

    def equations(flat: Tensor, residual: Tensor, _: None) -> tuple[Tensor, Tensor]:
        rows = jacobian(flat, u) * root_weight[:, None]
        return rows.T @ rows / len(u), residual @ rows / len(u) - RIDGE * flat

    start = torch.cat([weight.detach().flatten() for weight in weights.values()]).double()
    if len(start) > MOST_SECOND_ORDER_WEIGHTS or not _runs(lambda: jacobian(start, u[:2])):
        _lbfgs(module, data, _CHEAPER * steps)
        return
    with torch.no_grad():
        flat = damped_steps(start, assess, equations, steps, Aim(good_enough))[0]
        for weight, part in zip(weights.values(), flat.split(sizes), strict=True):
            weight.copy_(part.view_as(weight))


def _loss(module: nn.Module, data: Data) -> Tensor:
    return ((asked(module, data.u) - data.v) * data.root_weight).square().mean()


def _weights(module: nn.Module) -> dict[str, nn.Parameter]:
    return {name: weight for name, weight in module.named_parameters() if weight.requires_grad}


def _runs(trial: Callable[[], object]) -> bool:
    try:
        trial()
    except RuntimeError:
        return False
    return True


def _lbfgs(module: nn.Module, data: Data, steps: int) -> None:
    optimiser = torch.optim.LBFGS(
        _weights(module).values(),
        1,
        steps,
        tolerance_grad=0,
        tolerance_change=1e-12,
        history_size=30,
        line_search_fn="strong_wolfe",
    )

    def loss() -> Tensor:
        optimiser.zero_grad()
        # On a log scale, as L-BFGS takes curvature below a fixed size for none.
        log_loss = (_loss(module, data) + 1e-12).log()
        log_loss.backward()
        return log_loss

    optimiser.step(loss)
