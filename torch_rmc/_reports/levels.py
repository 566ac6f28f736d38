"""A rule of a stopping or switching problem in its own terms."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._decision.rule import Rule
from .._model.boundaries import Run, find_runs, interval_in_words
from .._model.constructors import WithLevel, WithRights
from .._model.model import Model
from .._runtime.modes import plain_modes
from .._runtime.tensors import normal, stream
from .._simulation.paths import never_act, walk

_PATHS = 2048

Decide = Callable[[Tensor], Tensor]


def at_level(x: Tensor, level: int) -> Tensor:
    """States of the problem, from the user's own coordinates."""
    return torch.nn.functional.pad(x, (0, 1), value=level)


def changes(decide: Decide, scan: Tensor, level: int) -> list[Run]:
    """With one coordinate of the user's, the runs of `scan` in which the level changes."""
    return find_runs(
        lambda values: decide(at_level(values[:, None], level))[:, -1].round(), scan, False
    )


def scan_of(rule: Rule) -> Tensor:
    return rule.q.region.diagonal(513)[:, 0]


def expected_states(model: Model, steps: int) -> list[Tensor]:
    """The user's coordinates at the first `steps`, which no decision changes."""
    generator, x = stream(model.device, "words"), model.x0.repeat(_PATHS, 1)
    periods = walk(
        model,
        never_act,
        range(steps),
        x,
        lambda y, _: normal(y, generator, len(y), model.noise_dim),
    )
    return [period.before[:, :-1] for period in periods]


@plain_modes
def levels_in_words(rule: Rule, dynamics: WithLevel, k: int) -> str:
    """A line for each count of rights, or each mode."""
    model, stopping = rule.q.model, isinstance(dynamics, WithRights)
    states = expected_states(model, min(k + 1, model.steps))[-1] if model.dim > 2 else None
    lines, name = [], f"{model.names.label(0)} " if model.names.given else ""
    for level in range(stopping, dynamics.top + 1):

        def deed(change: float, level: int = level) -> str:
            return "exercise" if stopping else f"switch to mode {level + round(change)}"

        if states is None:
            runs = changes(lambda x: rule.decide(x).z, scan := scan_of(rule), level)
            phrases = [f"{name}{interval_in_words(run, scan)}, {deed(run.label)}" for run in runs]
            phrases = [phrase.replace(f"{name}always", "always") for phrase in phrases]
        else:
            phrases = _shares(rule, at_level(states, level), deed, stopping)
        rights = f"with {level} right{'s' * (level > 1)} left: " * (dynamics.top > 1)
        heading = rights if stopping else f"in mode {level}: "
        lines.append(heading + ("; ".join(phrases) or ("hold" if stopping else "stay")))
    if states is None:
        return "\n".join(lines)
    where = "at the start" if (states == states[0]).all() else f"where paths are at step {k}"
    return f"{where}," + ("\n" if len(lines) > 1 else " ") + "\n".join(lines)


def _shares(rule: Rule, x: Tensor, deed: Callable[[float], str], stopping: bool) -> list[str]:
    z, reward, _ = rule.decide(x)
    phrases = []
    for change in z[z[:, -1] != 0, -1].unique().tolist():
        rows = z[:, -1] == change
        share = "" if rows.all() else f" in {100 * float(rows.double().mean()):.3g}% of the states"
        payoff = f", for a payoff of {float(reward[rows].min()):.4g} or more" * stopping
        phrases.append(deed(change) + share + payoff)
    return phrases
