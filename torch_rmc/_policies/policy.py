"""The result of `solve`."""

import math
import os
from dataclasses import asdict
from typing import Any, TypeVar

import safetensors.torch
import torch
from torch import Tensor

from .._certificates.certificate import Certificate, restored, stored
from .._decision.far_states import warn_if_far, warn_if_untabulated
from .._decision.rule import Rule, rule_at
from .._files import files, fingerprint
from .._files.rules import pack, require_same_problem, require_same_shape, unpack
from .._model.arguments import States, as_states, step_index
from .._model.boundaries import Boundaries, boundaries_of, in_words
from .._model.calls import is_probing
from .._model.constructors import WithLevel
from .._model.display import html_table
from .._model.forcing import require_kept
from .._model.model import Model, device_for
from .._model.portable import Portable
from .._model.problem import Problem
from .._reports.frames import decisions, extended, named_amounts, require_table
from .._reports.levels import levels_in_words
from .._reports.summary import summary
from .._runtime.errors import StorageError
from .._runtime.folders import as_path
from .._runtime.modes import plain_modes
from .._runtime.tensors import resolve_dtype
from .._solver.evaluation.diagnostics import Diagnostics
from .._surrogates.base import Surrogate, Tensors, nested, within
from .._surrogates.names import BUILT_IN, name_of

T = TypeVar("T")


class Policy:
    """What to do at each step and state. Made by `solve` or `Policy.load`.

    States may be lists, arrays or tensors of shape `(n, d)`, or tables with the problem's names.
    Results are tensors on the policy's device, in its dtype.
    """

    def __init__(
        self,
        rules: list[Rule],
        surrogate: Surrogate,
        stationary: bool,
        offset: float,
        diagnostics: Diagnostics,
        certificate: Certificate | None = None,
    ) -> None:
        self._rules, self._surrogate, self._offset = rules, surrogate, offset
        self._model = rules[0].q.model
        self.problem: Problem = self._model.problem
        self.device: torch.device = self._model.device
        self.dtype: torch.dtype = self._model.dtype
        self.stationary = stationary
        self.diagnostics = diagnostics
        self.certificate = certificate
        self._described: dict[int, str] = {}

    @plain_modes
    def action(self, k: int, x: States) -> Tensor:
        """The impulse `z`, `(n, d)`: always allowed, and exactly zero where one waits.

        Warns with `SolverWarning` where a state is so far from the training data that its action
        is a guess. Raises `ModelError` where no allowed move keeps the problem's bounds.
        """
        return self._decided(k, self._states(x))[0]

    def _decided(self, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """The summed move, and the amounts that make it."""
        rule, model = self._rule(k), self._model
        if not len(x):
            return x, x.new_zeros(0, model.decision.parts)
        amounts = rule(x)
        z = model.decision.change(rule.q.k, x, amounts)
        if not is_probing():
            model.require_sense(k, x)
            require_kept(model, k, x, z)
        warn_if_far(rule, x, z)
        return z, amounts

    @plain_modes
    def decide(self, k: int, table: T) -> T:
        """A pandas or Polars frame, or a mapping of columns, with the decisions added: `act`, and
        `NAME_change` and `NAME_target` for each coordinate that impulses move. Each part that has a
        name also gets its own amount, as each route of a `supply_chain` does."""
        given, model = require_table(table), self._model
        x = as_states("table", table, model.x0.cpu().double(), model.names.given)
        z, amounts = self._decided(k, self._states(x))
        acts, parts = model.acts(z).cpu().numpy(), named_amounts(model, amounts)
        stems = model.names.given or [str(label) for label in given.labels]
        columns = decisions(
            {i: stems[i] for i in model.moved}, x.numpy(), z.cpu().double().numpy(), acts
        )
        for name in parts.keys() & columns.keys():
            raise ValueError(
                f"a part is named {name!r}, which decide needs for a column of its own"
            )
        return extended(table, given, {"act": acts} | parts | columns)

    @plain_modes
    def value(self, k: int, x: States) -> Tensor:
        """V-hat, `(n,)`: the network's view. `evaluate` measures what the policy earns."""
        x = self._states(x)
        if k == self.problem.steps and not self.stationary:
            return self._model.terminal(x)
        rule = self._rule(k)
        if any(piece.q.tabular for piece, _ in rule.pieces) and len(x):
            warn_if_far(rule, x, rule.decide(x).z)
        return rule.value(x) + self._offset if len(x) else x[:, 0]

    @plain_modes
    def q(self, k: int, x: States) -> Tensor:
        """Q-hat, `(n,)`: the value of waiting at step `k`, with that period's running reward."""
        rule, x = self._rule(k), self._states(x)
        for piece, coords in rule.pieces:
            warn_if_untabulated(piece, x[:, None, coords])
        return rule.q(x) + self._offset

    @plain_modes
    def q_gradient(self, k: int, x: States) -> Tensor:
        """The gradient of Q-hat in the state, `(n, d)`, by autograd. It is that of waiting, and of
        a fit. For a hedge ratio use `sensitivities`."""
        return self._rule(k).q.gradient(self._states(x))

    def region(self, k: int) -> tuple[Tensor, Tensor]:
        """The low and the high corner of the box on which step `k` was trained."""
        region = self._rule(k).q.region
        return region.low.clone(), region.high.clone()

    @plain_modes
    def boundaries(self) -> Boundaries:
        """Triggers and targets by step, in one dimension. A stationary policy has one step."""
        return boundaries_of(self._model, (rule.bands for rule in self._rules))

    @plain_modes
    def describe(self, k: int = 0) -> str:
        """The rule at step `k` in words. Above one dimension, what it does on simulated paths."""
        rule = self._rule(k)
        if (k := int(k)) not in self._described:
            self._described[k] = self._in_words(rule, k)
        return self._described[k]

    def _in_words(self, rule: Rule, k: int) -> str:
        names = self.problem.names
        if isinstance(dynamics := self.problem.dynamics, WithLevel):
            return levels_in_words(rule, dynamics, k)
        if self.problem.dim > 1:
            return summary(self._rules, None if self.stationary else k)
        return (f"{names[0]}: " if names else "") + in_words(rule.bands)

    @plain_modes
    def export(self, path: str | os.PathLike[str], k: int = 0) -> None:
        """Write the rule of step `k` as a `torch.export` file, which runs without this package:
        `torch.export.load(path).module()(x)` gives `z` for states `x`, `(n, d)`, on the CPU."""
        from .._files.export import export

        self._rule(k)
        on_cpu = self if self.device.type == "cpu" else self.to("cpu")
        export(on_cpu._rules, None if self.stationary else int(k), as_path(path))

    @plain_modes
    def to(self, device: str | torch.device) -> "Policy":
        """A copy on another device."""
        model = Model(self.problem, device_for(self.problem, device), self.dtype)
        rules = unpack(model, self._surrogate, pack(self._rules))
        return Policy(
            rules,
            self._surrogate,
            self.stationary,
            self._offset,
            self.diagnostics,
            self.certificate,
        )

    @plain_modes
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically."""
        header = {
            "problem": fingerprint.outline(self._model, self.stationary),
            "names": self.problem.names,
            "surrogate": name_of(self._surrogate),
            "dtype": str(self.dtype),
            "stationary": self.stationary,
            "offset": self._offset,
            "diagnostics": asdict(self.diagnostics),
            "certificate": self.certificate and stored(self.certificate),
        }
        answers = fingerprint.take(self._model, self._rules, self.stationary)
        tensors = nested("rules", pack(self._rules)) | nested("problem", answers)
        files.write(as_path(path), "policy", header, tensors)

    @staticmethod
    @plain_modes
    def load(
        path: str | os.PathLike[str],
        problem: Problem,
        *,
        device: str | torch.device | None = None,
        surrogate: Surrogate | None = None,
        check: bool = True,
    ) -> "Policy":
        """Read a policy for the problem that it solved. Pass `surrogate` if it is your own.

        With `check=False` the problem need only have the same dimension, steps and impulses.
        """
        header, tensors = files.read(as_path(path), "policy")
        model = Model(problem, device_for(problem, device), resolve_dtype(header["dtype"]))
        require = require_same_problem if check else require_same_shape
        require(as_path(path), model, header, tensors)
        name = header["surrogate"]
        surrogate = surrogate or (BUILT_IN[name]() if name in BUILT_IN else None)
        if surrogate is None or name_of(surrogate) != name:
            raise StorageError(f"{path} was fitted by the surrogate {name}: pass it as surrogate=")
        stored_diagnostics = header["diagnostics"]
        diagnostics = Diagnostics.restore(stored_diagnostics)
        rules = unpack(model, surrogate, within("rules", tensors))
        certificate = restored(header["certificate"]) if header.get("certificate") else None
        return Policy(
            rules, surrogate, header["stationary"], header["offset"], diagnostics, certificate
        )

    def _rule(self, k: int) -> Rule:
        steps = math.inf if self.stationary else self.problem.steps
        return rule_at(self._rules, step_index(k, steps))

    def _states(self, x: States) -> Tensor:
        return self._model.states("x", x)

    def __reduce__(self) -> tuple[Any, ...]:
        # As one string of bytes: a worker pool would share each tensor through a file of its own.
        weights = safetensors.torch.save(files.on_cpu(pack(self._rules)))
        rest = self.stationary, self._offset, self.diagnostics, self.certificate
        place = self.problem, self.device, self.dtype
        return _unpickled, (place, Portable(surrogate=self._surrogate), weights, rest)

    def _repr_html_(self) -> str:
        diagnostics = self.diagnostics
        steps = "stationary" if self.stationary else self.problem.steps
        rows = {
            "steps": steps,
            "rule" + " at step 0" * (not self.stationary): self.describe(),
            "certificate": self.certificate,
            "solved in": f"{diagnostics.solve_seconds:.1f} s, by {name_of(self._surrogate)}",
            "warnings": "\n".join(diagnostics.warnings) or "none",
        }
        return html_table("Policy", rows)

    def __repr__(self) -> str:
        steps = "stationary" if self.stationary else f"{self.problem.steps} steps"
        return (
            f"Policy(dimension {self.problem.dim}, {steps}, {name_of(self._surrogate)}, "
            f"{self.device}, {len(self.diagnostics.warnings)} warnings)"
        )


@plain_modes
def _unpickled(
    place: tuple[Any, ...], portable: dict[str, Surrogate], weights: bytes, rest: tuple[Any, ...]
) -> Policy:
    rules = unpack(Model(*place), portable["surrogate"], safetensors.torch.load(weights))
    return Policy(rules, portable["surrogate"], *rest)


def rule_of(policy: Policy, k: int) -> Rule:
    return policy._rule(k)


@plain_modes
def decided(policy: Policy, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
    return policy._decided(k, x)


def rules_of(policy: Policy) -> list[Rule]:
    return policy._rules


def surrogate_of(policy: Policy) -> Surrogate:
    return policy._surrogate


def model_of(policy: Policy) -> Model:
    return policy._model


def rules_on(name: str, policy: Policy, model: Model, steps: int) -> list[Rule]:
    """Its networks, with the rewards and limits of a similar model. Horizons end together."""
    model.names.require_same_order(name, policy.problem.names)
    if cause := fingerprint.difference_in_shape(model, fingerprint.outline(policy._model, True)):
        raise ValueError(f"{name} is for a problem of another shape: {cause}")
    if policy.dtype != model.dtype:
        raise ValueError(f"{name} is in {policy.dtype}, and this run in {model.dtype}")
    shift = len(policy._rules) - steps if steps > 1 else 0
    tensors: Tensors = {}
    for k in range(steps):
        tensors |= nested(str(k), rule_at(policy._rules, max(0, k + shift)).tensors())
    return unpack(model, policy._surrogate, tensors)
