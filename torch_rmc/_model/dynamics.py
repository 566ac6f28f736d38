"""How the state moves between decisions, as a function of standard normal noise."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime.errors import ModelError
from .arguments import function, per_coordinate, spread, store
from .calls import call, shaped
from .laws import Law, drawing, laws_of
from .limits import limited
from .numeric import constant, floats
from .paths import Paths, in_order, labels_of, require_horizon
from .tables import text_labels

Parameter = Any  # a number, one for each coordinate or step or both, or a function of time
Matrix = float | Sequence[Sequence[float]]


class Stepper(NamedTuple):
    """Dynamics bound to a step length, a device and a dtype. `step` gives the next state, and the
    step's own reward if it has one."""

    noise_dim: int
    step: Callable[[float, Tensor, Tensor], tuple[Tensor, Tensor | None]]
    name: str
    positive: Sequence[bool] = ()  # the coordinates that stay so
    rough: bool = False  # whether it may jump in its noise
    laws: Sequence[Law | None] = ()  # that each normal noise is turned into
    draw: Callable[[Tensor], Tensor] | None = None  # from normal noise to what `step` takes
    columns: int | None = None  # of that, for a simulator of the user's own
    paths: Paths | None = None  # if its rows come from those


class Dynamics(ABC):
    def _over(self, dim: int, steps: int, dt: float) -> "Dynamics":
        """With any parameter that changes with time worked out for each step."""
        return self

    def _check(self, dim: int) -> None:  # noqa: B027
        """Raise unless the parameters suit a state of `dim` coordinates."""

    @abstractmethod
    def _bind(self, x0: Tensor, dt: float) -> Stepper: ...

    def _stepper(self, noise_dim: int, step: Callable[[float, Tensor, Tensor], Tensor]) -> Stepper:
        return Stepper(
            noise_dim, lambda t, x, noise: (step(t, x, noise), None), type(self).__name__
        )


def over_steps(dynamics: Dynamics, dim: int, steps: int, dt: float) -> Dynamics:
    return dynamics._over(dim, steps, dt) if isinstance(dynamics, Dynamics) else dynamics


def check_dynamics(dynamics: Dynamics, dim: int) -> None:
    if not isinstance(dynamics, Dynamics):
        raise TypeError(
            "dynamics must be a GBM, BrownianMotion, OrnsteinUhlenbeck, SDE or Transition, "
            f"got {dynamics!r}"
        )
    dynamics._check(dim)


def bind_dynamics(dynamics: Dynamics, x0: Tensor, dt: float) -> Stepper:
    return dynamics._bind(x0, dt)


class _Gaussian(Dynamics):
    """Dynamics with an exact transition that is driven by correlated Brownian motions."""

    volatility: Parameter
    correlation: Matrix | None

    def _validate(self, **parameters: Any) -> None:
        kind = type(self).__name__
        store(
            self,
            volatility=_parameter(f"{kind} volatility", self.volatility, least=0),
            correlation=_correlation(f"{kind} correlation", self.correlation),
            **{name: _parameter(f"{kind} {name}", v) for name, v in parameters.items()},
        )

    def _over(self, dim: int, steps: int, dt: float) -> Dynamics:
        tables = {}
        for name, value in vars(self).items():
            label = f"{type(self).__name__} {name}"
            if callable(value):
                tables[name] = [call(label, value, k * dt) for k in range(steps)]
            elif name != "correlation" and isinstance(value, tuple):
                if len(value) == steps and (len(value) != dim or isinstance(value[0], tuple)):
                    tables[name] = list(value)
                elif len(value) != dim or isinstance(value[0], tuple):
                    raise ValueError(
                        f"{label} (x0 has dimension {dim}) has {len(value)} entries, expected one "
                        f"number or {dim}, one for each coordinate, or {steps}, one for each step"
                    )
        if not tables:
            return self
        each = ({name: table[k] for name, table in tables.items()} for k in range(steps))
        return _Scheduled(tuple(replace(self, **values) for values in each))  # type: ignore[type-var]

    def _vector(self, name: str, dim: int) -> np.ndarray:
        label = f"{type(self).__name__} {name} (x0 has dimension {dim})"
        return np.array(spread(label, getattr(self, name), dim))

    def _check(self, dim: int) -> None:
        for name in vars(self).keys() - {"correlation"}:
            self._vector(name, dim)
        self._correlation_matrix(dim)

    def _correlation_matrix(self, dim: int) -> np.ndarray:
        name = f"{type(self).__name__} correlation"
        matrix = np.array(0.0 if self.correlation is None else self.correlation)
        if matrix.ndim == 0:
            matrix = np.where(np.eye(dim, dtype=bool), 1.0, matrix)
            _require_semidefinite(name, matrix)
        if matrix.shape != (dim, dim):
            raise ValueError(
                f"{name} has shape {matrix.shape}, expected {(dim, dim)}: x0 has dimension {dim}"
            )
        return matrix

    def _shocks(self, x0: Tensor, duration: float | np.ndarray) -> Tensor:
        """The matrix that turns noise into a step's shocks. Steady coordinates take no noise."""
        dim = len(x0)
        volatility = self._vector("volatility", dim)
        moving = np.flatnonzero(volatility)
        covariance = (self._correlation_matrix(dim) * duration)[np.ix_(moving, moving)]
        # The symmetric root is unique, and exists for a singular matrix too.
        values, vectors = np.linalg.eigh(covariance)
        root = np.zeros((len(moving), dim))
        root[:, moving] = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        return x0.new_tensor(root * volatility)


@dataclass(frozen=True)
class _Scheduled(Dynamics):
    """Each step has parameters of its own."""

    by_step: tuple[_Gaussian, ...]

    def _check(self, dim: int) -> None:
        for dynamics in self.by_step:
            dynamics._check(dim)

    def _bind(self, x0: Tensor, dt: float) -> Stepper:
        steppers = [dynamics._bind(x0, dt) for dynamics in self.by_step]
        moving = np.array(
            [dynamics._vector("volatility", len(x0)) > 0 for dynamics in self.by_step]
        )
        ever = moving.any(0)
        noises = [torch.tensor(np.flatnonzero(now[ever]), device=x0.device) for now in moving]

        def step(t: float, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor | None]:
            k = min(round(t / dt), len(steppers) - 1)
            return steppers[k].step(t, x, noise.index_select(1, noises[k]))

        return steppers[0]._replace(noise_dim=int(ever.sum()), step=step)


@dataclass(frozen=True)
class GBM(_Gaussian):
    """Geometric Brownian motion, `dX = drift·X dt + volatility·X dW`."""

    drift: Parameter
    volatility: Parameter
    correlation: Matrix | None = None

    def __post_init__(self) -> None:
        self._validate(drift=self.drift)

    def _bind(self, x0: Tensor, dt: float) -> Stepper:
        drift, volatility = (self._vector(name, len(x0)) for name in ("drift", "volatility"))
        growth, shocks = x0.new_tensor((drift - volatility**2 / 2) * dt), self._shocks(x0, dt)
        stepper = self._stepper(
            len(shocks), lambda t, x, noise: x * (growth + noise @ shocks).exp()
        )
        return stepper._replace(positive=(x0 > 0).tolist())


@dataclass(frozen=True)
class BrownianMotion(_Gaussian):
    """`dX = drift dt + volatility dW`."""

    drift: Parameter
    volatility: Parameter
    correlation: Matrix | None = None

    def __post_init__(self) -> None:
        self._validate(drift=self.drift)

    def _bind(self, x0: Tensor, dt: float) -> Stepper:
        shift, shocks = x0.new_tensor(self._vector("drift", len(x0)) * dt), self._shocks(x0, dt)
        return self._stepper(len(shocks), lambda t, x, noise: x + shift + noise @ shocks)


@dataclass(frozen=True)
class OrnsteinUhlenbeck(_Gaussian):
    """Mean reversion, `dX = rate·(mean − X) dt + volatility dW`."""

    rate: Parameter
    mean: Parameter
    volatility: Parameter
    correlation: Matrix | None = None

    def __post_init__(self) -> None:
        _parameter("OrnsteinUhlenbeck rate", self.rate, least=0)
        self._validate(rate=self.rate, mean=self.mean)

    def _bind(self, x0: Tensor, dt: float) -> Stepper:
        rate, mean = self._vector("rate", len(x0)), x0.new_tensor(self._vector("mean", len(x0)))
        joint = rate[:, None] + rate
        duration = np.where(joint > 0, -np.expm1(-joint * dt) / joint.clip(1e-300), dt)
        pull, shocks = x0.new_tensor(-np.expm1(-rate * dt)), self._shocks(x0, duration)
        return self._stepper(
            len(shocks), lambda t, x, noise: x + pull * (mean - x) + noise @ shocks
        )


@dataclass(frozen=True)
class SDE(Dynamics):
    """`dX = drift(t, X) dt + diffusion(t, X) dW`, by `substeps` Euler steps a period.

    `drift` gives `(n, d)`. `diffusion` gives `(n, d)` for independent noises, or a matrix
    `(n, d, m)` for `m` shared ones.
    """

    drift: Callable[[float, Tensor], Tensor | float]
    diffusion: Callable[[float, Tensor], Tensor | float]
    substeps: int = 1

    def __post_init__(self) -> None:
        function("SDE drift", self.drift, "(t, x)")
        function("SDE diffusion", self.diffusion, "(t, x)")
        store(self, substeps=limited("SDE substeps", self.substeps, "noises"))

    def _diffusion(self, t: float, x: Tensor) -> Tensor:
        result = call("SDE diffusion", self.diffusion, t, x)
        if not isinstance(result, Tensor) or result.ndim != 3:
            return shaped("SDE diffusion", result, x, *x.shape)
        if result.shape[:2] not in (x.shape, (1, x.shape[1])):
            raise ModelError(
                f"SDE diffusion returned shape {tuple(result.shape)}, "
                f"expected ({len(x)}, {x.shape[1]}, m) for a matrix"
            )
        return result.to(x)

    def _bind(self, x0: Tensor, dt: float) -> Stepper:
        count, length = self.substeps, dt / self.substeps
        width = self._diffusion(0.0, x0.repeat(len(x0) + 2, 1)).shape[-1]
        # An orthogonal mix whose first noise is the whole period's increment: stratified noise
        # then does its good where it matters most.
        order = np.arange(count)
        cosines = np.cos(np.pi * np.outer(order + 0.5, order) / count)
        mix = x0.new_tensor(cosines / np.linalg.norm(cosines, axis=0) * math.sqrt(length))

        def step(t: float, x: Tensor, noise: Tensor) -> Tensor:
            for i, shock in enumerate((mix @ noise.reshape(len(x), count, width)).unbind(1)):
                now = t + i * length
                drift = shaped("SDE drift", call("SDE drift", self.drift, now, x), x, *x.shape)
                scale = self._diffusion(now, x)
                kick = scale * shock if scale.ndim == 2 else (scale * shock[:, None]).sum(2)
                x = x + drift * length + kick
            return x

        return self._stepper(count * width, step)


@dataclass(frozen=True)
class Transition(Dynamics):
    """Any simulator: `step(t, x, noise)` is the next state, or `(state, reward)` with a reward
    that counts like `running_reward·dt`.

    `noise` is standard normal, `(n, noise_dim)`, unless it is given here: a frozen SciPy
    distribution, a table of past observations whose rows are drawn whole, or a list of such, which
    are independent, or `Paths`. `step` then gets their values side by side.
    """

    step: Callable[[float, Tensor, Tensor], Tensor | tuple[Tensor, Tensor | float]]
    noise_dim: int | None = None
    noise: Any = field(default=None, compare=False)
    _laws: tuple[Law, ...] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        function("Transition step", self.step, "(t, x, noise)")
        if self.noise_dim is not None:
            store(self, noise_dim=limited("Transition noise_dim", self.noise_dim, "noises", 0))
        if names := getattr(self.step, "noise_names", None):
            store(self, noise=in_order("Transition noise", self.noise, names))
        if self.noise is not None:
            if not isinstance(self.noise, Paths):
                store(self, _laws=laws_of("Transition noise", self.noise))
            if self.noise_dim not in (None, columns := self._columns):
                raise ValueError(
                    f"Transition noise_dim is {self.noise_dim}, but its noise has {columns} "
                    "columns. Leave noise_dim out"
                )
        elif self.noise_dim is None:
            raise TypeError(
                "Transition needs noise_dim, the number of standard normal noises that step takes, "
                "or noise, a SciPy distribution or a table"
            )

    @property
    def _columns(self) -> int:
        if isinstance(self.noise, Paths):
            return self.noise.data.shape[2]
        return sum(law.columns for law in self._laws) or self.noise_dim or 0

    def _over(self, dim: int, steps: int, dt: float) -> Dynamics:
        if isinstance(self.noise, Paths):
            require_horizon("Paths data", self.noise.data, steps)
        return self

    def _bind(self, x0: Tensor, dt: float) -> Stepper:
        def step(t: float, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor | None]:
            result, earned = call("Transition step", self.step, t, x, noise), None
            if isinstance(result, tuple) and len(result) == 2:
                result, earned = result[0], shaped("Transition step's reward", result[1], x, len(x))
            # A copy, in case the simulator writes every answer into one tensor.
            return shaped("Transition step", result, x, *x.shape).clone(), earned

        laws = [law for law in self._laws for _ in range(law.normals)]
        paths = self.noise if isinstance(self.noise, Paths) else None
        normals = 1 if paths else len(laws) or self.noise_dim or 0
        draw = drawing(self._laws, x0) if laws else None
        return Stepper(normals, step, "Transition", (), True, laws, draw, self._columns, paths)


def noise_names(transition: Transition) -> tuple[str, ...]:
    """Of the columns that its step takes, if they have any: a network's selling stocks, or the
    labels of a frame that was given as the noise."""
    noise = transition.noise
    given = labels_of(noise) if isinstance(noise, Paths) else text_labels(noise)
    return getattr(transition.step, "noise_names", None) or given


def columns_of(transition: Transition) -> int:
    """Of the noise that its step takes."""
    return transition._columns


def _parameter(name: str, value: Any, least: float | None = None) -> Parameter:
    if callable(value):
        return value
    value = constant(name, floats(value) if hasattr(value, "to_numpy") else value)
    if isinstance(value, list | tuple) and value and all(np.ndim(row) == 1 for row in value):
        return tuple(per_coordinate(name, row, least=least) for row in value)
    return per_coordinate(name, value, least=least)


def _correlation(name: str, value: Any) -> Matrix | None:
    if value is None:
        return None
    try:
        matrix = np.array(constant(name, value), dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or a square matrix, got {value!r}") from None
    if not (np.abs(matrix) <= 1 + 1e-6).all():
        raise ValueError(f"{name} must lie between -1 and 1, got {matrix.tolist()}")
    if matrix.ndim == 0:
        return float(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}")
    if not np.allclose(matrix, matrix.T, atol=1e-6):
        raise ValueError(f"{name} must be symmetric, got {matrix.tolist()}")
    if not np.allclose(matrix.diagonal(), 1):
        raise ValueError(f"{name} must have ones on its diagonal, got {matrix.diagonal().tolist()}")
    _require_semidefinite(name, matrix)
    return tuple(map(tuple, matrix.tolist()))


def _require_semidefinite(name: str, matrix: np.ndarray) -> None:
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-6:
        raise ValueError(f"{name} must be positive semi-definite, but has eigenvalue {least:.3g}")
