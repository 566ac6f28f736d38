"""Exporting one step's rule, and checking the file before it is written."""

import io
import json
import math
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from ..._decision.rule import Rule, rule_at
from ..._decision.visits import visits
from ..._model.calls import probing
from ..._model.rows import recorder
from ..._runtime.errors import ModelError
from ..._runtime.modes import plain_modes
from ..._runtime.tensors import thin
from ..files import write_atomically
from .replay import Replay

_CHECKED_STATES = 512
_MOST_STATES = 2**40  # with no limit, torch 2.6 cannot prove that sizes do not overflow
# Networks round differently in batches of other sizes, which can tip a close decision.
_CLOSE, _MOST_APART = 1e-3, 0.01  # of the region's width, and of the states
_LACKING = "the table lacks a state that a decision leads to, so its answer would be a guess"


@plain_modes
def export(rules: list[Rule], k: int | None, path: Path) -> None:
    """`k` is `None` for a stationary rule."""
    rule, visited = rule_at(rules, k or 0), visits(rules, k is None).x
    model = rule.q.model
    with probing():
        states = _states_for(rule, visited[k or 0], visited.flatten(0, 1))
        expected = rule.decide(states).z
        module = Replay(partial(_action, rule), states)
    shapes = {"x": {0: torch.export.Dim("states", max=_MOST_STATES)}}
    program = torch.export.export(
        module, (states[:3].clone(),), dynamic_shapes=shapes, strict=False
    )
    _require_same(rule, expected, program.module()(states))
    about = {
        "step": k,
        "names": model.names.given,
        "dtype": str(model.dtype).removeprefix("torch."),
        "trained_low": rule.q.region.low.tolist(),
        "trained_high": rule.q.region.high.tolist(),
    }
    for node in program.graph.nodes:  # they hold the paths of this machine, and most of the bytes
        node.meta.pop("stack_trace", None)
    content = io.BytesIO()
    torch.export.save(program, content, extra_files={"torch-rmc.json": json.dumps(about)})
    write_atomically(path, content.getvalue())


def _states_for(rule: Rule, at_step: Tensor, all_steps: Tensor) -> Tensor:
    """Those of the rule's own step, and those of others that it serves too."""
    at_step, others = thin(at_step, _CHECKED_STATES), thin(all_steps, _CHECKED_STATES)
    model, k = rule.q.model, rule.q.k
    try:
        z = rule.decide(others).z
    except ModelError:
        return at_step
    served = ~model.hard.outside(k, others + z) if model.hard else others.isfinite().all(1)
    return torch.cat([at_step, others[served & _held(rule, others + z)]])


def _held(rule: Rule, y: Tensor) -> Tensor:
    """Whether no table lacks these post-decision states."""
    held = torch.ones_like(y[:, 0], dtype=torch.bool)
    for piece, coords in rule.pieces:
        if piece.q.tabular and piece.q.remembered:
            held = held & piece.q.remembered.holds(y[:, coords])
    return held


def _action(rule: Rule, x: Tensor) -> Tensor:
    listener, model = recorder(), rule.q.model
    assert listener is not None
    listener.require_finite(x, "the states must be finite")
    z = rule.decide(x).z
    if any(piece.q.tabular for piece, _ in rule.pieces):
        listener.require_finite(z.masked_fill(~_held(rule, x + z)[:, None], math.nan), _LACKING)
    if model.hard:
        broken = z.masked_fill(model.hard.broken(rule.q.k, x + z), math.nan)
        listener.require_finite(broken, "no allowed move keeps the bounds")
    return z


def _require_same(rule: Rule, expected: Tensor, exported: Tensor) -> None:
    region = rule.q.region
    apart = ~((exported - expected).abs() <= _CLOSE * (region.high - region.low)).all(1)
    if apart.double().mean() > _MOST_APART:
        raise ModelError(
            f"the exported rule differs from the policy in {int(apart.sum())} of {len(apart)} "
            "states, so no file was written. A function of the model may keep a state of its own"
        )
