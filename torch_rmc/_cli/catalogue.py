"""The ready-made problems by name. Free of torch, so that listing them is quick."""

DESCRIPTIONS = {
    "investment": "irreversible investment in a capacity that decays (1 dimension)",
    "forest": "when to fell a forest stand (1 dimension)",
    "capacity": "capacity expansion at a concave cost (2 dimensions, more with factors=N)",
    "cash": "a cash balance, with transfers both ways (1 dimension)",
    "inventory": "one item with Poisson demand (1 dimension, stationary)",
    "harvesting": "many growing stocks, each with a fixed cost (d=6)",
    "dividends": "dividends from many firms that can be ruined (d=6)",
    "replenishment": "items that share an order cost (instance=12D_CaseMMM, stationary)",
}
STATIONARY = ("inventory", "replenishment")
