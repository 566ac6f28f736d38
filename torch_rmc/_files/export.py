"""One step's rule as a `torch.export` file, which is checked before it is written."""

import builtins
import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import DataDependentOutputException
from torch.export import ExportedProgram
from torch.fx.experimental.symbolic_shapes import GuardOnDataDependentSymNode, is_concrete_int

from .._decision.rule import Rule, rule_at
from .._decision.visits import visits
from .._model.calls import probing, unchecked, watched
from .._model.rows import padded
from .._runtime.errors import ModelError
from .._runtime.memory import rarely_collecting
from .._runtime.modes import plain_modes
from .._runtime.tensors import thin
from .files import write_atomically

_CHECKED_STATES = 512
_MOST_STATES = 2**24  # with no limit, torch cannot prove that sizes do not overflow
_SPARE = 2  # rows, as torch treats batches of none and one apart
# Networks round differently in batches of other sizes, which can tip a close decision.
_CLOSE, _MOST_APART = 1e-3, 0.01  # of the region's width, and of the states
_LACKING = "the table lacks a state that a decision leads to, so its answer would be a guess"
_READS = (
    "it reads a value out of the states, as `if`, `float` and NumPy do. Use torch operations on "
    "the whole batch, such as torch.where. A torch.distributions object needs validate_args=False"
)
_LOOPS = "it depends on the number of states, as a loop over them or a list of them does"
_len = len


class Deployed(nn.Module):
    """Gives the summed move. Where `Policy.action` would raise or guess, it raises."""

    def __init__(self, rule: Rule, usual: Tensor) -> None:
        super().__init__()
        self.rule, self.spare = rule, usual.repeat(_SPARE, 1)

    def forward(self, x: Tensor) -> Tensor:
        rule, hard = self.rule, self.rule.q.model.hard
        _require(x.isfinite(), "the states must be finite")
        x = torch.cat([self.spare, x.detach()])
        amounts, _, value = rule.choose(x)
        z = rule.q.model.decision.change(rule.q.k, x, amounts)
        _require(~value.isnan(), "a function of the model returned NaN")
        _require(_held(rule, x + z), _LACKING)
        if hard:
            _require(~hard.broken(rule.q.k, x + z), "no allowed move keeps the bounds")
        return z[_SPARE:]


@plain_modes
@rarely_collecting()
def export(rules: list[Rule], k: int | None, path: Path) -> None:
    """`k` is `None` for a stationary rule."""
    rule, visited = rule_at(rules, k or 0), visits(rules, k is None).x
    model = rule.q.model
    for name in set(model.random_parts) - {"dynamics", "terminal_reward"}:
        raise ModelError(f"{name} cannot be exported: it draws random numbers")
    with probing():
        states = _states_for(rule, visited[k or 0], visited.flatten(0, 1))
        expected, module = rule.decide(states).z, Deployed(rule, states[0])
        with padded(), unchecked():
            module(states[:3])  # a constant that is first made while tracing would be a fake
            program = _traced(module, states[:3].clone())
    _require_same(rule, expected, program.module()(states))
    about = {
        "step": k,
        "names": model.names.given,
        "dtype": str(model.dtype).removeprefix("torch."),
        "trained_low": rule.q.region.low.tolist(),
        "trained_high": rule.q.region.high.tolist(),
    }
    for name, constant in program.constants.items():  # a view would bring all its base with it
        program.constants[name] = constant.clone()
    for node in program.graph.nodes:  # they hold the paths of this machine, and most of the bytes
        node.meta.pop("stack_trace", None)
    content = io.BytesIO()
    torch.export.save(program, content, extra_files={"torch-rmc.json": json.dumps(about)})
    write_atomically(path, content.getvalue())


def _traced(module: nn.Module, example: Tensor) -> ExportedProgram:
    shapes = {"x": {0: torch.export.Dim("states", max=_MOST_STATES)}}
    with (
        patch.object(builtins, "len", _symbolic_len),
        patch("torch.fx.config.do_not_emit_stack_traces", True, create=True),  # which are slow
        watched(_exportable),
    ):
        return torch.export.export(module, (example,), dynamic_shapes=shapes, strict=False)


@contextmanager
def _exportable(name: str, arguments: tuple[Any, ...]) -> Iterator[None]:
    try:
        yield
    except (GuardOnDataDependentSymNode, DataDependentOutputException) as error:
        raise ModelError(f"{name} cannot be exported: {_READS}") from error
    except RuntimeError as error:
        if "numpy" not in str(error):
            raise
        raise ModelError(f"{name} cannot be exported: {_READS}") from error
    if any(is_concrete_int(x.shape[0]) for x in arguments if isinstance(x, Tensor)):
        raise ModelError(f"{name} cannot be exported: {_LOOPS}")


def _symbolic_len(sized: Any) -> Any:
    """Python's own `len` would fix the number of states at that of the example."""
    return sized.shape[0] if isinstance(sized, Tensor) else _len(sized)


def _require(holds: Tensor, message: str) -> None:
    torch.ops.aten._assert_async.msg(holds.all(), message)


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


def _require_same(rule: Rule, expected: Tensor, exported: Tensor) -> None:
    region = rule.q.region
    apart = ~((exported - expected).abs() <= _CLOSE * (region.high - region.low)).all(1)
    if apart.double().mean() > _MOST_APART:
        raise ModelError(
            f"the exported rule differs from the policy in {int(apart.sum())} of {len(apart)} "
            "states, so no file was written. A function of the model may keep a state of its own"
        )
