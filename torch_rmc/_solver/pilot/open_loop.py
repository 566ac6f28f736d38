"""The best plan for one path of the noise, by annealing on the model itself.

With little noise, which periods an order covers is a choice among many sharp peaks, and gradients
find only the nearest. Good plans differ by one amount that is moved between a few of their cells,
as when two lots merge, or goods take another route. So that is what is tried.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._model.calls import unchecked
from ..._model.decision import paid, project
from ..._model.model import Model
from ..._runtime.tensors import uniform
from ..._simulation.paths import Action, walk
from ..._simulation.probe import Trial
from ..settings import Settings
from .programme import programmed

_CHAINS, _EDITS = 32, 4
_IDLE_WEIGHT = 0.15  # of a cell with no amount, when one is picked: using it may cost a fee
_HOTTEST, _RANGE = 0.15, 16  # of all the rewards and costs along the best plan
_PERIODIC, _LONGEST_CYCLE = 0.15, 12  # the share of the tries that are regular lots
_CULLS = 8  # in each, the worse chains give way to copies of the better
_USUAL_CELLS, _USUAL_STEPS = 24, 6  # fewer cells need fewer rounds, and more steps take longer
# The mean of a standard normal's positive part is 0.4. Acting early saves only about 70% of what
# that costs, as a real order must carry a safety stock, and a plan's need not.
_SHORTFALL = 0.28

Ticking = Callable[[int], Callable[[float], object]]  # is told the ticks, and then each value


class Plans(NamedTuple):
    """For a model with one move. Each table has a row for each plan."""

    sizes: Tensor  # (·, steps, size), all allowed
    states: Tensor  # (·, steps, 2, d): before and after each decision
    total: Tensor
    turnover: Tensor  # the sum of the rewards' sizes

    def rows(self, index: Tensor) -> "Plans":
        return Plans(*(table[index] for table in self))


def noise_share(trial: Trial) -> float:
    """What the noise adds to a period's change, as a share of that change. It is zero only if one
    path is all that can happen, and infinite where no plan could serve."""
    model = trial.simple.model
    if len(model.moves) > 1 or model.starts is not None or model.rare:
        return math.inf
    noisy, calm = (
        torch.cat(
            [
                torch.column_stack(model.transition(k, y, size * noise))
                for k, y, noise in zip(trial.times, trial.after, trial.noise, strict=True)
            ]
        )
        for size in (1, 0)
    )
    if torch.equal(noisy, calm):
        known = all(law and law.atoms and len(law.atoms.points) == 1 for law in model.laws)
        return 0 if known or model.steps <= len(trial.times) else math.inf  # it may start later
    shaken = (noisy - calm)[:, :-1].square().mean(0)
    changes = (calm[:, :-1] - trial.after.flatten(0, 1))[:, shaken > 0].square().mean(0)
    return float((shaken[shaken > 0] / changes).sqrt().amax()) if shaken.any() else math.inf


def best_plan(
    settings: Settings, steady: Tensor, noisy: bool, rounds: float, tries: int, ticking: Ticking
) -> Plans:
    """For the calm path. That leaves nothing to spare, and so acts a period too late for any other.
    So if the model is `noisy`, it is made again for a path that goes a little against it."""
    model, rounds = settings.model, rounds / (1 + noisy)
    first = steady.repeat(_CHAINS, model.steps, 1)
    calm = steady.new_zeros(model.steps, model.noise_dim)
    plan = _annealed(settings, steady, first, calm, rounds, tries, ticking)
    if not noisy:
        return plan
    first, noise = plan.sizes.repeat(_CHAINS, 1, 1), _adverse(model, plan.sizes)
    return _annealed(settings, steady, first, noise, rounds, tries, ticking)


def _annealed(
    settings: Settings,
    steady: Tensor,
    first: Tensor,
    noise: Tensor,
    rounds: float,
    tries: int,
    ticking: Ticking,
) -> Plans:
    """From each chain's `first` sizes, or a programme's plan unless that is proved best. A chain
    takes one of its `tries` in each round. A plan with few cells gets fewer `rounds`, as does one
    whose many steps take long."""
    model, rng = settings.model, settings.shared_stream("plan")
    if found := programmed(model, noise):
        first[::2] = found.sizes
    chains = _followed(model, first, noise)
    best = chains.rows(chains.total.argmax()[None])
    if (
        found
        and found.optimum is not None
        and math.isclose(best.total, found.optimum, rel_tol=1e-5)
    ):
        return best
    share = min(1, len(steady) * model.steps / _USUAL_CELLS) * min(1, _USUAL_STEPS / model.steps)
    tick = ticking(rounds := max(_CULLS, round(rounds * math.sqrt(share))))
    firsts = tries * torch.arange(_CHAINS, device=model.device)
    heats = _HOTTEST * _RANGE ** -torch.linspace(0, 1, _CHAINS, device=model.device)[:, None]

    def annealed(heats: Tensor, *tables: Tensor) -> tuple[Tensor, ...]:
        chains, best = Plans(*tables[:4]), Plans(*tables[4:])
        tried = _followed(model, _edited(model, chains, tries, steady, rng), noise)
        both = Plans(*map(torch.cat, zip(best, tried, strict=True)))
        best = both.rows(both.total.argmax()[None])
        luck = -uniform(steady, rng, _CHAINS, tries).log().neg().log()
        # A try that changes nothing must not count as many draws.
        same = (tried.sizes.unflatten(0, luck.shape) == chains.sizes[:, None]).all((2, 3))
        same[:, 0] = False
        scores = tried.total.view_as(luck) + heats * best.turnover * luck
        return *tried.rows(firsts + scores.masked_fill(same, -math.inf).argmax(1)), *best

    anneal = settings.replayed(annealed, rng)
    for done in range(rounds):
        tables = anneal(heats * max(0, 1 - 1.15 * done / rounds) ** 2, *chains, *best)
        chains, best = Plans(*tables[:4]), Plans(*tables[4:])
        tick(float(best.total))
        if (done + 1) % max(1, rounds // _CULLS) == 0:
            order = chains.total.argsort(descending=True, stable=True)
            chains = chains.rows(torch.cat([order[: -_CHAINS // 4], order[: _CHAINS // 4]]))
    return best


def _adverse(model: Model, sizes: Tensor) -> Tensor:
    """Noise, `(steps, noise_dim)`, whose sums grow like a random walk's shortfall, each the way
    that hurts these `sizes` more."""
    sums = _SHORTFALL * torch.arange(model.steps + 1, device=model.device).to(sizes).sqrt()
    shocks, ways = sums.diff()[:, None], sizes.new_ones(model.noise_dim).diag()
    tried = shocks[:, None] * torch.cat([ways, -ways])
    up, down = _followed(model, sizes.expand(2 * len(ways), -1, -1), tried).total.chunk(2)
    return shocks * (down - up).nan_to_num(0).sign()


def _followed(model: Model, wanted: Tensor, noise: Tensor) -> Plans:
    """A plan that breaks the bounds, or that the model has no answer for, is worth nothing."""
    (move,), made = model.moves, []

    def decide(k: int, x: Tensor) -> Action:
        moving = wanted[:, k] != 0
        sizes = project(move, k, x, wanted[:, k], moving) * moving.any(1, keepdim=True)
        made.append(sizes)
        change = move.widen(k, x, sizes)
        return Action(change, model.waiting(k, x + change, paid(move, k, x, sizes)), None)

    def draw(y: Tensor, action: Action) -> Tensor:
        return noise[len(made) - 1].expand(len(y), -1)

    with unchecked():
        x = model.x0.repeat(len(wanted), 1)
        periods = list(walk(model, decide, range(model.steps), x, draw))
        rewards = [period.reward for period in periods] + [model.terminal(periods[-1].following)]
    table = torch.stack(rewards, 1) * x.new_tensor([model.discount**k for k in range(len(rewards))])
    states = torch.stack([torch.stack([p.before, p.after], 1) for p in periods], 1)
    total = table.sum(1).nan_to_num(-math.inf, -math.inf, -math.inf)
    return Plans(torch.stack(made, 1), states, total, table.nan_to_num(0, 0, 0).abs().sum(1))


def _edited(
    model: Model, chains: Plans, tries: int, steady: Tensor, rng: torch.Generator
) -> Tensor:
    """Each plan as it is, and then with one amount added to or taken from a few cells. Each cell
    tends to share its step or its column with the one before."""
    (move,), (_, steps, size) = model.moves, chains.sizes.shape
    cells = chains.sizes.flatten(1)
    weights = ((cells != 0).to(cells) + _IDLE_WEIGHT).cumsum(1)

    def luck() -> Tensor:
        return uniform(cells, rng, _CHAINS, tries)

    def any_cell() -> Tensor:
        return torch.searchsorted(weights, luck() * weights[:, -1:]).clamp(max=cells.shape[1] - 1)

    cell = any_cell()
    amount = _amounts(chains, cell, steady, move.sizes.unit, luck(), luck())
    way = torch.where(luck() < 0.5, 1.0, -1.0).to(cells)
    count, edited = (luck() * _EDITS).floor() + 1, cells[:, None].repeat(1, tries, 1)
    count[:, 0] = 0
    for edit in range(_EDITS):
        edited.scatter_add_(2, cell[..., None], (way * amount * (edit < count))[..., None])
        kind, other = luck(), any_cell()
        near = (cell // size + (luck() * 7).long() - 3).clamp(0, steps - 1)
        step = torch.where(kind < 0.25, near, torch.where(kind < 0.65, other // size, cell // size))
        stays = (kind > 0.1) & (kind < 0.5)
        cell = step * size + torch.where(stays, cell, other) % size
        way = torch.where(luck() < torch.where(stays, 0.9, 0.5), -way, way)
    edited = edited.view(_CHAINS, tries, steps, size)
    periodic = luck() < _PERIODIC
    periodic[:, 0] = False
    return (
        _repeated(chains, amount, cell, luck).where(periodic[..., None, None], edited).flatten(0, 1)
    )


def _repeated(chains: Plans, amount: Tensor, cell: Tensor, luck: Callable[[], Tensor]) -> Tensor:
    """Each plan with the `amount` in every period of a stretch, gathered into regular lots: in the
    `cell`'s column, or in every one. Single edits would take long to come to that."""
    _, steps, size = chains.sizes.shape
    time, columns = (torch.arange(n, device=cell.device) for n in (steps, size))
    first, last = (steps * luck() ** 3).long(), (steps * (1 - luck() ** 2)).long()
    every, alone = (_LONGEST_CYCLE ** luck().square()).long(), luck() < 0.7
    since, left = time - first[..., None], last[..., None] + 1 - time
    lots = amount[..., None] * (since % every[..., None] == 0) * left.minimum(every[..., None])
    ways = chains.sizes.sum(1).sign()[:, None, None]
    chosen = (columns == (cell % size)[..., None]) | ~alone[..., None]
    stretch = ((since >= 0) & (left > 0))[..., None] & chosen[:, :, None]
    return (lots[..., None] * ways.where(ways != 0, 1)).where(stretch, chains.sizes[:, None])


def _amounts(
    chains: Plans, cell: Tensor, steady: Tensor, unit: Tensor | None, kind: Tensor, which: Tensor
) -> Tensor:
    """All that is in the `cell`, a figure that the path shows, or a size at random. A reward's
    kinks lie where a stock is just used up, so the figures are stocks and their changes."""
    before, after = chains.states.unbind(2)
    figures = torch.cat([before, after, before[:, 1:] - after[:, :-1]], 1).flatten(1).abs()
    figures = torch.cat([figures, chains.sizes.flatten(1).abs()], 1)
    places = (figures > 1e-9 * figures.amax(1, keepdim=True)).cumsum(1).to(figures)
    drawn = torch.searchsorted(places, which * places[:, -1:]).clamp(max=figures.shape[1] - 1)
    column, own = cell % len(steady), chains.sizes.flatten(1).gather(1, cell).abs()
    size = own.maximum(steady.abs()[column]) * 2 ** (1 - 12 * which.square())
    size = size if unit is None else size.maximum(unit[column])
    chosen = torch.where(kind < 0.35, own, figures.gather(1, drawn))
    return chosen.where((kind < 0.7) & (chosen > 0), size)
