"""Whether a fit misses bends along single inputs that are narrower than its units."""

from torch import Tensor

BRANCHES = 8  # the units that see each input alone
_BINS = 64
_FEWEST_IN_A_BIN = 4


def missed_detail(x: Tensor, misses: Tensor) -> Tensor:
    """The variance of `misses`, `(n, outputs)`, that narrow bins along each input explain beyond
    wide ones. What noise alone would explain is taken off."""
    count = len(x) // _BINS
    if count < _FEWEST_IN_A_BIN:
        return misses.new_zeros(())
    x, misses = x[: count * _BINS], misses[: count * _BINS]
    explained = misses.new_zeros(())
    for column in x.T:
        binned = misses[column.argsort(stable=True)].view(BRANCHES, _BINS // BRANCHES, count, -1)
        explained += binned.mean(2).var(1).mean() - binned.var(2).mean() / count
    return explained
