"""Each bus's hosting capacity on the feeder's map."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxdist.network.network import Network
from jaxdist.network.places import find_nodes
from jaxdist.plot.axes import figure, literal
from jaxdist.plot.layout import buses_of, dot_size, draw_wires, label_buses, positions

if TYPE_CHECKING:
    import pandas

_MARKERS = {"voltage": "o", "line rating": "D", "no solution": "X", "none": "*"}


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
    norm = LogNorm(finite.min(), 1.001 * finite.max()) if len(finite) else LogNorm(1, 10)
    shown = np.clip(kw, norm.vmin, norm.vmax)
    for limit, marker in _MARKERS.items():
        if (rows := (table["limit"] == limit).to_numpy()).any():
            label = "no limit" if limit == "none" else f"limited by {limit.removeprefix('line ')}"
            dots = axes.scatter(
                at[rows, 0],
                at[rows, 1],
                c=shown[rows],
                s=dot_size(buses),
                marker=marker,
                norm=norm,
                label=label,
                zorder=2,
            )
    fig.colorbar(dots, label="hosting capacity (kW)")
    legend = axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, fontsize=8, frameon=False
    )
    for handle in legend.legend_handles[1:]:
        handle.set(sizes=[40], array=None, color="0.4")  # type: ignore[union-attr]
    axes.set_title(literal(f"{net.name}: from {kw.min():,.0f} to {kw.max():,.0f} kW"), fontsize=11)
    label_buses(axes, buses, place)
    return fig
