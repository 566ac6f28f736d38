"""Moving money between two accounts."""

import torch
from torch import Tensor

import torch_rmc as rmc

from ._parameters import named


def two_accounts(
    *,
    drift: float = -0.2,
    volatility: float = 1,
    interest: float = 0.05,
    overdraft_rate: float = 0.4,
    fixed_fee: float = 0.01,
    unit_fee: float = 0.002,
    x0: tuple[float, float] = (1, 3),
    horizon: float = 2,
    steps: int = 12,
) -> rmc.Problem:
    """Cash meets random payments and earns nothing. Savings earn interest, and cannot be overdrawn.

    The state is `(cash, savings)`. The fees of a transfer, either way, come out of the savings.
    The reward is the interest, less that on an overdraft, and the change in both balances
    beyond what the payments are expected to bring.
    """
    if not isinstance(x0, tuple | list) or len(x0) != 2:
        raise ValueError(f"x0 must be the cash and the savings, got {x0}")

    def from_savings(t: float, x: Tensor, z: Tensor) -> Tensor:
        return torch.cat([0 * z, -z - fixed_fee - unit_fee * z.abs()], 1)

    return rmc.Problem(
        dynamics=rmc.BrownianMotion([drift, 0], [volatility, 0]),
        impulses=[rmc.GeneralImpulse(lambda t, x, z: 0, coords=[0], effect=from_savings)],
        running_reward=lambda t, x: interest * x[:, 1] + overdraft_rate * x[:, 0].clamp(max=0),
        terminal_reward=lambda x: x.sum(1) - sum(x0) - drift * horizon,
        bounds=([None, 0], None),
        x0=x0,
        horizon=horizon,
        steps=steps,
        names=named("cash", "savings"),
    )
