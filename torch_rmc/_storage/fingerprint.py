"""Telling whether a problem is the one that a file was made for.

Functions cannot be stored without pickle, so a file keeps what they answered on a sample of
states. A problem must give the same answers.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._control.rule import Rule, rule_at
from .._errors import ModelError
from .._model.model import Model
from .._runtime import normal, stream, thin, uniform
from .._surrogates.base import Tensors

_PATHS = 24
_MOST_STEPS = 128


def outline(model: Model, stationary: bool) -> dict[str, Any]:
    """A stationary rule serves any horizon, so its number of steps is left out."""
    problem = model.problem
    return {
        "dimension": model.dim,
        "steps": None if stationary else model.steps,
        "time step": model.dt,
        "discount_rate": problem.discount_rate,
        "x0": list(problem.x0),
        "noise dimension": model.noise_dim,
        "impulses": [
            f"{move.name} on {move.coords}" + " whole" * move.integer for move in model.moves
        ],
    }


def take(model: Model, rules: list[Rule], stationary: bool) -> Tensors:
    """Questions from paths under `rules`, which may be empty, and the problem's answers."""
    generator = stream(model.device, "fingerprint")
    x, states, noises = model.x0.repeat(_PATHS, 1), [], []
    prompt = torch.arange(_PATHS, device=model.device)[:, None] % 3 > 0
    for k in [0] * min(model.steps, 32) if stationary else range(model.steps):
        states.append(x)
        noises.append(1.5 * normal(x, generator, _PATHS, model.noise_dim).clamp(-3, 3))
        z = rule_at(rules, k).decide(x).z * prompt if rules else 0
        x = model.step(k, x + z, noises[-1])
    kept = thin(torch.arange(len(states), device=model.device), _MOST_STEPS)
    table = torch.stack(states)[kept]
    # Goals for impulses lie among the states, or just beyond where these do not spread.
    low, high = table.amin((0, 1)), table.amax((0, 1))
    goals = low + uniform(x, generator, *table.shape) * (1.2 * (high - low) + 1e-3 * high.abs())
    questions = {
        "steps": kept * (not stationary),
        "states": table,
        "noise": torch.stack(noises)[kept],
        "goals": goals,
        "last": x,
    }
    answers = {f"answer.{name}": answer for name, answer in _answers(model, questions, stationary)}
    return questions | answers


def difference(model: Model, stored_outline: dict[str, Any], stored: Tensors) -> str | None:
    """The first way in which the problem differs, or `None`."""
    stationary = stored_outline["steps"] is None
    for name, value in outline(model, stationary).items():
        old = stored_outline[name]
        if value != old and not (isinstance(value, float) and abs(value - old) <= 1e-12 * value):
            return f"its {name} was {old}, and this one's is {value}"
    stored = {name: tensor.to(model.device) for name, tensor in stored.items()}
    tolerance = 1e-9 if model.dtype == torch.float64 else 1e-4
    try:
        for name, answer in _answers(model, stored, stationary):
            old = stored[f"answer.{name}"]
            typical = float(old.nan_to_num(0, 0, 0).abs().mean())
            if not torch.allclose(answer, old, tolerance, tolerance * typical):
                return f"the two differ in {name}"
    except ModelError as error:
        return f"on that problem's states, {error}"
    return None


def _answers(model: Model, questions: Tensors, stationary: bool) -> Iterator[tuple[str, Tensor]]:
    columns = (questions[name] for name in ("states", "noise", "goals"))
    rounds = list(zip(questions["steps"].tolist(), *columns, strict=True))
    yield "dynamics", torch.stack([model.step(k, x, noise) for k, x, noise, _ in rounds])
    yield "running_reward", torch.stack([model.running(k, x) for k, x, _, _ in rounds])
    if not stationary:
        yield "terminal_reward", model.terminal(questions["last"])
    for i, move in enumerate(model.moves):
        limits, rewards = [], []
        for k, x, _, goal in rounds:
            lower, upper = move.limits(k, x)
            z, rows = move.allowed(move.part(goal - x), lower, upper), (lower <= upper).all(1)
            limits.append(torch.cat([lower, upper]))
            rewards.append(x.new_zeros(len(x)))
            if rows.any():
                rewards[-1][rows] = move.reward(k, x[rows], z[rows])
        name = move.name + " downwards" * (i > 0 and model.moves[i - 1].name == move.name)
        yield f"the limits of {name}", torch.stack(limits)
        yield f"the reward of {name}", torch.stack(rewards)
