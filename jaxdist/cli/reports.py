"""What `jaxdist solve` prints: first what an engineer would act on."""

import sys
from itertools import compress
from typing import TYPE_CHECKING

import jaxdist as jd
from jaxdist.cli.common import print_json, print_table
from jaxdist.errors import listing

if TYPE_CHECKING:
    import numpy as np

    from jaxdist.applications.limits import Excess

Band = tuple[float, float]

_LONGEST_TABLE = 300
_WORST = 5


def _judged(
    net: "jd.Network", solution: "jd.Solution", band: Band
) -> "tuple[np.ndarray, list[str], Excess, dict[str, float]]":
    """The voltages (NaN where no limit applies), their places, the excess, and the loadings.

    Those are of each rated line and transformer, the highest first.
    """
    import numpy as np

    from jaxdist.applications.limits import Limits
    from jaxdist.network.places import branch_elements
    from jaxdist.powerflow.voltage_limits import judged_names, judged_voltages

    limits, loading = Limits.of(net, *band), dict[str, float]()
    voltage = np.where(limits.limited, judged_voltages(net, solution), np.nan)
    ranked = sorted(zip(solution.loading.tolist(), branch_elements(net), strict=True), reverse=True)
    for share, name in ranked:
        if share > 0:
            loading.setdefault(name, share)
    excess = limits.excess(voltage, np.array(list(loading.values())))
    return voltage, judged_names(net), excess, loading


def solution_document(net: "jd.Network", solution: "jd.Solution", band: Band) -> dict[str, object]:
    import numpy as np

    voltage, places, (below, above, overload), loading = _judged(net, solution, band)
    broken = np.flatnonzero((below > 0) | (above > 0))
    return {
        "feeder": net.name,
        "converged": True,
        "iterations": solution.iterations,
        "losses_kw": float(solution.losses) * 1e3 * net.base_mva,
        "outside_limits": [net.nodes[node] for node in broken],
        "voltage_violations": {places[node]: voltage[node] for node in broken},
        "overloads": dict(compress(loading.items(), overload > 0)),
        "taps": solution.taps,
        "capacitors": solution.capacitors,
        "lost_load_kw": net.lost_load_kw,
        "nodes": net.nodes,
        "vm_pu": np.asarray(solution.vm),
        "va_deg": np.degrees(solution.va),
    }


def print_solution(
    net: "jd.Network", solution: "jd.Solution", band: Band, table: bool | None
) -> None:
    import numpy as np

    # Programs that read the output rely on the table.
    if table or (table is None and not sys.stdout.isatty() and len(net.nodes) <= _LONGEST_TABLE):
        vm, degrees = np.asarray(solution.vm), np.degrees(solution.va)
        rows = zip(net.nodes, map("{:.6f}".format, vm), map("{:.4f}".format, degrees), strict=True)
        print_table(["node", "voltage (p.u.)", "angle (deg)"], rows)
        print()
        table = True
    voltage, places, excess, loading = _judged(net, solution, band)
    low, high, overloaded = (int((values > 0).sum()) for values in excess)
    losses = float(solution.losses) * 1e3 * net.base_mva
    print(f"{net.name} converged in {solution.iterations} iterations. Losses: {losses:,.3f} kW")
    if net.dead_nodes:
        print(f"Cut off: {len(net.dead_nodes):,} nodes, with {net.lost_load_kw:,.1f} kW of load")
    elif net.lost_load_kw > 0:
        print(f"Cut off: {net.lost_load_kw:,.1f} kW of load, on open phases")
    detail = f" ({low} low, {high} high)" if low + high else ""
    print(f"Nodes outside {band[0]:g} to {band[1]:g} p.u.: {low + high}{detail}")
    if loading:
        print(f"Lines and transformers over their rating: {overloaded}")
    ranked = np.where(net.labels.scored, voltage, solution.vm)
    for word, node in (("Lowest", np.nanargmin(ranked)), ("Highest", np.nanargmax(ranked))):
        print(f"{word} voltage: {ranked[node]:.6f} p.u. at {places[node]}")
    if pairs := [place for place, node in zip(places, net.nodes, strict=True) if place != node]:
        print(f"Sections with no ground are judged line to line, as at {pairs[0]}.")
    if net.is_multiphase and (unbalance := np.asarray(solution.unbalance)).size:
        bus = net.three_phase_buses[unbalance.argmax()]
        print(f"Largest unbalance: {unbalance.max():.2%} at {bus}")
    _print_worst(voltage, places, excess, loading)
    _print_settings(net, solution)
    if not table:
        print(f"\n--table, --out or --json give all {len(net.nodes):,} voltages.")


def _print_worst(
    voltage: "np.ndarray", places: list[str], excess: "Excess", loading: dict[str, float]
) -> None:
    import numpy as np

    margin = np.where(np.isnan(voltage), np.nan, 0 - np.maximum(excess.below, excess.above))
    worst = np.argsort(margin)[: min(_WORST, np.isfinite(margin).sum())]
    print()
    print_table(
        ["worst nodes", "voltage (p.u.)", "margin"],
        ([places[node], f"{voltage[node]:.4f}", f"{margin[node]:+.4f}"] for node in worst),
    )
    if loading:
        print()
        rows = ([name, f"{share:.1%}"] for name, share in list(loading.items())[:_WORST])
        print_table(["most loaded", "of its rating"], rows)


def _print_settings(net: "jd.Network", solution: "jd.Solution") -> None:
    own_taps, own_states = net.taps, net.capacitors
    rows = [
        [name, f"{tap:.5f}", f"from {own_taps[name]:.5f}" * bool(abs(tap - own_taps[name]) > 1e-9)]
        for name, tap in solution.taps.items()
        if net.is_regulated(name)
    ]
    for name, state in solution.capacitors.items():
        on = bool(state > 0.5)
        rows.append([name, "on" if on else "off", "switched" * (on != own_states[name])])
    if rows:
        print()
        print_table(["taps and capacitors", "setting", ""], rows)


def report_series(net: "jd.Network", series: "jd.TimeSeries", band: Band, as_json: bool) -> None:
    import numpy as np

    from jaxdist.applications.limits import is_overloaded, rating_names
    from jaxdist.powerflow.voltage_limits import judged_names

    steps, vm = len(series.times), series.vm if series.judged_vm is None else series.judged_vm
    failed = [series.times[step] for step in np.flatnonzero(~series.converged)]
    summary: dict[str, object] = {"feeder": net.name, "steps": steps, "failed": failed}
    summary["mean_losses_kw"] = np.nanmean(series.losses) * 1e3 * net.base_mva
    lines = [f"{steps:,} steps, {len(failed):,} failed{': ' * bool(failed)}{listing(failed)}"]
    if series.hunting is not None:
        summary |= {"hunting": series.hunting.sum(), "operations": series.operations}
        summary |= {"taps": series.taps, "capacitors": series.capacitors}
        lines += [f"The controls hunted in {series.hunting.sum():,} of those."] * bool(
            series.hunting.any()
        )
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
            step, node = np.unravel_index(np.where(mask, sign * vm, np.inf).argmin(), mask.shape)
            found["worst"] = {
                "vm_pu": vm[step, node],
                "node": net.nodes[node],
                "place": judged_names(net)[node],
                "time": series.times[step],
            }
            lines[-1] += "; worst {vm_pu:.5f} at {place}, {time}".format(**found["worst"])
    overloads = {
        name: {
            "loading": np.nanmax(shares),
            "time": series.times[np.nanargmax(shares)],
            "steps": is_overloaded(shares).sum(),
        }
        for name, shares in series.overloads.items()
    }
    summary |= {"overloaded_steps": series.overloaded.sum(), "overloads": overloads}
    if np.asarray(net.rating).any():
        lines.append(f"Overloads: {series.overloaded.sum():,} steps, {len(overloads):,} elements")
    if as_json:
        return print_json(summary)
    print(*lines, f"Mean losses: {summary['mean_losses_kw']:,.3f} kW", sep="\n")
    if overloads:
        marked = dict(zip(series.elements, rating_names(net), strict=True))
        worst = (
            [marked[name], f"{found['loading']:.1%}", found["time"], f"{found['steps']:,}"]
            for name, found in list(overloads.items())[:_WORST]
        )
        print()
        print_table(["overloaded", "of its rating", "at time", "steps over"], worst)
    if series.operations:
        print()
        ranges = {
            name: f"{taps.min():.5f} to {taps.max():.5f}" for name, taps in series.taps.items()
        }
        rows = (
            [name, f"{count:,}", ranges.get(name, "")] for name, count in series.operations.items()
        )
        print_table(["taps and capacitors", "operations", "range"], rows)
