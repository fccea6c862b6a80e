"""The command that corrects a feeder from its meters."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import jaxdist as jd
from jaxdist.cli import common
from jaxdist.cli.common import Feeder, Json, Plot, print_json, print_table
from jaxdist.cli.status import doing
from jaxdist.cli.tables import TableOptions, files_in, with_table_options
from jaxdist.errors import listing
from jaxdist.io.outputs import Format, format_by_suffix

_MOST_ROWS = 15
_CERTAIN = 0.99
_NOTABLE_SHIFT = 1e-3  # of a source's voltage, per unit
_SUMMARY = (
    "improved",
    "verdict",
    "error_before",
    "error_after",
    "error_as_filed",
    "error_as_returned",
)
_TABLES = ("phases", "lines", "meters", "sources")


@with_table_options(first="meters")
def estimate(
    feeder: Feeder,
    *,
    measurements: Annotated[Path, typer.Option(help="A table of metered powers and voltages.")],
    options: TableOptions,
    out: Annotated[Path | None, typer.Option(help="Save the network to this .npz file.")] = None,
    changes: Annotated[Path | None, typer.Option(help="List the changes in this CSV file.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Correct a feeder's impedances and phases from its meters."""
    wanted = (out, Format.NPZ), (changes, Format.CSV)
    outputs = [(path, format_by_suffix(path, [kind])) for path, kind in wanted if path]
    common.start(plot, *outputs, inputs=[feeder, measurements, *files_in(options)])
    net = common.load(feeder, reactive_limits=False)
    doing(f"Reading {measurements.name}")
    data = jd.read_measurements(measurements, net, **options)
    common.expect_work(net, 5 * len(data))
    doing(f"Correcting {net.name}")
    found = jd.estimate(net, data)
    if out:
        jd.save(found.net, out)
        print(f"Saved {out}", file=sys.stderr)
    if changes:
        found.to_csv(changes)
        print(f"Wrote {changes}", file=sys.stderr)
    if plot:
        common.save_figure(jd.plot.estimate(found), plot)
    if not as_json:
        return _report(found)
    summary = {name: getattr(found, name) for name in _SUMMARY}
    tables = {name: getattr(found, name).to_dict("index") for name in _TABLES}
    print_json({"feeder": net.name, "steps": len(data)} | summary | tables)


def _report(found: "jd.Estimate") -> None:
    steps, held_out = len(found.held_out), found.held_out.sum()
    print(f"{found.net.name}: {steps:,} steps of {len(found.meters):,} meters\n")
    checks = {
        f"{held_out:,} held-out steps, source fitted": (found.error_before, found.error_after),
        "all steps, solved as it is": (found.error_as_filed, found.error_as_returned),
    }
    rows = ([name, *(f"{x:.5f}" for x in errors)] for name, errors in checks.items())
    print_table(["mean error with the meters' noise (p.u.)", "the file", "the result"], rows)
    print(f"\n{found.verdict}")
    _print_sources(found)
    if found.improved:
        _print_phases(found)
        _print_lines(found)
    if len(unsure := found.phases.index[found.phases["confidence"] < _CERTAIN]):
        print(f"\nThe meters leave the phase of {listing(unsure)} in doubt.")
    for name, fault in found.meters["fault"].items():
        if fault:
            print(f"\nThe meter of {name} fits nothing, and was left out: {fault}")


def _print_sources(found: "jd.Estimate") -> None:
    for (file, median, returned), alike in found.sources.groupby(list(found.sources.columns)):
        if returned != file or abs(median - file) > _NOTABLE_SHIFT:
            print(
                f"\nThe meters put the source at {listing(alike.index)} near {median:.4f} p.u. "
                f"The file has {file:.4f}, and the result has {returned:.4f}."
            )


def _print_phases(found: "jd.Estimate") -> None:
    moved = found.phases[found.phases["file"] != found.phases["found"]]
    if len(found.phases):
        print(f"\n{len(moved):,} of {len(found.phases):,} customers are on another phase.")
    if len(moved):
        rows = ([*row[:3], f"{row[3]:.1%}"] for row in moved.itertuples())
        print_table(["customer", "in the file", "found", "confidence"], rows)


def _print_lines(found: "jd.Estimate") -> None:
    lines = found.lines[found.lines["factor"] != 1]
    if not len(lines):
        return print("\nNo other impedances are clearly better, so the file's stand.")
    stretches = [(part.index, *part.iloc[0, :2]) for _, part in lines.groupby("stretch")]
    stretches.sort(key=lambda x: -abs(x[1] - 1) / x[2])
    clear = [x for x in stretches if abs(x[1] - 1) >= 2 * x[2]]
    print(
        f"\n{len(stretches):,} stretches of line have a new impedance. Of these, {len(clear):,} "
        "differ from the file by twice their uncertainty or more."
    )
    if clear:
        rows = ([listing(names, 2), f"{x:.2f}", f"{doubt:.2f}"] for names, x, doubt in clear)
        print_table(["lines", "factor", "uncertainty"], list(rows)[:_MOST_ROWS])
    if len(clear) > _MOST_ROWS:
        print(f"and {len(clear) - _MOST_ROWS:,} more, which --changes lists.")
