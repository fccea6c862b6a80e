"""The commands that describe and solve feeders."""

import jaxdist as jd
from jaxdist.cli import common
from jaxdist.cli.common import (
    Feeder,
    Json,
    ReactiveLimits,
    print_json,
    print_table,
)
from jaxdist.errors import listing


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
    facts["controls"] = net.controls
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
    if net.controls:
        print(f"Controls: {listing(net.controls, 12)}")
    for name, reason in net.control_settings.refused if net.control_settings else ():
        print(f"Cannot act: {name} {reason}.")
    for note in net.notes:
        print(note)
