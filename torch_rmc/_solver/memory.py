"""Whether an outer iteration fits the machine and the surrogate."""

from .._runtime.memory import require_memory, working_on
from .pilot.settings import Tuning
from .recipe import Recipe

_WAY_OUT = "Use fewer, or a lower effort"


def require_space(recipe: Recipe, effort: float, piloted: bool) -> None:
    settings, model, placement = recipe.settings, recipe.model, recipe.settings.placement
    if recipe.apart:  # each block is small, or asks for itself
        return
    if piloted:
        sites = Tuning.at(effort, False, model.steps, model).sites
        what = f"a round of {sites:,} sites with {model.dim:,} coordinates"
        require_memory(what, 4000 * sites * model.dim, _WAY_OUT, model.device)
        return
    budget = recipe.sweep.sizes.at(effort)
    for k in {0, recipe.schedule.clock(model.steps - 1)}:
        sites = placement.count("sites", k, budget.sites)
        if placement.design.points is not None:
            sites = len(placement.points(k, model))
        with working_on(model.device):
            settings.surrogate.check(model.dim, sites)
        draws = placement.count("replicates", k, budget.replicates)
        size = (800 * sites + 400 * draws) * model.dim
        what = f"a design of {sites:,} sites with {draws:,} replicates each"
        require_memory(what, size, _WAY_OUT, model.device)
