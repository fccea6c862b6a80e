"""Results over time."""

import numpy as np
from matplotlib.figure import Figure

from jaxdist.applications.time_series import TimeSeries
from jaxdist.plot.axes import VIOLATION, figure, label_times, legend, mark_limits


def time_series(series: TimeSeries, vmin: float = 0.95, vmax: float = 1.05) -> Figure:
    """Plot the voltages over time, and the taps and capacitors if controls moved them.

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
    heights = [2, 1, *[1.4] * bool(taps), *[1] * bool(banks)]
    fig, panels = figure(len(heights), height=2.3, sharex=True, height_ratios=heights)
    top, counts, steps = panels[0], panels[1], np.arange(len(series.times))
    vm = series.vm if series.limited is None else series.vm[:, series.limited]
    lowest, highest = vm.min(axis=1), vm.max(axis=1)
    top.fill_between(steps, lowest, highest, alpha=0.15)
    top.plot(steps, highest, "C1", lw=0.9, label="highest of all phases")
    top.plot(steps, lowest, "C0", lw=0.9, label="lowest of all phases")
    mark_limits(top, (vmin, vmax), steps[:0], steps[:0])
    for extreme, limit, outside in ((lowest, vmin, lowest < vmin), (highest, vmax, highest > vmax)):
        top.fill_between(steps, extreme, limit, where=outside, color=VIOLATION, alpha=0.45, lw=0)
    if not series.converged.all():
        top.vlines(
            steps[~series.converged],
            0,
            1,
            "0.7",
            transform=top.get_xaxis_transform(),
            label="failed",
        )
    top.set_ylabel("voltage (p.u.)")
    top.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    lines = [
        counts.step(steps, outside.sum(axis=1), colour, lw=0.9, where="mid")[0]
        for outside, colour in ((vm > vmax, "C1"), (vm < vmin, "C0"))
    ]
    legend(counts, lines, [f"above {vmax:g}", f"below {vmin:g}"], outside=True)
    counts.set_ylabel("nodes outside")
    if taps:
        lines = [panels[2].step(steps, values, lw=0.9, where="post")[0] for values in taps.values()]
        legend(panels[2], lines, list(taps), outside=True)
        panels[2].set_ylabel("tap (p.u.)")
    if banks:
        panels[-1].step(steps, sum(series.capacitors.values()), "k", lw=0.9, where="post")
        panels[-1].set_ylabel("capacitors on")
    label_times(panels[-1], series.times)
    for axes in panels:
        axes.grid(alpha=0.25)
    return fig
