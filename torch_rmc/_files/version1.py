"""All that files of format version 1 need beyond today's code.

Their rules have no encoding, and their networks no caps, and load as they are. Their Z-hat made its
offers in another way, which is kept here so that a stored policy gives the same actions.
"""

from typing import Any, ClassVar

from torch import Tensor

from .._decision.maximisers import Offer
from .._decision.rule import Rule
from .._decision.z_hat import ZHat
from .._solver.state import Findings, Pass, Plan, State, StepRecord


class Version1ZHat(ZHat):
    """It rounds to the nearest whole size, and trusts its network however far the state."""

    code: ClassVar[int] = 2

    def offer(self, x: Tensor) -> Offer:
        return self.assess(x, *self.allowed(x, self.guesses(x)))


def state_of(header: dict[str, Any], guide: list[Rule], rules: list[Rule]) -> State:
    """A checkpoint's state. Its passes were never priced, so the next one to end is the best."""
    old = dict(header["plan"])
    if header["options"]["stationary"] is False:
        old["settled"] = None
    findings = Findings(old.pop("outside"), old.pop("edge"), old["change"], old["settled"])
    # Its values were the network's own, which prove nothing about a bound.
    old.update(values=[], extents=[])
    plan = Plan(**old)
    records = [StepRecord(**record) for record in header["records"]]
    if plan.finished:
        whole = Pass(rules, records, None, findings)
        return State(plan, whole, whole)
    return State(plan, None, Pass(guide, [], None, findings) if guide else None, rules, records)
