"""Sharing a total among coordinates, given what each would gain alone from a few sizes."""

import torch
from torch import Tensor

_HALVINGS = 16
_TOP_UPS = 2


def best_loads(sizes: Tensor, gains: Tensor, total: float) -> tuple[Tensor, Tensor]:
    """One of the `sizes`, `(n, options, m)`, for each coordinate: a load that keeps to the total if
    the smallest do, and the next best, which may be over it.

    Room is given a price, which is raised until the load fits.
    """
    loads = sizes.abs()

    def at(price: Tensor) -> Tensor:
        return (gains - price * loads).argmax(1, keepdim=True)

    def room(choice: Tensor) -> Tensor:
        return total - loads.gather(1, choice).sum(2, keepdim=True)

    least, smallest = loads.min(1, keepdim=True)
    rates = ((gains - gains.gather(1, smallest)) / (loads - least)).nan_to_num(0, 0, 0)
    high = 1.01 * rates.amax((1, 2), keepdim=True)
    low = torch.zeros_like(high)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        fits = room(at(middle)) >= 0
        low, high = torch.where(fits, low, middle), torch.where(fits, middle, high)
    choice = at(high)
    for _ in range(_TOP_UPS):
        too_large = loads - loads.gather(1, choice) > room(choice)
        more, option = (gains - gains.gather(1, choice)).masked_fill(too_large, 0).max(1, True)
        most, item = more.max(2, keepdim=True)
        choice = torch.where(most > 0, choice.scatter(2, item, option.gather(2, item)), choice)
    return sizes.gather(1, choice)[:, 0], sizes.gather(1, at(low))[:, 0]
