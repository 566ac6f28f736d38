"""Stochastic impulse control by neural regression Monte Carlo.

Names are imported on first use, so that the command can answer `--help` without torch.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

_NAMES = {
    "_model.boundaries": ["Band", "Boundaries"],
    "_policies.certify": ["certify"],
    "_certificates.certificate": ["Certificate"],
    "_runtime.errors": ["ModelError", "SolverWarning", "StorageError", "UnboundedError"],
    "_policies.evaluation": ["Comparison", "Estimate", "Evaluation", "compare", "evaluate"],
    "_policies.simulation": ["Simulation", "backtest", "simulate"],
    "_sensitivities.sensitivities": ["Sensitivities", "sensitivities"],
    "_model.paths": ["Paths"],
    "_exact.grid.solution": ["GridSolution", "solve_grid"],
    "_model.constructors": ["stopping", "switching"],
    "_model.delays": ["delayed"],
    "_model.networks": ["Route", "Stock", "supply_chain"],
    "_model.impulses.control": ["Control"],
    "_model.impulses.together": ["together"],
    "_model.dynamics": ["GBM", "SDE", "BrownianMotion", "OrnsteinUhlenbeck", "Transition"],
    "_model.impulses.general": ["GeneralImpulse"],
    "_model.impulses.linear": ["LinearImpulse"],
    "_model.impulses.reset": ["ResetImpulse"],
    "_model.problem": ["Problem"],
    "_policies.policy": ["Policy"],
    "_runs.solve": ["solve"],
    "_solver.designs": ["Design"],
    "_solver.evaluation.diagnostics": ["Diagnostics"],
    "_surrogates.base": ["Fitted", "Sample", "Surrogate"],
    "_surrogates.gaussian_process": ["GaussianProcess"],
    "_surrogates.mlp": ["MLP"],
    "_surrogates.own": ["Network"],
    "_surrogates.tabular": ["Table"],
    "_surrogates.spline": ["Spline"],
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
_MODULES = ["closed_forms", "plots", "problems"]

if _TYPE_CHECKING:
    from . import closed_forms as closed_forms
    from . import plots as plots
    from . import problems as problems
    from ._certificates.certificate import Certificate as Certificate
    from ._exact.grid.solution import GridSolution as GridSolution
    from ._exact.grid.solution import solve_grid as solve_grid
    from ._model.boundaries import Band as Band
    from ._model.boundaries import Boundaries as Boundaries
    from ._model.constructors import stopping as stopping
    from ._model.constructors import switching as switching
    from ._model.delays import delayed as delayed
    from ._model.dynamics import GBM as GBM
    from ._model.dynamics import SDE as SDE
    from ._model.dynamics import BrownianMotion as BrownianMotion
    from ._model.dynamics import OrnsteinUhlenbeck as OrnsteinUhlenbeck
    from ._model.dynamics import Transition as Transition
    from ._model.impulses.control import Control as Control
    from ._model.impulses.general import GeneralImpulse as GeneralImpulse
    from ._model.impulses.linear import LinearImpulse as LinearImpulse
    from ._model.impulses.reset import ResetImpulse as ResetImpulse
    from ._model.impulses.together import together as together
    from ._model.networks import Route as Route
    from ._model.networks import Stock as Stock
    from ._model.networks import supply_chain as supply_chain
    from ._model.paths import Paths as Paths
    from ._model.problem import Problem as Problem
    from ._policies.certify import certify as certify
    from ._policies.evaluation import Comparison as Comparison
    from ._policies.evaluation import Estimate as Estimate
    from ._policies.evaluation import Evaluation as Evaluation
    from ._policies.evaluation import compare as compare
    from ._policies.evaluation import evaluate as evaluate
    from ._policies.policy import Policy as Policy
    from ._policies.simulation import Simulation as Simulation
    from ._policies.simulation import backtest as backtest
    from ._policies.simulation import simulate as simulate
    from ._runs.solve import solve as solve
    from ._runtime.errors import ModelError as ModelError
    from ._runtime.errors import SolverWarning as SolverWarning
    from ._runtime.errors import StorageError as StorageError
    from ._runtime.errors import UnboundedError as UnboundedError
    from ._sensitivities.sensitivities import Sensitivities as Sensitivities
    from ._sensitivities.sensitivities import sensitivities as sensitivities
    from ._solver.designs import Design as Design
    from ._solver.evaluation.diagnostics import Diagnostics as Diagnostics
    from ._surrogates.base import Fitted as Fitted
    from ._surrogates.base import Sample as Sample
    from ._surrogates.base import Surrogate as Surrogate
    from ._surrogates.gaussian_process import GaussianProcess as GaussianProcess
    from ._surrogates.mlp import MLP as MLP
    from ._surrogates.own import Network as Network
    from ._surrogates.spline import Spline as Spline
    from ._surrogates.tabular import Table as Table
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
