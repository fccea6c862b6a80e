"""Results over time."""

from collections import Counter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdist.applications.dispatch.series import DispatchSeries
from jaxdist.applications.limits import Limits, is_overloaded
from jaxdist.applications.time_series import TimeSeries
from jaxdist.plot.axes import VIOLATION, figure, label_times, legend, literal, mark_limits


def time_series(series: TimeSeries, vmin: float = 0.95, vmax: float = 1.05) -> Figure:
    """Plot the voltages over time, the loadings, and the taps and capacitors that moved.

    Args:
        series: What `jd.solve_profiles` returned.
        vmin: The lower voltage limit to draw, per unit.
        vmax: The upper voltage limit to draw, per unit.

    Returns:
        A figure with the lowest and the highest voltage of all phases, and how many nodes are
        outside the limits. Grey marks the steps that failed.
    """
    taps = {name: values for name, values in series.taps.items() if np.ptp(values) > 0}
    banks = {name: values for name, values in series.capacitors.items() if np.ptp(values) > 0}
    rated = series.loading is not None and bool((series.loading > 0).any())
    heights = [2, 1, *[1.4] * (rated + bool(taps)), *[1] * bool(banks)]
    fig, panels = figure(len(heights), height=2.3, sharex=True, height_ratios=heights)
    top, counts, steps = panels[0], panels[1], np.arange(len(series.times))
    vm = series.vm if series.judged_vm is None else series.judged_vm
    limited = np.full(len(series.nodes), True) if series.limited is None else series.limited
    low, high = Limits(limited, vmin, vmax).outside(vm)
    lowest, highest = vm[:, limited].min(axis=1), vm[:, limited].max(axis=1)
    top.fill_between(steps, lowest, highest, alpha=0.15)
    top.plot(steps, highest, "C1", lw=0.9, label="highest of all phases")
    top.plot(steps, lowest, "C0", lw=0.9, label="lowest of all phases")
    mark_limits(top, (vmin, vmax))
    for extreme, limit, outside in ((lowest, vmin, low.any(1)), (highest, vmax, high.any(1))):
        top.fill_between(steps, extreme, limit, where=outside, color=VIOLATION, alpha=0.45, lw=0)
    _mark_steps(top, ~series.converged, "failed")
    top.set_ylabel("voltage (p.u.)")
    top.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    lines = [
        counts.step(steps, outside.sum(axis=1), colour, lw=0.9, where="mid")[0]
        for outside, colour in ((high, "C1"), (low, "C0"))
    ]
    legend(counts, lines, [f"above {vmax:g}", f"below {vmin:g}"], outside=True)
    counts.set_ylabel("nodes outside")
    if rated and series.loading is not None:
        worst = dict(list(series.overloads.items())[:5])
        _draw_loading(panels[2], series.loading.max(axis=1), worst)
    if taps:
        axes = panels[2 + rated]
        lines = [axes.step(steps, values, lw=0.9, where="post")[0] for values in taps.values()]
        legend(axes, lines, list(taps), outside=True)
        axes.set_ylabel("tap (p.u.)")
    if banks:
        panels[-1].step(steps, sum(series.capacitors.values()), "k", lw=0.9, where="post")
        panels[-1].set_ylabel("capacitors on")
    label_times(panels[-1], series.times)
    for axes in panels:
        axes.grid(alpha=0.25)
    return fig


def dispatch(plan: DispatchSeries, vmin: float = 0.95, vmax: float = 1.05) -> Figure:
    """Plot the inverters' set-points over time.

    Args:
        plan: What `jd.dispatch_profiles` returned.
        vmin: The lower voltage limit to draw, per unit.
        vmax: The upper voltage limit to draw, per unit.

    Returns:
        A figure with the total export and curtailment, each site's reactive power, the lowest and
        highest voltage of all phases, the highest loading, and the limit that binds. Grey marks
        the steps that have no optimum.
    """
    rated = plan.loading is not None and bool((plan.loading > 0).any())
    fig, panels = figure(3 + rated + any(plan.binding), height=2.2, sharex=True)
    active, reactive, voltage = panels[:3]
    steps, exported = np.arange(len(plan.times)), plan.kw.sum(axis=1)
    available = exported + plan.curtailed_kw.sum(axis=1)
    active.fill_between(steps, exported, color="C2", alpha=0.5, lw=0, label="exported")
    active.fill_between(steps, exported, available, color="C1", lw=0, label="curtailed")
    lines = reactive.plot(steps, plan.kvar, lw=0.9)
    if len(lines) <= 10:
        legend(reactive, lines, plan.sites, outside=True)
    voltage.plot(steps, plan.vm_range[:, 1], "C1", lw=0.9, label="highest of all phases")
    voltage.plot(steps, plan.vm_range[:, 0], "C0", lw=0.9, label="lowest of all phases")
    mark_limits(voltage, (vmin, vmax))
    _mark_steps(voltage, ~plan.converged, "no optimum")
    for axes in (active, voltage):
        axes.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    for axes, label in zip(panels, ("kW", "kvar", "voltage (p.u.)"), strict=False):
        axes.set_ylabel(label)
    if rated and plan.loading is not None:
        _draw_loading(panels[3], plan.loading, {})
    if any(plan.binding):
        _draw_binding(panels[-1], plan.binding)
    for axes in panels:
        axes.grid(alpha=0.25)
    label_times(panels[-1], plan.times)
    return fig


def _draw_loading(axes: Axes, highest: np.ndarray, named: dict[str, np.ndarray]) -> None:
    steps, shares = np.arange(len(highest)), {"highest of all": highest} | named
    lines = [
        axes.plot(steps, 100 * x, lw=0.9, marker="." * (len(x) < 50))[0] for x in shares.values()
    ]
    lines[0].set(color="0.3", lw=1.6)
    rating = axes.axhline(100, color=VIOLATION, ls="--", lw=1)
    over, where = 100 * np.maximum(highest, 1), is_overloaded(highest)
    axes.fill_between(steps, over, 100, where=where, color=VIOLATION, alpha=0.45, lw=0)
    legend(axes, [*lines, rating], [*shares, "rating"], outside=True)
    axes.set_ylabel("loading (%)")


def _draw_binding(axes: Axes, binding: tuple[str, ...]) -> None:
    """A row for each of the limits that bind most often."""
    common = [name for name, _ in Counter(filter(None, binding)).most_common(6)]
    steps = [step for step, name in enumerate(binding) if name]
    rows = [
        common.index(binding[step]) if binding[step] in common else len(common) for step in steps
    ]
    axes.scatter(steps, rows, s=14, marker="s", color=VIOLATION)
    names = [*map(literal, common), "others"][: max(rows) + 1]
    axes.set_yticks(range(len(names)), names, fontsize=8)
    axes.set(ylim=(len(names) - 0.5, -0.5), ylabel="limit that binds")


def _mark_steps(axes: Axes, marked: np.ndarray, label: str) -> None:
    if marked.any():
        across = axes.get_xaxis_transform()
        axes.vlines(np.flatnonzero(marked), 0, 1, "0.75", transform=across, label=label, zorder=0)
