"""Whether a pass fits the machine and the surrogate."""

from .._runtime.memory import require_memory, working_on
from .recipe import Recipe


def require_space(recipe: Recipe, effort: float) -> None:
    settings, model, placement = recipe.settings, recipe.model, recipe.settings.placement
    if recipe.apart:  # each block is small, or asks for itself
        return
    budget = recipe.sizes.at(effort)
    for k in {0, recipe.schedule.clock(model.steps - 1)}:
        sites = placement.count("sites", k, budget.sites)
        if placement.design.points is not None:
            sites = len(placement.points(k, model))
        with working_on(model.device):
            settings.surrogate.check(model.dim, sites)
        draws = placement.count("replicates", k, budget.replicates)
        size = (800 * sites + 400 * draws) * model.dim
        what = f"a design of {sites:,} sites with {draws:,} replicates each"
        require_memory(what, size, "Use fewer, or a lower effort", model.device)
