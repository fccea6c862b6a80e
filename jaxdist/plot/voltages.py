"""The exact voltages beside those that models predict."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from jaxdist.models.model import Model
from jaxdist.network.network import Network
from jaxdist.operators.data import Scenarios
from jaxdist.operators.voltage_limits import limited_nodes
from jaxdist.plot.axes import figure, label_places, legend, literal, mark_limits
from jaxdist.powerflow.solve import solve
from jaxdist.training.evaluate import evaluate


def profile(
    net: Network,
    models: Mapping[str, Model] | None = None,
    test: Scenarios | None = None,
    vmin: float = 0.95,
    vmax: float = 1.05,
) -> Figure:
    """Plot the exact voltages at the feeder's own load, beside those that models predict.

    Sources, neutrals and nodes that no source reaches are left out.

    Args:
        net: The network.
        models: Models of that network, by the name to show in the legend. By default none.
        test: Scenarios on which to evaluate the models, for a second panel.
        vmin: The lower voltage limit to draw, per unit.
        vmax: The upper voltage limit to draw, per unit.

    Returns:
        A figure with the voltage magnitude at each node, per unit. With `test`, a second panel
        shows each model's mean and largest error at each node, per unit.
    """
    fig, panels = figure(1 if test is None else 2, sharex=True)
    top, bottom = panels[0], panels[-1]
    shown, models = np.flatnonzero(limited_nodes(net)), models or {}
    line_style = "" if net.is_multiphase else "-"
    exact, size = np.asarray(solve(net).vm)[shown], np.clip(80 / len(shown) ** 0.5, 1, 5)
    lines = top.plot(exact, f"ko{line_style}", mfc="none", ms=size, lw=0.8)
    mark_limits(top, (vmin, vmax), np.arange(len(shown)), exact, 3 * size**2)
    for colour, model in enumerate(models.values()):
        lines += top.plot(
            np.asarray(model.vm(net.p, net.q))[shown], f"C{colour}.{line_style}", lw=0.8, ms=size
        )
        if test is not None:
            errors = evaluate(model, test)
            bottom.semilogy(
                np.asarray(errors.node_mean)[shown], f"C{colour}.{line_style}", lw=0.8, ms=size
            )
            bottom.semilogy(np.asarray(errors.node_max)[shown], f"C{colour}_", ms=size)
            bottom.set_ylabel("error (p.u.): mean • and largest –")
    legend(top, lines, ["exact", *models], outside=True)
    top.set(ylabel="voltage (p.u.)", title=literal(net.name))
    top.grid(alpha=0.25)
    label_places(
        bottom, [net.nodes[node] for node in shown], "bus.phase" if net.is_multiphase else "bus"
    )
    return fig
