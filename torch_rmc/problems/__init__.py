"""Ready-made problems, written with the public interface alone. Every parameter is a keyword."""

from ._classic import capacity, cash, forest, investment
from ._separable import dividends, harvesting
from ._stocks import inventory, replenishment

__all__ = [
    "capacity",
    "cash",
    "dividends",
    "forest",
    "harvesting",
    "inventory",
    "investment",
    "replenishment",
]
