"""What a policy does on simulated paths: how often it acts, what it moves, and why."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import NamedTuple

import torch
from torch import Tensor

from .._decision.rule import Rule, rule_at
from .._decision.visits import visits
from .._model.names import Names
from .._model.networks import Shipments, in_words, shipments_of
from .._model.refusals import Refusal
from .._runtime.modes import plain_modes
from .._runtime.tensors import thin
from .bands import no_trade_bands

_ENOUGH_ACTIONS = 10  # for one step to speak for itself
_MOST_MOVES, _MOST_DRIVERS = 4, 3
_TRIED_STEPS, _TRIED_STATES = 4, 512
_TRACE = 1e-4  # of the largest move, which is given to three digits
_ONE_WAY = 0.9  # of the changes, for a coordinate to be said to pull that way


class _Step(NamedTuple):
    rule: Rule
    x: Tensor
    z: Tensor


@plain_modes
def summary(rules: list[Rule], k: int | None) -> str:
    """`k` is `None` for a stationary rule. Where step `k` shows too little, all steps speak."""
    (x, z), names = visits(rules, k is None), rules[0].q.model.names
    model, settings = rules[0].q.model, x + z
    z = _beyond_rounding(model.impulse_in(z), x)
    acts, paths = (z != 0).any(2), f"{x.shape[1]:,} simulated paths"
    overall = f"acts in {_share(acts)} of the periods"
    if k is None:
        first = f"on {paths} of {len(x)} steps, it {overall}"
        steps = [_Step(rules[0], x.flatten(0, 1), z.flatten(0, 1))]
    elif acts[k].sum() >= _ENOUGH_ACTIONS and (x[k] != x[k, 0]).any():
        first = f"at step {k} it acts on {_share(acts[k])} of {paths}"
        steps = [_Step(rules[k], x[k], z[k])]
    else:
        first = f"{_at_one_step(names, k, x[k], z[k])}\nover all steps of {paths}, it {overall}"
        steps = [_Step(rule_at(rules, j), x[j], z[j]) for j in range(len(x))]
    controls = [
        f"{names.label(i)} is set to between {_ends(settings[..., i])}"
        for i in (model.control.coords if model.control else ())
    ]
    if not any(step.z.any() for step in steps):
        return "\n".join([first, *controls])
    if shipments := shipments_of(model.problem):
        return "\n".join([first, *_routes(shipments, steps)])
    x, z = torch.cat([step.x for step in steps]), torch.cat([step.z for step in steps])
    bands = no_trade_bands(rule_at(rules, k or 0), x, z)
    moves = _parts(steps) + _moves(names, x, z)
    return "\n".join([first, *moves, *controls, *bands, *_drivers(names, steps)])


def _beyond_rounding(z: Tensor, x: Tensor) -> Tensor:
    """Parts that cancel, or a stock that is all but empty, leave a trace that is no move."""
    largest = z.abs().reshape(-1, z.shape[-1]).amax(0)
    rounding = 4 * torch.finfo(z.dtype).eps * (x.abs().max() + largest.max())
    return z.where(z.abs() > (_TRACE * largest).maximum(rounding), 0)


def _amounts_of(steps: list[_Step]) -> Tensor:
    states = torch.cat([step.x for step in steps])
    return _beyond_rounding(torch.cat([rule(x) for rule, x, _ in steps]), states)


def _parts(steps: list[_Step]) -> list[str]:
    """Those that have a name."""
    if not (labels := steps[0].rule.q.model.decision.labels):
        return []
    amounts, lines = _amounts_of(steps), []
    for label, j in labels.items():
        used = amounts[:, j] != 0
        lines.append(
            f"{label} is used in {_share(used)} of the periods, for amounts between "
            + _ends(amounts[used, j])
            if used.any()
            else f"{label} is not used"
        )
    return lines


def _routes(shipments: Shipments, steps: list[_Step]) -> list[str]:
    x, sizes, lines = torch.cat([step.x for step in steps]), _amounts_of(steps), []
    for route, position, size in zip(shipments.routes, shipments.positions, sizes.T, strict=True):
        name, used = f"the route {in_words(route)}", size > 0
        if sum(in_words(other) == in_words(route) for other in shipments.routes) > 1:
            name += f" with a lead time of {route.lead_time}"
        if not used.any():
            lines.append(f"{name} is not used")
            continue
        stock = route.target + ", with what is on its way," * (len(position) > 1)
        amounts = _amounts(x[used][:, position].sum(1), size[used])
        lines.append(f"{name} ships in {_share(used)} of the periods, and raises {stock} {amounts}")
    return lines


def _at_one_step(names: Names, k: int, x: Tensor, z: Tensor) -> str:
    if (x != x[0]).any():
        return f"at step {k} it acts on {_share((z != 0).any(1))} of the paths"
    moved = [(names.label(i), size) for i, size in enumerate(z[0].tolist()) if size]
    deeds = [
        f"{'raises' if size > 0 else 'lowers'} {name} by {abs(size):.4g}" for name, size in moved
    ]
    rest = [f"moves {len(deeds) - _MOST_MOVES} more"] * (len(deeds) > _MOST_MOVES)
    where = "at the start" if k == 0 else f"at step {k}"
    return f"{where} it {', '.join(deeds[:_MOST_MOVES] + rest) or 'waits'}"


def _moves(names: Names, x: Tensor, z: Tensor) -> list[str]:
    acts = (z != 0).any(1)
    x, z = x[acts], z[acts]
    ways = [(i, sign, sign * z[:, i] > 0) for i in range(names.dim) for sign in (1, -1)]
    ways = sorted((way for way in ways if way[2].any()), key=lambda way: -int(way[2].sum()))
    lines = [
        f"{names.label(i)} is {'raised' if sign > 0 else 'lowered'} in {_share(rows)} of the "
        f"actions, {_amounts(x[rows, i], z[rows, i])}"
        for i, sign, rows in ways[:_MOST_MOVES]
    ]
    if rest := ways[_MOST_MOVES:]:
        count, most = len({i for i, _, _ in rest}), _share(rest[0][2])
        lines.append(
            f"other moves, of {count} coordinate{'s' * (count > 1)}, are each in {most} or fewer"
        )
    return lines


def _amounts(x: Tensor, z: Tensor) -> str:
    """To three digits, with ranges rounded outwards."""
    y = (x + z).where((x + z).abs() > _TRACE * z.abs().max(), 0)
    sizes, targets = _ends(z.abs()), _ends(y)
    if float(y.max() - y.min()) <= 5e-4 * float(z.abs().min()):
        return f"to {_plain(float(y.median()), 4)}"
    if float(z.abs().max()) <= 1.0005 * float(z.abs().min()):
        return f"by {_plain(float(z.abs().median()), 4)}"
    return f"by between {sizes}, to between {targets}"


def _ends(values: Tensor) -> str:
    ends = zip(values.aminmax(), (ROUND_FLOOR, ROUND_CEILING), strict=True)
    rounded = (Context(3, way).create_decimal(f"{float(end):.10g}") for end, way in ends)
    return " and ".join(_plain(float(end), 3) for end in rounded)


def _plain(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):z,.12g}"


def _drivers(names: Names, steps: list[_Step]) -> list[str]:
    """Each coordinate in turn is taken from another path, and the rule is asked again."""
    steps = [step for step in steps if step.z.any()]
    steps = [steps[i] for i in thin(torch.arange(len(steps), device="cpu"), _TRIED_STEPS).tolist()]
    count = _TRIED_STATES * _TRIED_STEPS // len(steps)
    steps = [_Step(rule, thin(x, count), thin(z, count)) for rule, x, z in steps]
    z, trials = torch.cat([step.z for step in steps]), {}
    for i in range(names.dim):
        with Refusal():  # the model need not answer for such a mixture
            trials[i] = [
                torch.cat(part) for part in zip(*(_swapped(s, i) for s in steps), strict=True)
            ]
    acts = (z != 0).any(1)
    flips = {i: (other != 0).any(1).to(z) - acts.to(z) for i, (other, _) in trials.items()}
    sizes = {i: (other.abs() - z.abs()).sum(1) for i, (other, _) in trials.items()}
    lines = []
    for what, changes, more in (
        ("whether to act", flips, "acts when"),
        ("the size", {i: part * (flips[i] == 0) for i, part in sizes.items()}, "larger when"),
    ):
        weights = {i: float(part.abs().sum()) for i, part in changes.items()}
        top = max(weights.values(), default=0)
        ranked = sorted((i for i in weights if weights[i] > top / 10), key=lambda i: -weights[i])
        if top > 1e-6 * float(z.abs().sum()) * (changes is not flips):
            parts = [names.label(i) + _pull(changes[i], trials[i][1], more) for i in ranked]
            rest = [f"{len(parts) - _MOST_DRIVERS} more"] * (len(parts) > _MOST_DRIVERS)
            lines.append(f"{what} turns most on {', '.join(parts[:_MOST_DRIVERS] + rest)}")
    return lines


def _swapped(step: _Step, i: int) -> tuple[Tensor, Tensor]:
    """The decisions with coordinate `i` from other paths, and by how much that changed it."""
    x = step.x.clone()
    x[:, i] = x[:, i].roll(len(x) // 2)
    z = step.rule.decide(x).z if (x != step.x).any() else step.z
    return step.rule.q.model.impulse_in(z), x[:, i] - step.x[:, i]


def _pull(changes: Tensor, shifts: Tensor, more: str) -> str:
    along = float(changes.abs()[changes * shifts > 0].sum() / changes.abs().sum())
    return (
        "" if 1 - _ONE_WAY < along < _ONE_WAY else f" ({more} {'high' if along > 0.5 else 'low'})"
    )


def _share(flags: Tensor) -> str:
    """Never 0% or 100% unless it is so."""
    share = 100 * float(flags.double().mean())
    decimals = max(0, 1 - math.floor(math.log10(min(share, 100 - share) or 10)))
    return f"{share:.{decimals}f}%"
