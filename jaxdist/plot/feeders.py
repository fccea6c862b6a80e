"""A feeder's voltages and hosting capacity, on its map and against the distance from the source."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle

from jaxdist.applications.limits import Limits, is_overloaded, rating_names
from jaxdist.errors import JaxdistError
from jaxdist.network.labels import by_label
from jaxdist.network.network import Network
from jaxdist.network.places import branch_ends, dead_nodes, find_nodes, node_distances
from jaxdist.plot.axes import VIOLATION, figure, literal, mark_limits, phase_groups
from jaxdist.plot.layout import buses_of, dot_size, draw_wires, label_buses, positions
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve
from jaxdist.powerflow.voltage_limits import judged_names, judged_voltages, limited_nodes

if TYPE_CHECKING:
    import pandas

Voltages = Float[ArrayLike, " nodes"] | Solution | None

_MARKERS = {"voltage": "o", "line rating": "D", "no solution": "X", "none": "*"}


def feeder(
    net: Network,
    vm: Voltages = None,
    vmin: float = 0.95,
    vmax: float = 1.05,
    *,
    phase: int | None = None,
) -> Figure:
    """Draw the feeder coloured by voltage, at the file's coordinates or laid out as a tree.

    Args:
        net: The network.
        vm: The magnitudes of one scenario, `(nodes,)` and per unit, or its `Solution`. By default
            the exact power flow at the feeder's own load. A solution shows sections that have no
            ground line to line.
        vmin: The lower voltage limit, per unit.
        vmax: The upper voltage limit, per unit.
        phase: The phase to show, from 1 to 3. By default each dot has the bus's lowest phase in
            its lower half, and its highest in its upper half.

    Returns:
        A figure with a dot for each bus. Triangles mark those outside the limits. For a
        `Solution`, overloaded branches are drawn thick and red.
    """
    fig, (axes,) = figure(height=6)
    vm = solve(net) if vm is None else vm
    _draw_map(axes, net, *_shown(net, vm, phase), (vmin, vmax), phase, vm)
    return fig


def distance(net: Network, vm: Voltages = None, vmin: float = 0.95, vmax: float = 1.05) -> Figure:
    """Plot the voltage against the distance from the source, with a colour for each phase.

    The distance is in km if the file gives the lines' lengths, and otherwise counts branches.

    Args:
        net: The network.
        vm: The voltages, as for `feeder`.
        vmin: The lower voltage limit, per unit.
        vmax: The upper voltage limit, per unit.

    Returns:
        A figure with a line for each conductor. Rings mark the nodes outside the limits.
    """
    fig, (axes,) = figure(height=4.5)
    _draw_distance(axes, net, *_shown(net, vm, None), (vmin, vmax))
    axes.set_title(literal(net.name))
    return fig


def overview(net: Network, vm: Voltages = None, vmin: float = 0.95, vmax: float = 1.05) -> Figure:
    """Draw `feeder` above `distance`, as `jaxdist solve --plot` does.

    Args:
        net: The network.
        vm: The voltages, as for `feeder`.
        vmin: The lower voltage limit, per unit.
        vmax: The upper voltage limit, per unit.

    Returns:
        A figure with both panels.
    """
    fig, (top, bottom) = figure(2, height=4.8, height_ratios=(5, 3))
    vm = solve(net) if vm is None else vm
    shown = _shown(net, vm, None)
    _draw_distance(bottom, net, *shown, (vmin, vmax))
    _draw_map(top, net, *shown, (vmin, vmax), None, vm)
    return fig


def _shown(net: Network, vm: Voltages, phase: int | None) -> tuple[np.ndarray, list[str]]:
    """The voltage of each node, NaN for neutrals and dead ones, and where each is measured."""
    given, places = solve(net) if vm is None else vm, list(net.nodes)
    if isinstance(given, Solution):
        given, places = judged_voltages(net, given), judged_names(net)
    values = np.asarray(by_label(given, net.nodes, "node", "vm"))
    if values.shape != (len(net.nodes),):
        raise JaxdistError(f"vm has shape {values.shape}; give one scenario, ({len(net.nodes)},).")
    shown = limited_nodes(net) | ~net.labels.scored
    if phase is not None and net.is_multiphase:
        shown = shown & np.char.endswith(net.nodes, f".{phase}")
    if not np.isfinite(values[shown]).any():
        raise JaxdistError("There is no voltage to draw: check the phase, and that it converged.")
    return np.where(shown, values, np.nan), places


def _draw_map(
    axes: Axes,
    net: Network,
    vm: np.ndarray,
    places: list[str],
    band: tuple[float, float],
    phase: int | None,
    given: Voltages,
) -> None:
    buses, known = buses_of(net), np.flatnonzero(~np.isnan(vm))
    place, size, (least, most) = (
        positions(net, buses),
        dot_size(buses),
        np.full((2, len(buses.names)), np.nan),
    )
    np.fmin.at(least, buses.of_node, vm)
    np.fmax.at(most, buses.of_node, vm)
    draw_wires(axes, buses, place)
    if isinstance(given, Solution):
        _draw_overloads(axes, net, np.asarray(given.loading), place[buses.of_node])
    lowest, highest = known[vm[known].argmin()], known[vm[known].argmax()]
    norm = Normalize(vm[lowest] - 1e-9, vm[highest] + 1e-9)
    is_source = np.isin(np.arange(len(least)), buses.sources)
    limits = Limits(~is_source, *band)
    low, high = limits.outside(least)[0], limits.outside(most)[1]

    def draw(
        which: np.ndarray, value: np.ndarray, marker: MarkerStyle, size: float
    ) -> PathCollection:
        return axes.scatter(
            place[which, 0], place[which, 1], size, value[which], marker=marker, norm=norm, zorder=2
        )

    dots = draw(~low & ~high, least, MarkerStyle("o"), size)
    if (uneven := ~low & ~high & (most > least)).any():
        draw(uneven, most, MarkerStyle("o", "top"), size).set(linewidth=0)
    for outside, value, marker, words in (
        (low, least, "v", f"below {band[0]:g}"),
        (high, most, "^", f"above {band[1]:g}"),
    ):
        if outside.any():
            draw(outside, value, MarkerStyle(marker), max(1.6 * size, 22)).set(
                zorder=3,
                edgecolor=VIOLATION,
                linewidth=np.clip(size / 40, 0.6, 1.2),
                label=f"{outside.sum():,} bus{'es' * int(outside.sum() > 1)} {words}",
            )
    dead = np.unique(buses.of_node[dead_nodes(net)])
    if len(dead):
        axes.scatter(
            place[dead, 0], place[dead, 1], c="0.4", s=size / 2, marker="x", label="cut off"
        )
    which = f" of phase {phase}" if phase else " of the lowest (below) and highest phase (above)"
    bar = axes.figure.colorbar(dots, ax=axes, label=f"voltage{which * net.is_multiphase} (p.u.)")
    for limit in band:
        if vm[lowest] < limit < vm[highest]:
            bar.ax.axhline(limit, color=VIOLATION, lw=2)
    legend = axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, fontsize=8, frameon=False
    )
    for handle in legend.legend_handles:
        if isinstance(handle, PathCollection):
            handle.set_sizes([40])
    ends = (f"{vm[node]:.4f} at {places[node]}" for node in (lowest, highest))
    axes.set_title(literal("{}: from {} to {}".format(net.name, *ends)), fontsize=11)
    label_buses(axes, buses, place)


def _draw_overloads(axes: Axes, net: Network, loading: np.ndarray, at_node: np.ndarray) -> None:
    ends = branch_ends(net)[0]
    if not (over := is_overloaded(loading)).any():
        return
    elements = np.array(rating_names(net))
    worst = f"{loading.max():.0%} in {literal(elements[loading.argmax()])}"
    label = f"{len(set(elements[over])):,} overloaded, up to {worst}"
    wires = at_node[np.where(ends < len(at_node), ends, ends.min(axis=0))[:, over].T]
    # Round ends keep a transformer visible where both its buses lie on one spot.
    style = {"linewidths": 5, "capstyle": "round", "zorder": 1.5, "label": label}
    axes.add_collection(LineCollection(list(wires), colors=VIOLATION, **style))  # type: ignore[arg-type]


def _draw_distance(
    axes: Axes, net: Network, vm: np.ndarray, places: list[str], band: tuple[float, float]
) -> None:
    (along, unit), (ends, closed) = node_distances(net), branch_ends(net)
    points, ends = np.c_[along, vm], ends[:, closed & (ends < len(vm)).all(axis=0)]
    size = float(np.clip(3000 / len(vm), 1, 14))
    for name, colour, nodes in phase_groups(net, places, ~np.isnan(vm)):
        wires = points[ends[:, np.isin(ends[1], nodes)].T]
        layer = 1 if name == "split phase" else 2  # the services would hide the primary
        axes.add_collection(
            LineCollection(list(wires), colors=colour, linewidths=0.7, alpha=0.7, zorder=layer)
        )
        axes.scatter(points[nodes, 0], points[nodes, 1], s=size, c=colour, label=name, zorder=layer)
    outside = np.logical_or(*Limits(net.labels.scored, *band).outside(vm))
    mark_limits(axes, band, along[outside], vm[outside], max(4 * size, 16))
    axes.set(xlabel=f"distance from the source ({unit})", ylabel="voltage (p.u.)")
    axes.grid(alpha=0.25)
    legend = axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=5, fontsize=8, frameon=False
    )
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([25])  # type: ignore[union-attr]


def capacity(net: Network, table: "pandas.DataFrame") -> Figure:
    """Draw the feeder coloured by how much generation each bus can host on its own.

    Args:
        net: The network.
        table: What `jd.node_hosting_capacity` returned for it.

    Returns:
        A figure with a logarithmic colour scale in kW, and a marker for each kind of limit.
    """
    fig, (axes,) = figure(height=6)
    buses = buses_of(net)
    place, kw = positions(net, buses), table["kw"].to_numpy()
    at = place[[buses.of_node[nodes[0]] for nodes in find_nodes(net, table.index)]]
    draw_wires(axes, buses, place)
    finite = np.maximum(kw[np.isfinite(kw)], 0.1)
    norm = _without_outliers(finite) if len(finite) else LogNorm(1, 10)
    size = float(np.clip(6000 / len(kw), 8, 70))
    shown = np.clip(kw, norm.vmin, norm.vmax)
    for limit, marker in _MARKERS.items():
        if (rows := (table["limit"] == limit).to_numpy()).any():
            label = "no limit" if limit == "none" else f"limited by {limit.removeprefix('line ')}"
            dots = axes.scatter(
                at[rows, 0],
                at[rows, 1],
                c=shown[rows],
                s=size,
                edgecolors="0.2",
                linewidths=0.5 * (size > 20),
                marker=marker,
                norm=norm,
                label=label,
                zorder=2,
            )
    fig.colorbar(
        dots, label="hosting capacity (kW)", extend="max" if (kw > norm.vmax).any() else "neither"
    )
    legend = axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, fontsize=8, frameon=False
    )
    for handle in legend.legend_handles[1:]:
        handle.set(sizes=[40], array=None, color="0.4")  # type: ignore[union-attr]
    axes.set_title(literal(f"{net.name}: from {kw.min():,.0f} to {kw.max():,.0f} kW"), fontsize=11)
    label_buses(axes, buses, place)
    return fig


def _without_outliers(kw: np.ndarray) -> LogNorm:
    """Up to Tukey's fence: a bus at the substation may host a hundred times what others do."""
    lower, upper = np.quantile(kw, [0.25, 0.75], method="lower")
    fence = upper * max((upper / lower) ** 1.5, 2)
    return LogNorm(kw.min(), 1.001 * kw[kw <= fence].max())
