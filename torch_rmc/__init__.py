"""Stochastic impulse control by neural regression Monte Carlo.

Names are imported on first use, so that the command can answer `--help` without torch.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

_NAMES = {
    "_model.boundaries": ["Band", "Boundaries"],
    "_certify": ["certify"],
    "_certifying.certificate": ["Certificate"],
    "_errors": ["ModelError", "SolverWarning", "StorageError", "UnboundedError"],
    "_evaluation": ["Comparison", "Evaluation", "Simulation", "compare", "evaluate", "simulate"],
    "_grid.solution": ["GridSolution", "solve_grid"],
    "_model.constructors": ["stopping", "switching"],
    "_model.dynamics": ["GBM", "SDE", "BrownianMotion", "OrnsteinUhlenbeck", "Transition"],
    "_model.impulses": ["GeneralImpulse", "LinearImpulse", "ResetImpulse"],
    "_model.problem": ["Problem"],
    "_policy": ["Policy"],
    "_solve": ["solve"],
    "_exploration.designs": ["Design"],
    "_judging.diagnostics": ["Diagnostics"],
    "_surrogates.base": ["Fitted", "Sample", "Surrogate"],
    "_surrogates.gaussian_process": ["GaussianProcess"],
    "_surrogates.mlp": ["MLP"],
    "_surrogates.own": ["Network"],
    "_surrogates.spline": ["Spline"],
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
_MODULES = ["closed_forms", "plots", "problems"]

if _TYPE_CHECKING:
    from . import closed_forms as closed_forms
    from . import plots as plots
    from . import problems as problems
    from ._certify import certify as certify
    from ._certifying.certificate import Certificate as Certificate
    from ._errors import ModelError as ModelError
    from ._errors import SolverWarning as SolverWarning
    from ._errors import StorageError as StorageError
    from ._errors import UnboundedError as UnboundedError
    from ._evaluation import Comparison as Comparison
    from ._evaluation import Evaluation as Evaluation
    from ._evaluation import Simulation as Simulation
    from ._evaluation import compare as compare
    from ._evaluation import evaluate as evaluate
    from ._evaluation import simulate as simulate
    from ._exploration.designs import Design as Design
    from ._grid.solution import GridSolution as GridSolution
    from ._grid.solution import solve_grid as solve_grid
    from ._judging.diagnostics import Diagnostics as Diagnostics
    from ._model.boundaries import Band as Band
    from ._model.boundaries import Boundaries as Boundaries
    from ._model.constructors import stopping as stopping
    from ._model.constructors import switching as switching
    from ._model.dynamics import GBM as GBM
    from ._model.dynamics import SDE as SDE
    from ._model.dynamics import BrownianMotion as BrownianMotion
    from ._model.dynamics import OrnsteinUhlenbeck as OrnsteinUhlenbeck
    from ._model.dynamics import Transition as Transition
    from ._model.impulses import GeneralImpulse as GeneralImpulse
    from ._model.impulses import LinearImpulse as LinearImpulse
    from ._model.impulses import ResetImpulse as ResetImpulse
    from ._model.problem import Problem as Problem
    from ._policy import Policy as Policy
    from ._solve import solve as solve
    from ._surrogates.base import Fitted as Fitted
    from ._surrogates.base import Sample as Sample
    from ._surrogates.base import Surrogate as Surrogate
    from ._surrogates.gaussian_process import GaussianProcess as GaussianProcess
    from ._surrogates.mlp import MLP as MLP
    from ._surrogates.own import Network as Network
    from ._surrogates.spline import Spline as Spline
else:
    __all__ = sorted([*_HOMES, *_MODULES])

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
