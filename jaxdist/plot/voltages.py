"""Voltages along a feeder."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike, Float, Int
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jaxdist.errors import JaxdistError
from jaxdist.kernels.tree import search
from jaxdist.models.model import Model
from jaxdist.network.network import Network
from jaxdist.network.places import branch_ends, node_buses
from jaxdist.operators.data import Scenarios
from jaxdist.operators.voltage_limits import limited_nodes
from jaxdist.plot.axes import figure, label_places, legend, literal
from jaxdist.powerflow.solve import solve
from jaxdist.training.evaluate import evaluate


def profile(
    net: Network, models: Mapping[str, Model] | None = None, test: Scenarios | None = None
) -> Figure:
    """Plot the exact voltages at the feeder's own load, beside those that models predict.

    Sources, neutrals and nodes that no source reaches are left out.

    Args:
        net: The network.
        models: Models of that network, by the name to show in the legend. By default none.
        test: Scenarios on which to evaluate the models, for a second panel.

    Returns:
        A figure with the voltage magnitude at each node, per unit. With `test`, a second panel
        shows each model's mean and largest error at each node, per unit.
    """
    fig, panels = figure(1 if test is None else 2, sharex=True)
    top, bottom = panels[0], panels[-1]
    shown, models = np.flatnonzero(limited_nodes(net)), models or {}
    line_style = "" if net.is_multiphase else "-"
    lines = top.plot(np.asarray(solve(net).vm)[shown], f"ko{line_style}", mfc="none", ms=5, lw=0.8)
    for colour, model in enumerate(models.values()):
        lines += top.plot(
            np.asarray(model.vm(net.p, net.q))[shown], f"C{colour}.{line_style}", lw=0.8
        )
        if test is not None:
            errors = evaluate(model, test)
            bottom.semilogy(np.asarray(errors.node_mean)[shown], f"C{colour}.{line_style}", lw=0.8)
            bottom.semilogy(np.asarray(errors.node_max)[shown], f"C{colour}_", ms=5)
            bottom.set_ylabel("error (p.u.): mean • and largest –")
    legend(top, lines, ["exact", *models])
    top.set(ylabel="voltage (p.u.)", title=literal(net.name))
    top.grid(alpha=0.25)
    label_places(bottom, [net.nodes[node] for node in shown], "node")
    return fig


def feeder(net: Network, vm: Float[ArrayLike, " nodes"] | None = None) -> Figure:
    """Draw the feeder coloured by voltage, at the file's coordinates or laid out as a tree.

    Args:
        net: The network.
        vm: The voltage magnitudes of one scenario, `(nodes,)`, per unit. By default the exact
            ones at the feeder's own load.

    Returns:
        A figure with a dot per bus and a square around each source. A bus has the colour of its
        phase that is furthest from 1 p.u.
    """
    vm = np.asarray(solve(net).vm if vm is None else vm)
    if vm.shape != (len(net.nodes),):
        raise JaxdistError(f"vm has shape {vm.shape}; give one scenario, ({len(net.nodes)},).")
    names, bus = np.unique(node_buses(net), return_inverse=True)
    value, sources = np.full(len(names), np.nan), np.unique(bus[list(net.labels.sources)])
    shown = np.flatnonzero(limited_nodes(net) | ~net.labels.scored)
    for node in shown[np.argsort(np.abs(vm[shown] - 1))]:
        value[bus[node]] = vm[node]
    ends, closed = branch_ends(net)
    ends = bus[ends[:, closed & (ends < len(bus)).all(axis=0)]]
    place = _bus_positions(net, bus, *search(len(names), ends[0], ends[1], sources))

    fig, (axes,) = figure(height=6)
    axes.add_collection(LineCollection(list(place[ends.T]), colors="0.6", linewidths=0.8, zorder=1))
    dots = axes.scatter(
        place[:, 0], place[:, 1], c=value, s=np.clip(4000 / len(names), 3, 60), zorder=2
    )
    axes.plot(*place[sources].T, "ks", mfc="none", ms=13)
    for name, at in zip(names, place, strict=True) if len(names) <= 60 else ():
        axes.annotate(literal(name), at, xytext=(4, 6), textcoords="offset points", fontsize=7)
    fig.colorbar(dots, label="voltage (p.u.)")
    axes.set_title(literal(net.name))
    axes.set_axis_off()
    return fig


def _bus_positions(
    net: Network,
    bus: Int[np.ndarray, " nodes"],
    order: Int[np.ndarray, " reached"],
    parent: Int[np.ndarray, " buses"],
) -> Float[np.ndarray, "buses 2"]:
    """Where to draw each bus, given the tree that a search from the sources found."""
    size = len(parent)
    place = np.full((size + 1, 2), np.nan)
    if net.labels.coordinates is not None:
        place[bus] = net.labels.coordinates
        # A bus with no coordinates sits on the one above it, or failing that below.
        for near, far in ((order, parent[order]), (parent[order][::-1], order[::-1])):
            for own, other in zip(near, far, strict=True):
                place[own] = place[other] if np.isnan(place[own, 0]) and own < size else place[own]
        return place[:size]
    leaves = np.zeros(size + 1)
    for node in order[::-1]:
        leaves[node] = leaves[node] or 1
        leaves[parent[node]] += leaves[node]
    place[size], taken = (-1, 0), np.zeros(size + 1)
    for node in order:
        place[node] = place[parent[node]] + (1, -taken[parent[node]])
        taken[parent[node]] += leaves[node]
    return place[:size]
