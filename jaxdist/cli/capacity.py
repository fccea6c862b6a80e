"""The command that finds how much generation each bus can host on its own."""

from pathlib import Path
from typing import Annotated, Literal

import typer

import jaxdist as jd
from jaxdist.cli import common
from jaxdist.cli.common import Feeder, Json, Plot, Vmax, Vmin, print_json, print_table
from jaxdist.cli.controls import Controls, hint_of_frozen
from jaxdist.cli.hosting_limits import (
    Allowance,
    Connection,
    ConnectionOption,
    limit_causes,
    print_broken,
)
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

_LONGEST_TABLE = 300


@with_table_options()
def capacity(
    feeder: Feeder,
    *,
    sites: Annotated[
        str | None, typer.Option(help="Buses, separated by commas. Default: all.")
    ] = None,
    load: common.Load = 1.0,
    profiles: Profiles = None,
    shapes: Shapes = None,
    options: TableOptions,
    controls: Controls = False,
    connection: ConnectionOption = Connection.all_phases,
    allowance: Allowance = 5e-5,
    ratings: common.Ratings = True,
    vmin: Vmin = 0.95,
    vmax: Vmax = 1.05,
    reactive_limits: common.ReactiveLimits = False,
    out: Annotated[Path | None, typer.Option(help="Write the table to this CSV file.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find how much generation each bus can host on its own."""
    if (profiles or shapes) and load != 1:
        raise JaxdistError("Give only one of --load, --profiles and --shapes.")
    common.start(plot, (out, Format.CSV), inputs=[feeder, profiles, *files_in(options)])
    from jaxdist.applications.hosting.per_bus import injections_at_capacity
    from jaxdist.io.tables.delimited import csv_line, write_lines

    net = common.load(feeder, reactive_limits)
    steps = read_steps(feeder, net, profiles, shapes, options)
    searches = len(common.split(sites) or net.buses)
    common.expect_work(net, 10 * searches * (1 if steps is None else len(steps)))
    wiring: Literal["all-phases", "like-loads"] = connection.value  # type: ignore[assignment]
    table = jd.node_hosting_capacity(
        net,
        common.split(sites),
        vmin=vmin,
        vmax=vmax,
        ratings=ratings,
        load=load if steps is None else steps,
        controls=controls,
        connection=wiring,
        allowance=allowance,
        progress=True,
    )
    if not controls and net.control_settings is not None:
        hint_of_frozen(
            *injections_at_capacity(net, table, load if steps is None else steps, wiring)
        )
    if out:
        write_lines(out, map(csv_line, [["site", *table.columns], *table.itertuples()]))
    if plot:
        common.save_figure(jd.plot.capacity(net, table), plot)
    if as_json:
        about = {"feeder": net.name, "broken_with_no_generation": table.attrs["already_broken"]}
        return print_json(about | {"sites": list(table.index)} | table.to_dict("list"))
    kw = table["kw"]
    print(
        f"{net.name}: each of {len(kw):,} sites alone hosts {kw.min():,.1f} to {kw.max():,.1f} kW."
    )
    print_broken(table.attrs["already_broken"])
    if len(table) > _LONGEST_TABLE:
        table = table.nsmallest(20, "kw")
        print("These 20 host the least; --out or --json give all.")
    times = [table["time"]] if steps is not None else []
    rows = zip(
        table.index,
        table["connection"],
        map("{:,.1f}".format, table["kw"]),
        limit_causes(table),
        *times,
        strict=True,
    )
    print()
    print_table(["site", "connection", "kW", "limited by", *["at time"] * len(times)], rows, left=2)
