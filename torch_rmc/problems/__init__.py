"""Ready-made problems, written with the public interface alone. Every parameter is a keyword."""

from ._accounts import two_accounts
from ._classic import capacity, cash, forest, investment
from ._energy import storage, swing, switching
from ._networks import depot, dual_sourcing, serial, steering
from ._options import max_call, put
from ._pipelines import lost_sales, lot_sizing, perishable
from ._separable import dividends, harvesting
from ._stocks import inventory, replenishment

__all__ = [
    "capacity",
    "cash",
    "depot",
    "dividends",
    "dual_sourcing",
    "forest",
    "harvesting",
    "inventory",
    "investment",
    "lost_sales",
    "lot_sizing",
    "max_call",
    "perishable",
    "put",
    "replenishment",
    "serial",
    "steering",
    "storage",
    "swing",
    "switching",
    "two_accounts",
]
