"""The results of the studies, and models beside the exact voltages."""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxdist.applications.estimation.result import Estimate
from jaxdist.applications.hosting.refinement import HostingResult
from jaxdist.applications.limits import Limits
from jaxdist.applications.volt_var import VoltVarResult
from jaxdist.fitting.data import Scenarios, inputs_for
from jaxdist.models.model import Model
from jaxdist.network.network import Network
from jaxdist.plot.axes import VIOLATION, figure, label_places, legend, literal, mark_limits
from jaxdist.powerflow.solve import solve
from jaxdist.powerflow.voltage_limits import judged_names, judged_voltages, limited_nodes
from jaxdist.studies.comparison import Comparison
from jaxdist.studies.topologies import TopologyStudy
from jaxdist.studies.tracking import Tracking
from jaxdist.training.evaluate import evaluate


def comparison(result: Comparison) -> Figure:
    """Plot each model's mean voltage error against the load level.

    Args:
        result: What `jd.compare` returned.

    Returns:
        A figure with one line per model. Errors are per unit, on a logarithmic axis that draws
        anything smaller than 1e-8 at that value.
    """
    fig, (axes,) = figure(height=5)
    lines = [
        axes.semilogy(result.levels, np.maximum(errors, 1e-8), ["-", "--", "-."][index % 3])[0]
        for index, errors in enumerate(result.level_errors.values())
    ]
    legend(axes, lines, list(result.level_errors), outside=True)
    axes.set(
        xlabel="load level (1 is the feeder's own; below 0 generates)", ylabel="mean error (p.u.)"
    )
    axes.grid(alpha=0.25)
    return fig


def topologies(study: TopologyStudy) -> Figure:
    """Plot the error of each configuration's fit on every configuration, as a heat map.

    Args:
        study: What `jd.topology_study` returned.

    Returns:
        A figure of the mean voltage errors per unit, with a row per fit and a column per tested
        configuration. The rows of the joint fit and of LinDistFlow are below it.
    """
    fig, (top, bottom) = figure(2, height=4, height_ratios=(9, 1), sharex=True)
    count, others = len(study.joint), np.array([study.joint, study.lindistflow])
    values = np.r_[study.cross.ravel(), others.ravel()]
    norm = LogNorm(np.nanmin(values[values > 0]), np.nanmax(values))
    image = top.imshow(
        study.cross, extent=(0.5, count + 0.5, count + 0.5, 0.5), norm=norm, aspect="auto"
    )
    rows, columns = np.nonzero(study.cross < study.lindistflow)
    top.plot(columns + 1, rows + 1, "w.", ms=3)
    bottom.imshow(others, extent=(0.5, count + 0.5, 1.5, -0.5), norm=norm, aspect="auto")
    top.set(ylabel="fitted on configuration", title="A dot marks an error below LinDistFlow's")
    bottom.set(
        xlabel="tested on configuration", yticks=[0, 1], yticklabels=["joint fit", "LinDistFlow"]
    )
    fig.colorbar(image, ax=[top, bottom], label="mean error (p.u.)")
    return fig


def hosting(results: Mapping[str, HostingResult], vmin: float = 0.95, vmax: float = 1.05) -> Figure:
    """Plot hosting capacity results side by side.

    Args:
        results: One or more results of `jd.hosting_capacity` for the same feeder and sites, by
            the name to show in the legend.
        vmin: The lower voltage limit to draw, per unit.
        vmax: The upper voltage limit to draw, per unit.

    Returns:
        A figure with the exact voltage at each node, per unit, above each site's generation in kW.
    """
    fig, (top, bottom) = figure(2)
    first = next(iter(results.values()))
    shown, lines = np.flatnonzero(limited_nodes(first.net)), []
    width = 0.8 / len(results)
    for index, result in enumerate(results.values()):
        lines += top.plot(
            np.asarray(judged_voltages(result.net, result.exact))[shown],
            "." if first.net.is_multiphase else ".-",
            lw=0.8,
        )
        places = np.arange(len(result.p)) - 0.4 + (index + 0.5) * width
        bottom.bar(places, result.p * 1e3 * result.net.base_mva, width)
    view = top.get_ylim()
    mark_limits(top, (vmin, vmax))
    top.set(ylabel="exact voltage (p.u.)", ylim=(view[0], max(view[1], vmax + 0.003)))
    bottom.set_ylabel("generation (kW)")
    legend(top, lines, [f"{name}: {result.total_kw:,.0f} kW" for name, result in results.items()])
    label_places(top, np.array(judged_names(first.net))[shown].tolist(), "node")
    label_places(bottom, first.sites, "site")
    return fig


def volt_var(result: VoltVarResult) -> Figure:
    """Plot how each Volt/VAr strategy does over the day.

    Args:
        result: What `jd.volt_var` returned.

    Returns:
        A figure with the objective at each hour, above the lowest and highest voltage per unit.
    """
    fig, (top, bottom) = figure(2, sharex=True)
    lines = []
    for colour, (name, objective) in enumerate(result.objective.items()):
        lines += top.semilogy(result.hours, objective, f"C{colour}", lw=0.7)
        for extreme in (result.lowest, result.highest):
            bottom.plot(result.hours, extreme[name], f"C{colour}", lw=0.7)
    legend(top, lines, list(result.objective))
    top.set_ylabel("objective")
    bottom.set(xlabel="hour", ylabel="lowest and highest voltage (p.u.)", xlim=(0, 24))
    return fig


def tracking(result: Tracking) -> Figure:
    """Plot each model's errors at each step of a tracking study.

    Args:
        result: What `jd.track` returned.

    Returns:
        A figure with the mean absolute percentage errors of the voltages, the active flows and
        the reactive flows, in one panel each.
    """
    fig, panels = figure(3, height=2.4, sharex=True)
    titles = {"vm": "voltage", "p": "active flow", "q": "reactive flow"}
    for axes, (quantity, title) in zip(panels, titles.items(), strict=True):
        lines = [axes.semilogy(errors[quantity], lw=0.7)[0] for errors in result.mape.values()]
        axes.set_ylabel(f"{title} MAPE (%)")
    legend(panels[0], lines, list(result.mape))
    panels[-1].set_xlabel("step")
    return fig


def profile(
    net: Network,
    models: Mapping[str, Model] | None = None,
    test: Scenarios | None = None,
    vmin: float = 0.95,
    vmax: float = 1.05,
) -> Figure:
    """Plot the exact voltages at the feeder's own load, beside those that models predict.

    Sources, neutrals and nodes that no source reaches are left out. Rings mark the nodes outside
    the limits, which apply line to line where a section has no ground.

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
    limits, solution = Limits(limited_nodes(net), vmin, vmax), solve(net)
    shown, models = np.flatnonzero(limits.limited), models or {}
    line_style = "" if net.is_multiphase else "-"
    exact, size = np.asarray(solution.vm)[shown], np.clip(80 / len(shown) ** 0.5, 1, 5)
    lines = top.plot(exact, f"ko{line_style}", mfc="none", ms=size, lw=0.8)
    outside = np.logical_or(*limits.outside(np.asarray(judged_voltages(net, solution))))[shown]
    mark_limits(top, (vmin, vmax), np.flatnonzero(outside), exact[outside], 3 * size**2)
    for colour, model in enumerate(models.values()):
        lines += top.plot(
            np.asarray(model.vm(net.p, net.q, **inputs_for(model, {})))[shown],
            f"C{colour}.{line_style}",
            lw=0.8,
            ms=size,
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


def estimate(result: Estimate) -> Figure:
    """Plot the measured voltages against the predicted ones, in the file and corrected.

    Args:
        result: What `jd.estimate` returned.

    Returns:
        A figure with the sound meters' readings at the held-out steps, and each meter's mean error.
    """
    fig, (top, bottom) = figure(2, height=3.8)
    sound = (result.meters["fault"] == "").to_numpy()
    # Beyond about this many points a vector file grows large, and shows no more.
    every = max(result.held_out.sum() * sound.sum() // 20_000, 1)
    shown = np.ix_(np.flatnonzero(result.held_out)[::every], sound)
    for column, name, vm, colour in (
        ("before", "the file", result.predicted_before, "C1"),
        ("after", "corrected", result.predicted, "C0"),
    )[: 1 + result.improved]:
        points = result.measured[shown].ravel(), vm[shown].ravel()
        top.plot(*points, f"{colour}.", ms=2.5, alpha=0.5, label=name)
        bottom.semilogy(result.meters[column].to_numpy(), f"{colour}o", ms=4, label=name)
    top.axline((float(np.nanmedian(result.predicted)),) * 2, slope=1, color="k", lw=0.8)
    top.set(xlabel="measured voltage (p.u.)", ylabel="predicted voltage (p.u.)")
    top.set_title(literal(result.net.name))
    top.legend(fontsize=8, markerscale=4)
    if not sound.all():
        errors = result.meters["after"].to_numpy()[~sound]
        bottom.plot(np.flatnonzero(~sound), errors, "x", color=VIOLATION, ms=9, label="faulty")
    label_places(bottom, list(result.meters.index), "meter")
    bottom.set_ylabel("mean error (p.u.)")
    bottom.legend(fontsize=8)
    return fig
