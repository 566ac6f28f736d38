"""Pictures of a `Simulation`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from .._policies.simulation import Simulation
from ._canvas import array, axes, legend, names_in, pair, state_name

_MOST_LINES = 6


def paths(
    simulation: Simulation, count: int = 3, *, coordinate: int | str = 0, ax: Axes | None = None
) -> Axes:
    """One coordinate of the first `count` paths against time, with a dot at each impulse."""
    coordinate = (names := names_in(simulation)).index(coordinate)
    ax = axes(ax, "time t", state_name(names, coordinate), "Controlled paths")
    for path in range(min(count, len(simulation.states))):
        times, states, acts = _trace(simulation, path)
        _draw(ax, times, states[:, coordinate], acts.max(1))
    return _with_dot_legend(ax)


def phase_paths(
    simulation: Simulation,
    count: int = 4,
    *,
    coords: Sequence[int | str] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """The first `count` paths in the plane of two coordinates, with a dot at each impulse."""
    i, j = pair(names := names_in(simulation), coords)
    ax = axes(ax, state_name(names, i), state_name(names, j), "Controlled paths")
    for path in range(min(count, len(simulation.states))):
        _, states, acts = _trace(simulation, path)
        _draw(ax, states[:, i], states[:, j], acts.max(1))
    ax.plot(*array(simulation.states[0, 0])[[i, j]], "k*", markersize=10, label="start")
    return _with_dot_legend(ax)


def paths_by_coordinate(
    simulation: Simulation,
    path: int = 0,
    *,
    coords: Sequence[int | str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Several coordinates of one path, each in a lane of its own, labelled with its range."""
    names = names_in(simulation)
    if coords is None:
        coords = np.unique(np.linspace(0, names.dim - 1, _MOST_LINES).round().astype(int)).tolist()
    ax = axes(ax, "time t", "coordinate and its range", "One path, by coordinate")
    times, states, acts = _trace(simulation, path)
    labels = []
    for lane, i in enumerate(map(names.index, coords)):
        name, low, high = state_name(names, i), states[:, i].min(), states[:, i].max()
        height = (states[:, i] - (low + high) / 2) / (high - low or 1)
        _draw(ax, times, 0.8 * height - lane, acts[:, i])
        labels.append(f"{name}\n{low:.3g} to {high:.3g}")
    ax.set_yticks(-np.arange(len(labels)), labels, fontsize="small")
    return ax


def impulse_sizes(simulation: Simulation, *, ax: Axes | None = None) -> Axes:
    """The distribution of impulse sizes: a histogram, or a box for each coordinate that moves."""
    moves, names = array(simulation.impulses.flatten(0, 1)).T, names_in(simulation)
    sizes = {i: column[column != 0] for i, column in enumerate(moves) if column.any()}
    if len(sizes) > 1:
        ax = axes(ax, "coordinate", "impulse size z", "Impulse sizes, 5th to 95th percentile")
        ax.boxplot(list(sizes.values()), positions=list(sizes), whis=(5, 95), showfliers=False)
        ticks = list(sizes)[:: -(-len(sizes) // 13)]
        labels = [state_name(names, i) if names.given else str(i) for i in ticks]
        ax.set_xticks(ticks, labels, rotation=45 * bool(names.given and len(ticks) > 5))
        return ax
    of = "".join(f", in {state_name(names, i)}" for i in sizes if names.given)
    ax = axes(ax, "impulse size z" + of, "impulses", "Impulse sizes")
    for values in sizes.values():
        if (values % 1 == 0).all() and np.ptp(values) < 200:  # even bins would leave false gaps
            ax.bar(*np.unique(values, return_counts=True))
        else:
            rounding = 1e3 * np.finfo(values.dtype).eps * abs(values[0])
            ax.hist(values.astype(float), bins=40 if np.ptp(values) > rounding else 1)
    if not sizes:
        ax.text(0.5, 0.5, "no path acts", transform=ax.transAxes, ha="center")
    return ax


def _trace(simulation: Simulation, path: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each time twice, for the states before and after its impulse, and where impulses start."""
    states, impulses = array(simulation.states[path]), array(simulation.impulses[path])
    impulses = np.vstack([impulses, 0 * impulses[:1]])
    both = np.stack([states, states + impulses], 1).reshape(-1, states.shape[1])
    moved = (impulses != 0) & np.append(array(simulation.acted[path]) > 0, False)[:, None]
    acts = np.stack([moved, np.zeros_like(moved)], 1).reshape(both.shape)
    return array(simulation.times).repeat(2), both, acts


def _draw(ax: Axes, across: np.ndarray, up: np.ndarray, acts: np.ndarray) -> None:
    (line,) = ax.plot(across, up, linewidth=1.1)
    ax.plot(across[acts], up[acts], "o", color=line.get_color(), markersize=5)


def _with_dot_legend(ax: Axes) -> Axes:
    ax.plot([], [], "o", color="grey", markersize=5, label="impulse")
    return legend(ax)
