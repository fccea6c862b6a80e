"""The commands that describe and solve feeders."""

from pathlib import Path
from typing import Annotated

import typer

import jaxdist as jd
from jaxdist.cli import common
from jaxdist.cli.common import (
    Feeder,
    Json,
    Plot,
    ReactiveLimits,
    Vmax,
    Vmin,
    print_json,
    print_table,
)
from jaxdist.cli.table_options import (
    Columns,
    Interval,
    Profiles,
    Sheet,
    TableOptions,
    Unit,
    table_options,
)
from jaxdist.errors import JaxdistError, listing

_LONGEST_TABLE = 300


def _facts(net: "jd.Network") -> dict[str, object]:
    import numpy as np

    kilo = 1e3 * net.base_mva
    return {
        "name": net.name,
        "kind": "multiphase" if net.is_multiphase else "balanced",
        "radial": net.is_radial,
        "nodes": len(net.nodes),
        "ports": len(net.ports),
        "branches": len(net.branches),
        "base_mva": net.base_mva,
        "load_kw": -kilo * np.asarray(net.p).sum(),
        "load_kvar": -kilo * np.asarray(net.q).sum(),
        "notes": net.notes,
    }


def _device_totals(net: "jd.Network", kind: str) -> dict[str, float]:
    """What the loads consume, or what the generators produce."""
    devices = [device for device in net.devices if device.kind == kind]
    kilo = 1e3 * net.base_mva * (-1 if kind == "load" else 1)
    return {
        "count": len(devices),
        "kw": sum(kilo * device.p for device in devices) + 0.0,
        "kvar": sum(kilo * device.q for device in devices) + 0.0,
    }


def cases(as_json: Json = False) -> None:
    """List the built-in feeders."""
    common.start()
    facts = [_facts(jd.load(name)) for name in jd.cases()]
    if as_json:
        return print_json(facts)
    rows = ([f["name"], f["kind"], f["nodes"], f"{f['load_kw']:,.0f}"] for f in facts)
    print_table(["name", "kind", "nodes", "load (kW)"], rows, left=2)
    print("\n`jaxdist info NAME` gives a feeder's source.")


def info(feeder: Feeder, reactive_limits: ReactiveLimits = False, as_json: Json = False) -> None:
    """Describe a feeder."""
    common.start()
    net = common.load(feeder, reactive_limits)
    facts = _facts(net) | {"sources": net.sources, "source_vm": net.source_vm}
    facts |= {"open_lines": net.open_lines, "taps": net.taps, "capacitors": net.capacitors}
    totals = {f"{kind}s": _device_totals(net, kind) for kind in ("load", "generator")}
    if as_json:
        return print_json(facts | totals)
    shape = "radial" if net.is_radial else f"with {net.why_not_radial}"
    print(f"{net.name}: {facts['kind']}, {shape}")
    print(f"{len(net.nodes)} nodes, {len(net.ports)} ports, {len(net.branches)} branches")
    for name, total in totals.items():
        powers = f", with {total['kw']:z,.1f} kW and {total['kvar']:z,.1f} kvar"
        print(f"{name.title()}: {total['count']:,}{powers if total['count'] else ''}")
    print(f"Net load: {facts['load_kw']:,.1f} kW and {facts['load_kvar']:,.1f} kvar")
    print(f"Base power: {net.base_mva:g} MVA")
    levels = listing(f"{vm:g}" for vm in net.source_vm.tolist())
    print(f"Source: {listing(net.sources)} at {levels} p.u.")
    if net.open_lines:
        print(f"Open lines: {listing(net.open_lines, 20)}")
    for name, on in net.capacitors.items():
        print(f"Capacitor {name}: {'on' if on else 'off'}")
    for name, tap in net.taps.items():
        if tap != 1 or net.is_regulated(name):
            print(f"Tap of {name}: {tap:.5f}")
    for note in net.notes:
        print(note)


def solve(
    feeder: Feeder,
    scale: Annotated[float, typer.Option(help="Multiply every injection by this.")] = 1.0,
    profiles: Profiles = None,
    unit: Unit = None,
    columns: Columns = None,
    interval: Interval = None,
    sheet: Sheet = None,
    reactive_limits: ReactiveLimits = False,
    out: Annotated[Path | None, typer.Option(help="Write the voltages to this CSV file.")] = None,
    vmin: Vmin = 0.95,
    vmax: Vmax = 1.05,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Solve the exact power flow, once or over a profile."""
    if profiles and (plot or scale != 1):
        raise JaxdistError("--plot and --scale are for one solve; leave them out with --profiles.")
    options = table_options(profiles, unit, columns, interval, sheet)
    common.start(plot, out, feeder, profiles)
    import numpy as np

    from jaxdist.io.tables.delimited import numeric_lines, write_lines
    from jaxdist.operators.voltage_limits import check_band, limited_nodes
    from jaxdist.powerflow.inputs import why_failed

    check_band(vmin, vmax)
    net = common.load(feeder, reactive_limits)
    if profiles:
        return _solve_profiles(net, profiles, options, out, (vmin, vmax), as_json)
    common.expect_work(net, 1)
    net = net.replace(p=scale * np.asarray(net.p), q=scale * np.asarray(net.q))
    solution, limited = jd.solve(net), limited_nodes(net)
    if not solution.converged:
        raise JaxdistError(f"The power flow did not converge. {why_failed(net, net.p, net.q)}")
    vm, degrees = np.asarray(solution.vm), np.degrees(solution.va)
    losses = float(solution.losses) * 1e3 * net.base_mva
    outside = [net.nodes[node] for node in np.flatnonzero(limited & ((vm < vmin) | (vm > vmax)))]
    if out:
        write_lines(out, numeric_lines(["node", "vm_pu", "va_deg"], net.nodes, np.c_[vm, degrees]))
    if plot:
        common.save_figure(jd.plot.feeder(net, vm), plot)
    if as_json:
        summary = {"feeder": net.name, "converged": True, "iterations": solution.iterations}
        summary |= {"losses_kw": losses, "outside_limits": outside}
        return print_json(summary | {"nodes": net.nodes, "vm_pu": vm, "va_deg": degrees})
    if len(vm) <= _LONGEST_TABLE:
        rows = zip(net.nodes, map("{:.6f}".format, vm), map("{:.4f}".format, degrees), strict=True)
        print_table(["node", "voltage (p.u.)", "angle (deg)"], rows)
    elif not out:
        print(f"{len(vm):,} nodes: use --out or --json for their voltages.")
    ranked = np.where(limited | ~net.labels.scored, vm, np.nan)
    print(f"\n{net.name} converged in {solution.iterations} iterations. Losses: {losses:,.3f} kW")
    for word, node in (("Lowest", np.nanargmin(ranked)), ("Highest", np.nanargmax(ranked))):
        print(f"{word} voltage: {vm[node]:.6f} p.u. at {net.nodes[node]}")
    print(f"Nodes outside {vmin:g} to {vmax:g} p.u.: {len(outside)}")


def _solve_profiles(
    net: "jd.Network",
    path: Path,
    options: TableOptions,
    out: Path | None,
    band: tuple[float, float],
    as_json: bool,
) -> None:
    import numpy as np

    profiles = jd.read_profiles(path, net, **options)
    long = len(profiles) * len(net.nodes) > 10**6
    series = jd.solve_profiles(net, profiles, vmin=band[0], vmax=band[1], progress=long)
    if not series.converged.any():
        from jaxdist.powerflow.inputs import why_failed

        cause = why_failed(net, *profiles.injections(slice(100)))
        raise JaxdistError(f"None of the {len(profiles):,} steps of {path} converged. {cause}")
    if out:
        series.to_csv(out)
    failed = [series.times[step] for step in np.flatnonzero(~series.converged)]
    summary: dict[str, object] = {"feeder": net.name, "steps": len(profiles), "failed": failed}
    summary["mean_losses_kw"] = np.nanmean(series.losses) * 1e3 * net.base_mva
    lines = [
        f"{len(profiles):,} steps, {len(failed):,} failed{': ' * bool(failed)}{listing(failed)}"
    ]
    for word, mask, sign, limit in (
        ("under", series.under, 1, band[0]),
        ("over", series.over, -1, band[1]),
    ):
        found = {"steps": mask.any(axis=1).sum(), "nodes": mask.any(axis=0).sum()}
        summary[word] = found
        lines.append(
            f"{word.title()} {limit:g} p.u.: {found['steps']:,} steps, {found['nodes']:,} nodes"
        )
        if mask.any():
            step, node = np.unravel_index(
                np.where(mask, sign * series.vm, np.inf).argmin(), mask.shape
            )
            found["worst"] = {
                "vm_pu": series.vm[step, node],
                "node": net.nodes[node],
                "time": series.times[step],
            }
            lines[-1] += "; worst {vm_pu:.5f} at {node}, {time}".format(**found["worst"])
    if as_json:
        return print_json(summary)
    print(*lines, f"Mean losses: {summary['mean_losses_kw']:,.3f} kW", sep="\n")
