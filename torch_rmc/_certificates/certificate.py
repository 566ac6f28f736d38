"""The result of `certify`."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from .._model.display import html_table
from .._model.result import Result
from .._simulation.estimation import with_stderr
from .tracks import Breakdown, Histogram


@dataclass(frozen=True)
class Certificate(Result):
    """A policy earns `lower`. If `kind` is `"bound"`, no policy earns over `upper`. If it is
    `"estimate"`, the best one is thought to earn about that.

    `method` says how `upper` was found, and `grid_error` how much of it allows for a grid's error.
    A bound has looked at the events with a chance of `least_chance` or more in a period, and at any
    rarer ones that probes of the noise have found. It is `None` for an estimate.
    """

    lower: float
    lower_stderr: float
    upper: float
    upper_stderr: float
    kind: Literal["bound", "estimate"]
    method: str = ""
    grid_error: float = 0
    _breakdown: Breakdown | None = field(default=None, repr=False, compare=False)
    least_chance: float | None = None

    @property
    def gap(self) -> float:
        """`upper − lower`, over the larger of their sizes."""
        return self._share(self.upper - self.lower)

    @property
    def confident_gap(self) -> float:
        """The gap with two standard errors on each side. This is what `tolerance` limits."""
        return self._share(self.upper - self.lower + 2 * (self.lower_stderr + self.upper_stderr))

    def _share(self, amount: float) -> float:
        size = max(abs(self.lower), abs(self.upper))
        return amount / size if size else math.inf if amount else 0.0

    def __str__(self) -> str:
        earns = f"earns {with_stderr(self.lower, self.lower_stderr)}"
        upper, lost = with_stderr(self.upper, self.upper_stderr), percent(self.gap)
        if self.kind == "estimate":
            return (
                f"{earns}; the best policy may earn about {upper}: about {lost} is lost. "
                "This is an estimate, and no proof"
            )
        words = f"{earns}; no policy earns over {upper}: at most {lost} is lost"
        if self.grid_error:
            words += f", of which {percent(self._share(self.grid_error))} allows for the grid"
        if self.least_chance:
            words += (
                f". It may miss events with a chance under {percent(self.least_chance)} a period"
            )
        return words

    def _repr_html_(self) -> str:
        proved = self.kind == "bound"
        best = "no policy earns over" if proved else "the best may earn about"
        rows = {
            "the policy earns": with_stderr(self.lower, self.lower_stderr),
            best: with_stderr(self.upper, self.upper_stderr),
            "gap": f"{percent(self.gap)}, or {percent(self.confident_gap)} with its errors",
            "found by": self.method,
        }
        if self.least_chance:
            rows["may miss events"] = f"with a chance under {percent(self.least_chance)} a period"
        kind = "a bound" if proved else "an estimate, and no proof"
        return html_table(f"Certificate: {kind}", rows)


def percent(share: float) -> str:
    """Rounded up to two digits, and to no less than a ten-thousandth of a percent."""
    if not 0 < share < math.inf:
        return f"{share:.0%}"
    decimals = min(4, max(0, 1 - math.floor(math.log10(100 * share))))
    return f"{math.ceil(100 * share * 10**decimals * (1 - 1e-9)) / 10**decimals:.{decimals}f}%"


def breakdown_of(certificate: Certificate) -> Breakdown | None:
    return certificate._breakdown


def figures_of(certificate: Certificate) -> dict[str, Any]:
    """For summary.json."""
    public = {name: value for name, value in asdict(certificate).items() if name[0] != "_"}
    gaps = {"gap": certificate.gap, "confident_gap": certificate.confident_gap}
    return public | gaps | {"words": str(certificate)}


def stored(certificate: Certificate) -> dict[str, Any]:
    return {name.lstrip("_"): value for name, value in vars(certificate).items()}


def restored(header: dict[str, Any]) -> Certificate:
    figures, breakdown = dict(header), None
    if parts := figures.pop("breakdown"):
        breakdown = Breakdown(
            Histogram(*parts[0]), [Histogram(*histogram) for histogram in parts[1]], *parts[2:]
        )
    return Certificate(**figures, _breakdown=breakdown)
