"""Noticing a function of the model that draws random numbers of its own."""

import torch
from torch import Tensor

from .._runtime.errors import warn
from .._runtime.tensors import normal, stream
from .checked import CheckedProblem
from .refusals import Refusal

_PATHS = 2048  # so that a rare event shows too


def random_parts(model: CheckedProblem) -> list[str]:
    """Those that answer the same question in two ways."""
    generator, random = stream(model.device, "randomness"), set()
    x = model.x0.repeat(_PATHS // (1 + model.dim // 16), 1)

    def answers(k: int, x: Tensor, noise: Tensor) -> dict[str, Tensor]:
        following, earned = model.transition(k, x, noise)
        return {
            "dynamics": torch.column_stack([following, earned]),
            "running_reward": model.running(k, x),
            "terminal_reward": model.terminal(following),
        }

    for k in sorted({0, model.steps // 2, model.steps - 1}):
        noise = normal(x, generator, len(x), model.noise_dim)
        with Refusal():  # the model need not answer for these states at this step
            first, second = answers(k, x, noise), answers(k, x, noise)
            differing = [
                n for n, answer in first.items() if not torch.allclose(answer, second[n], 1e-6, 0)
            ]
            random |= set(differing) - ({"terminal_reward"} if "dynamics" in differing else set())
            x = first["dynamics"][:, :-1]
    return sorted(random)


def warn_of_randomness(parts: list[str]) -> list[str]:
    for message in randomness_warnings(parts):
        warn(message)
    return randomness_warnings(parts)


def randomness_warnings(parts: list[str]) -> list[str]:
    return [_message("the simulator" if part == "dynamics" else part) for part in parts]


def _message(name: str) -> str:
    return (
        f"{name} draws random numbers of its own. That defeats common noise and seeds, gives no "
        "bound, and leaves a saved policy unchecked against it. Take all randomness from the "
        "`noise` that a Transition's step is handed, as in Transition(step, "
        "noise=scipy.stats.poisson(4)); the step may return (state, reward)"
    )
