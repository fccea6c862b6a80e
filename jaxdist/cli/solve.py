"""The command that solves the exact power flow."""

from pathlib import Path
from typing import Annotated

import typer

import jaxdist as jd
from jaxdist.cli import common, reports
from jaxdist.cli.common import Feeder, Json, Plot, ReactiveLimits, Vmax, Vmin
from jaxdist.cli.options import (
    Columns,
    Controls,
    Gaps,
    Interval,
    Meters,
    Profiles,
    Shapes,
    Sheet,
    SourceVm,
    Timezone,
    Totals,
    Unit,
    hint_of_frozen,
    read_steps,
    table_options,
)
from jaxdist.errors import JaxdistError
from jaxdist.io.outputs import Format


def solve(
    feeder: Feeder,
    scale: Annotated[float, typer.Option(help="Multiply every injection by this.")] = 1.0,
    profiles: Profiles = None,
    shapes: Shapes = None,
    unit: Unit = None,
    columns: Columns = None,
    interval: Interval = None,
    sheet: Sheet = None,
    totals: Totals = False,
    meters: Meters = None,
    gaps: Gaps = None,
    timezone: Timezone = None,
    source_vm: SourceVm = None,
    reactive_limits: ReactiveLimits = False,
    controls: Controls = False,
    outage: Annotated[
        str | None,
        typer.Option(help="Open these lines, separated by commas, and lose what they feed."),
    ] = None,
    table: Annotated[
        bool | None,
        typer.Option(help="Print every node's voltage. Default: only if the output is piped."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the voltages, and overloads over time, as CSV.")
    ] = None,
    vmin: Vmin = 0.95,
    vmax: Vmax = 1.05,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Solve the exact power flow, once or over time."""
    if (profiles or shapes) and scale != 1:
        raise JaxdistError("--scale is for one solve; leave it out with --profiles or --shapes.")
    options = table_options(
        profiles, unit, columns, interval, sheet, totals, meters, gaps, timezone, source_vm
    )
    common.start(plot, (out, Format.CSV), inputs=[feeder, profiles, meters, source_vm])
    from jaxdist.powerflow.voltage_limits import check_band

    check_band(vmin, vmax)
    net = common.load(feeder, reactive_limits)
    if outage:
        net = net.switch(open=common.split(outage) or (), deenergize=True)
    steps, band = read_steps(feeder, net, profiles, shapes, options), (vmin, vmax)
    if steps is not None:
        series = _solve_steps(net, steps, band, controls)
        if out:
            series.to_csv(out, overloads=True)
        if plot:
            common.save_figure(jd.plot.time_series(series, vmin, vmax), plot)
        return reports.report_series(net, series, band, as_json)

    import numpy as np

    from jaxdist.io.tables.delimited import numeric_lines, write_lines

    solution = _solve_once(net, scale, controls)
    if out:
        values = np.c_[solution.vm, np.degrees(solution.va)]
        write_lines(out, numeric_lines(["node", "vm_pu", "va_deg"], net.nodes, values))
    if plot:
        common.save_figure(jd.plot.overview(net, solution, vmin, vmax), plot)
    if as_json:
        return common.print_json(reports.solution_document(net, solution, band))
    reports.print_solution(net, solution, band, table)


def _solve_once(net: "jd.Network", scale: float, controls: bool) -> "jd.Solution":
    import numpy as np

    from jaxdist.powerflow.inputs import why_failed

    common.expect_work(net, 1)
    net = net.replace(p=scale * np.asarray(net.p), q=scale * np.asarray(net.q))
    solution = jd.solve(net, controls=controls)
    if solution.hunting:
        raise JaxdistError("The controls hunt: they never come to rest. Widen their bands.")
    if not solution.converged:
        raise JaxdistError(f"The power flow did not converge. {why_failed(net, net.p, net.q)}")
    if not controls:
        hint_of_frozen(net, net.p, net.q, solution)
    return solution


def _solve_steps(
    net: "jd.Network", steps: "jd.Profiles", band: tuple[float, float], controls: bool
) -> "jd.TimeSeries":
    import numpy as np

    from jaxdist.powerflow.inputs import why_failed

    long = len(steps) * len(net.nodes) > 10**6
    series = jd.solve_profiles(
        net, steps, vmin=band[0], vmax=band[1], controls=controls, progress=long
    )
    if not series.converged.any():
        cause = why_failed(net, *steps.injections(slice(100)))
        if series.hunting is not None and series.hunting.any():
            cause = "The controls hunt: they never come to rest."
        raise JaxdistError(f"None of the {len(steps):,} steps converged. {cause}")
    if not controls:
        extremes = np.argsort(series.vm.mean(axis=1))[: series.converged.sum()]
        hint_of_frozen(
            net, *steps.injections(extremes[np.linspace(0, len(extremes) - 1, 32, dtype=int)])
        )
    return series
