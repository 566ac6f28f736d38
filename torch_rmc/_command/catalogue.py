"""The ready-made problems by name. Free of torch, so that listing them is quick."""

DESCRIPTIONS = {
    "investment": "irreversible investment in a capacity that decays (1 dimension)",
    "forest": "when to fell a forest stand (1 dimension)",
    "capacity": "capacity expansion at a concave cost (2 dimensions, more with factors=N)",
    "cash": "a cash balance, with transfers both ways (1 dimension)",
    "two_accounts": "transfers between cash and savings, for a fee (2 dimensions)",
    "inventory": "one item with Poisson demand (1 dimension, stationary)",
    "harvesting": "many growing stocks, each with a fixed cost (d=6)",
    "dividends": "dividends from many firms that can be ruined (d=6)",
    "replenishment": "items that share an order cost (instance=12D_CaseMMM, stationary)",
    "put": "a Bermudan put (2 dimensions, more with factors=N)",
    "max_call": "a Bermudan call on the dearest of many assets (d=5)",
    "swing": "a swing option on a mean-reverting price (2 dimensions, more with factors=N)",
    "storage": "buying, storing and selling gas (2 dimensions, more with factors=N)",
    "switching": "the output of a power plant (2 dimensions, more with factors=N)",
    "lost_sales": "orders with a lead time, and lost sales (lead_time=2, stationary)",
    "perishable": "goods that expire (life=2, stationary)",
    "lot_sizing": "order sizes for known demands (1 dimension, no noise)",
    "steering": "an exchange rate, with a control and interventions (2 dimensions)",
    "serial": "four stages of stock in a row (14 dimensions, stationary)",
    "dual_sourcing": "a slow supplier and a dear one (lead_time=2, stationary)",
    "depot": "a depot that supplies shops (shops=3)",
}
STATIONARY = ("inventory", "replenishment", "lost_sales", "perishable", "serial", "dual_sourcing")
NETWORK = "supply_chain"  # the source of a run that is stated by two tables
