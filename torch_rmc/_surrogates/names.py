"""The built-in surrogates by name."""

from .._runtime.errors import unknown
from .base import Surrogate
from .gaussian_process import GaussianProcess
from .mlp import MLP
from .spline import Spline
from .tabular import Table

BUILT_IN: dict[str, type[Surrogate]] = {
    "mlp": MLP,
    "spline": Spline,
    "gp": GaussianProcess,
    "table": Table,
}


def resolve_surrogate(surrogate: str | Surrogate) -> Surrogate:
    if isinstance(surrogate, Surrogate):
        return surrogate
    if not isinstance(surrogate, str):
        raise TypeError(f"surrogate must be a name or a Surrogate, got {surrogate!r}")
    if surrogate not in (kinds := {"auto": MLP} | BUILT_IN):
        raise unknown("surrogate", surrogate, kinds)
    return kinds[surrogate]()


def name_of(surrogate: Surrogate) -> str:
    """What a stored file calls this surrogate."""
    names = {kind: name for name, kind in BUILT_IN.items()}
    return names.get(type(surrogate), type(surrogate).__name__)
