"""The command that solves the exact power flow."""

from pathlib import Path
from typing import Annotated

import typer

import jaxdist as jd
from jaxdist.cli import common, reports
from jaxdist.cli.common import Feeder, Json, Plot, ReactiveLimits, Vmax, Vmin
from jaxdist.cli.controls import Controls, hint_of_frozen
from jaxdist.cli.tables import (
    Profiles,
    Shapes,
    TableOptions,
    files_in,
    read_steps,
    with_table_options,
)
from jaxdist.errors import JaxdistError
from jaxdist.io.outputs import Format


@with_table_options()
def solve(
    feeder: Feeder,
    *,
    scale: Annotated[float, typer.Option(help="Multiply every injection by this.")] = 1.0,
    profiles: Profiles = None,
    shapes: Shapes = None,
    options: TableOptions,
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
    common.start(plot, (out, Format.CSV), inputs=[feeder, profiles, *files_in(options)])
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

    from jaxdist.powerflow.inputs import unit_advice

    common.expect_work(net, 1)
    p, q = scale * np.asarray(net.p), scale * np.asarray(net.q)
    scaled = net.replace(p=p, q=q)
    solution = jd.solve(scaled, controls=controls)
    if solution.hunting:
        raise JaxdistError("The controls hunt: they never come to rest. Widen their bands.")
    if not solution.converged:
        cause = f"{solution.reason} {unit_advice(net, p, q)}".rstrip()
        raise JaxdistError(f"The power flow did not converge. {cause}")
    if not controls:
        hint_of_frozen(scaled, p, q, solution)
    return solution


def _solve_steps(
    net: "jd.Network", steps: "jd.Profiles", band: tuple[float, float], controls: bool
) -> "jd.TimeSeries":
    import numpy as np

    from jaxdist.powerflow.inputs import unit_advice

    long = len(steps) * len(net.nodes) > 10**6
    series = jd.solve_profiles(
        net, steps, vmin=band[0], vmax=band[1], controls=controls, progress=long
    )
    if not series.converged.any():
        assert series.reason is not None
        p, q = steps.injections(slice(100))
        cause = unit_advice(net, p, q) or f"At {steps.times[0]}: {series.reason[0]}"
        raise JaxdistError(f"None of the {len(steps):,} steps converged. {cause}")
    if not controls:
        extremes = np.argsort(series.vm.mean(axis=1))[: series.converged.sum()]
        hint_of_frozen(
            net, *steps.injections(extremes[np.linspace(0, len(extremes) - 1, 32, dtype=int)])
        )
    return series
