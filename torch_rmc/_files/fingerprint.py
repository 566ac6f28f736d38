"""Telling whether a problem is the one that a file was made for.

Functions cannot be stored without pickle, so a file keeps what they answered on a sample of
states. A problem must give the same answers.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._decision.rule import Rule
from .._model.impulses.linear import LinearImpulse
from .._model.model import Model
from .._runtime.errors import ModelError
from .._runtime.tensors import middle, normal, stream, uniform
from .._surrogates.base import Tensors, nested

_PATHS = 24
_MOST_STATES = 3072
_STATIONARY_STEPS = 32
_ROUNDING = {torch.float64: 1e-9, torch.float32: 1e-4}
# Of the answers' spread. The root of a singular correlation matrix has only eight sure digits.
_CLOSE = 1e-6
_NUMBER = re.compile(r"(\d+(?:\.\d+)?(?:e[+-]\d+)?)")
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
    """Questions from paths through every step, and the problem's answers.

    A third of the paths wait, a third follow the `rules`, and a third jump about in their region.
    The rules may be those of the last steps alone.
    """
    steps = [0] * _STATIONARY_STEPS if stationary else range(model.steps)
    count = max(3, min(_PATHS, _MOST_STATES // len(steps)))
    generator, by_step = stream(model.device, "fingerprint"), {rule.q.k: rule for rule in rules}
    x, states, noises = model.x0.repeat(count, 1), [], []
    kind = torch.arange(count, device=model.device)[:, None] % 3
    for i, k in enumerate(steps):
        states.append(x)
        noises.append(1.5 * normal(x, generator, count, model.noise_dim).clamp(-3, 3))
        z = torch.zeros_like(x)
        if rules:
            goal = torch.lerp(
                *by_step.get(k, rules[0]).q.region.corners, uniform(x, generator, *x.shape)
            )
            z = model.moves[i % len(model.moves)].towards(k, x, goal).where(kind == 1, z)
        if k in by_step:
            z = by_step[k].decide(x).z.where(kind == 2, z)
        x = model.step(k, x + z, noises[-1])
    table = torch.stack(states)
    # Goals for impulses lie among the states, or just beyond where these do not spread.
    low, high = table.amin((0, 1)), table.amax((0, 1))
    goals = low + uniform(x, generator, *table.shape) * (1.2 * (high - low) + 1e-3 * high.abs())
    questions = {
        "steps": torch.tensor(steps, device=model.device),
        "states": table,
        "noise": torch.stack(noises),
        "goals": goals,
        "last": x,
    }
    answers = dict(_answers(model, questions, stationary))
    return questions | nested("answer", answers)


def difference_in_shape(model: Model, stored_outline: dict[str, Any]) -> str | None:
    """In what a rule cannot be applied without."""
    present = outline(model, stored_outline["steps"] is None)
    return _first_difference(
        {key: present[key] for key in ("dimension", "steps", "impulses")}, stored_outline, 0
    )


def difference(model: Model, stored_outline: dict[str, Any], stored: Tensors) -> str | None:
    """The first way in which the problem differs, or `None`."""
    stationary, size = stored_outline["steps"] is None, float(stored["states"].abs().median())
    if cause := _first_difference(outline(model, stationary), stored_outline, size):
        return cause
    stored = {name: tensor.to(model.device) for name, tensor in stored.items()}
    try:
        answers = dict(_answers(model, stored, stationary))
    except ModelError as error:
        return f"on that problem's states, {error}"
    for name, answer in answers.items():
        old = stored.get(f"answer.{name}", answer.new_full((), _UNSTATED.get(name, math.nan)))
        if name.removesuffix("' own reward") not in model.random_parts and not _alike(answer, old):
            return f"the two differ in {name}"
    return None


def _first_difference(present: dict[str, Any], stored: dict[str, Any], size: float) -> str | None:
    """`size` is that of the states, beside which an `x0` may be zero but for rounding."""
    for name, value in present.items():
        if not _same(value, stored.get(name), 1e-12 * size * (name == "x0")):
            return f"its {name} was {stored.get(name)}, and this one's is {value}"
    return None


def _same(value: Any, old: Any, slack: float) -> bool:
    if isinstance(value, str) and isinstance(old, str):
        value, old = (
            [float(part) if i % 2 else part.encode() for i, part in enumerate(_NUMBER.split(text))]
            for text in (value, old)
        )
    if isinstance(value, list) and isinstance(old, list) and len(value) == len(old):
        return all(_same(*pair, slack) for pair in zip(value, old, strict=True))
    if isinstance(value, float) and isinstance(old, int | float):
        return math.isclose(value, old, rel_tol=1e-12, abs_tol=slack)
    return bool(value == old)


def _alike(answer: Tensor, old: Tensor) -> bool:
    """Each coordinate on its own scale, but for what the others' rounding may add to it."""
    if old.ndim and old.shape != answer.shape:
        return False
    columns = old.nan_to_num(0, 0, 0).reshape(-1, old.shape[2] if old.ndim == 3 else 1)
    sizes, spreads = columns.abs().mean(0), (columns - middle(columns)).abs().mean(0)
    slack = _ROUNDING[old.dtype] * (old.abs() + sizes + 1e-3 * sizes.max()) + _CLOSE * spreads
    return bool(((answer == old) | old.isfinite() & ((answer - old).abs() <= slack)).all())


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
            z = move.kept_in(None, k, x, z.where(rows[:, None], 0))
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
