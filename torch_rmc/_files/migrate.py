"""Files of formats 1 to 3, as today's format would hold them.

Format 2 added a rule's encoding and a network's caps, and format 3 further optional parts. Files
without them load as they are.
"""

from typing import Any

import torch

from .._surrogates.base import Tensors

_FIRST_Z_HAT, _Z_HAT, _ACTOR, _PROPOSAL = 2, 7, 9, 10  # the codes of maximisers


def migrated(
    kind: str, version: int, header: dict[str, Any], tensors: Tensors
) -> tuple[dict[str, Any], Tensors]:
    if version < 2 and kind == "checkpoint":
        header, tensors = _with_iterates(header, tensors)
    if version < 4:
        tensors = _unechoed(_with_examples(header, _with_proposals(header, tensors)))
        header, tensors = (
            _with_a_pilot(header, tensors) if kind == "checkpoint" else (header, tensors)
        )
    return header, tensors


def _with_iterates(header: dict[str, Any], tensors: Tensors) -> tuple[dict[str, Any], Tensors]:
    """Format 1 never evaluated an outer iteration, so the next one to end is the best. Its values
    were the network's own, which prove nothing about a bound."""
    plan = header["plan"] | {"values": [], "extents": []}
    if not header["options"]["stationary"]:
        plan["settled"] = None
    findings = [plan.pop("outside"), plan.pop("edge"), plan["change"], plan["settled"]]
    whole, records = ("rules", header["records"]) if plan["finished"] else ("guide", [])
    tensors = _renamed(tensors, whole, "latest")
    iterates = {"latest": {"records": records, "findings": findings}}
    return header | {
        "plan": plan,
        "passes": iterates if any(name.startswith("latest.") for name in tensors) else {},
        "latest is best": plan["finished"],
        "records": [] if plan["finished"] else header["records"],
    }, tensors


def _with_proposals(header: dict[str, Any], tensors: Tensors) -> Tensors:
    """Format 1's Z-hat is today's, less a few further tries. Format 3's actor is a proposal with
    one head: after the sizes it gave nothing, or a logit for each column and one for them all."""
    tensors = dict(tensors)
    for name in [name for name in tensors if name.endswith(".kind")]:
        stem, code = name.removesuffix("kind"), int(tensors[name])
        if code == _FIRST_Z_HAT:
            tensors[name] = torch.full_like(tensors[name], _Z_HAT)
        if code == _ACTOR:
            (move,), scales = header["problem"]["impulses"], tensors[f"{stem}network.outputs"]
            columns = scales.new_ones(move.rpartition("[")[2].count(",") + 1)
            gates = torch.cat([columns.diag(), columns[None]])[: scales.shape[1] - len(columns)]
            tensors[name] = torch.full_like(tensors[name], _PROPOSAL)
            fence = scales.new_tensor([[-torch.inf], [torch.inf]])
            tensors |= {f"{stem}gates": gates, f"{stem}fence": fence, f"{stem}decides": columns[:1]}
    return tensors


def _with_examples(header: dict[str, Any], tensors: Tensors) -> Tensors:
    """A table gave one low `level` for every state that it lacked."""
    tensors, dim = dict(tensors), header["problem"]["dimension"]
    for name in [name for name in tensors if name.endswith(".q.level")]:
        stem = name.removesuffix("level")
        if (
            f"{stem.removesuffix('q.')}remembered.sites" in tensors
        ):  # and no surrogate of the user's
            level = tensors.pop(name)
            tensors |= {f"{stem}sites": level.new_zeros(1, dim), f"{stem}values": level.view(1)}
            tensors |= {f"{stem}widths": level.new_ones(dim), f"{stem}penalty": 0 * level}
    return tensors


def _unechoed(tensors: Tensors) -> Tensors:
    """A network's own paths could leave its region, and overruling it there can earn less."""
    stems = (name.removesuffix("region") for name in tensors if name.endswith(".region"))
    networks = (stem for stem in stems if f"{stem}q.penalty" not in tensors)
    return tensors | {f"{stem}unechoed": torch.ones(1) for stem in networks}


def _with_a_pilot(header: dict[str, Any], tensors: Tensors) -> tuple[dict[str, Any], Tensors]:
    """The pilot takes the actor's place, and starts from any rules that it had made."""
    plan = {name.replace("_passes", "_sweeps"): value for name, value in header["plan"].items()}
    plan["preview"], plan["piloted"] = plan.pop("pilot"), plan.pop("steered", False)
    header = header | {"plan": plan}
    if not (plan["piloted"] and header["records"] and not plan["finished"]):
        return header, tensors
    if header["passes"]:
        tensors = {name: t for name, t in tensors.items() if not name.startswith("rules.")}
        return header | {"records": []}, tensors
    iterates: dict[str, Any] = {"latest": {"records": [], "findings": []}}
    header |= {"records": [], "passes": iterates, "latest is best": False}
    return header, _renamed(tensors, "rules", "latest")


def _renamed(tensors: Tensors, old: str, new: str) -> Tensors:
    return {
        new + name.removeprefix(old) if name.startswith(f"{old}.") else name: tensor
        for name, tensor in tensors.items()
    }
