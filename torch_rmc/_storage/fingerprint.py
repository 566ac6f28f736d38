"""Telling whether a problem is the one that a file was made for.

Functions cannot be stored without pickle, so a file keeps what they answered on a sample of
states. A problem must give the same answers.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._control.rule import Rule, rule_at
from .._errors import ModelError
from .._model.impulses import LinearImpulse
from .._model.model import Model
from .._runtime import normal, stream, thin, uniform
from .._surrogates.base import Tensors

_PATHS = 24
_MOST_STEPS = 128
# The answers of a file from before these could be stated.
_UNSTATED = {"lower bounds": -math.inf, "upper bounds": math.inf, "dynamics' own reward": 0}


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
    } | _statements(model)


def _statements(model: Model) -> dict[str, Any]:
    """What the answers might not show. Older files lack these, and read as `None`."""
    rules = [
        [impulse.min_size, impulse.max_size, impulse.multiple, impulse.max_total]
        for impulse, move in ((model.problem.impulses[move.source], move) for move in model.moves)
        if move.ruled and isinstance(impulse, LinearImpulse)
    ]
    effects = [move.name for move in model.moves if move.spills]
    return {"order rules": str(rules) if rules else None, "effects": effects or None}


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
        old: Any = stored_outline.get(name)
        if value != old and not (isinstance(value, float) and abs(value - old) <= 1e-12 * value):
            return f"its {name} was {old}, and this one's is {value}"
    stored = {name: tensor.to(model.device) for name, tensor in stored.items()}
    tolerance = 1e-9 if model.dtype == torch.float64 else 1e-4
    try:
        for name, answer in _answers(model, stored, stationary):
            if name.removesuffix("' own reward") in model.random_parts:
                continue
            old = stored.get(f"answer.{name}", answer.new_full((), _UNSTATED.get(name, math.nan)))
            typical = float(old.nan_to_num(0, 0, 0).abs().mean())
            alike = old.ndim == 0 or old.shape == answer.shape
            if not alike or not torch.allclose(answer, old, tolerance, tolerance * typical):
                return f"the two differ in {name}"
    except ModelError as error:
        return f"on that problem's states, {error}"
    return None


def _answers(model: Model, questions: Tensors, stationary: bool) -> Iterator[tuple[str, Tensor]]:
    columns = (questions[name] for name in ("states", "noise", "goals"))
    rounds = list(zip(questions["steps"].tolist(), *columns, strict=True))
    steps = [model.transition(k, x, noise) for k, x, noise, _ in rounds]
    for i, (name, missing) in enumerate((("lower bounds", -math.inf), ("upper bounds", math.inf))):
        yield name, model.hard.table[:, i] if model.hard else model.x0.new_full((1, 1), missing)
    yield "dynamics", torch.stack([following for following, _ in steps])
    yield "dynamics' own reward", torch.stack([earned for _, earned in steps])
    yield "running_reward", torch.stack([model.running(k, x) for k, x, _, _ in rounds])
    if not stationary:
        yield "terminal_reward", model.terminal(questions["last"])
    for i, move in enumerate(model.moves):
        limits, rewards, effects = [], [], []
        for k, x, _, goal in rounds:
            lower, upper = move.limits_in(None, k, x)
            z, rows = move.allowed(move.part(goal - x), lower, upper), (lower <= upper).all(1)
            limits.append(torch.cat([lower, upper]))
            rewards.append(x.new_zeros(len(x)))
            if rows.any():
                rewards[-1][rows] = move.reward(k, x[rows], z[rows])
            effects.append(move.widen(k, x, z.where(rows[:, None], 0)))
        name = move.name + " downwards" * (i > 0 and model.moves[i - 1].name == move.name)
        yield f"the limits of {name}", torch.stack(limits)
        yield f"the reward of {name}", torch.stack(rewards)
        if move.spills:
            yield f"the effect of {name}", torch.stack(effects)
