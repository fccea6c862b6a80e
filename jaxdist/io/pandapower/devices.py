"""The loads, generators and sources of a pandapower net, as `runpp` treats them.

It averages the percentages of a bus's loads, whatever their sizes, and applies them to all that the
bus draws or feeds in, except through a `gen`. Fused buses all take those of one of them.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdist.errors import JaxdistError, UnsupportedError, listing
from jaxdist.io.pandapower.conversion import PpcTables
from jaxdist.io.pandapower.options import Options
from jaxdist.network.devices import Device

if TYPE_CHECKING:
    import pandas
    from pandapower import pandapowerNet

# Loads come first, since a bus's first device takes up a change of its injection.
_LOADS = ("load", "motor", "asymmetric_load", "ward", "xward")
_GENERATORS = ("sgen", "gen", "asymmetric_sgen", "storage")

_UNLIMITED_MVAR = 1e8  # pandapower writes 1e9 for a limit that is not given


def clip_set_points(net: "pandapowerNet", options: Options) -> None:
    """Move the generators' powers within their limits, where the options make `runpp` do so."""
    if "enforce_p_lims" not in net._options:  # older versions of pandapower clip nothing
        return
    if options.reactive_limits and len(net.sgen):
        from pandapower.build_gen import _calculate_qmin_qmax_from_q_capability_characteristics

        bounds = net.sgen.reindex(columns=["min_q_mvar", "max_q_mvar"]).astype(float)
        if "q_capability_characteristic" in net and net.sgen.reactive_capability_curve.any():
            bounds.update(_calculate_qmin_qmax_from_q_capability_characteristics(net, "sgen"))
        net.sgen["q_mvar"] = net.sgen.q_mvar.clip(bounds.min_q_mvar, bounds.max_q_mvar)
    if options.active_limits:
        for frame in (net.sgen, net.gen):
            frame["p_mw"] = frame.p_mw.clip(frame.get("min_p_mw"), frame.get("max_p_mw"))


def read_devices(
    net: "pandapowerNet", buses: Collection[str], sources: Collection[str]
) -> list[Device]:
    """The devices at `buses`. A `gen` at one of the `sources` has no power of its own."""
    devices = []
    for table in (*_LOADS, *_GENERATORS):
        frame = net[table]
        if not len(frame):
            continue
        kind = "load" if table in _LOADS else "generator"
        sign = 1 if table.endswith("gen") else -1
        on = frame.in_service.to_numpy(bool)
        scalings = np.where(on, 1.0 if table.endswith("ward") else frame.scaling.astype(float), 0)
        powers = np.where(on, sign * _unscaled_power(table, frame) * scalings / net.sn_mva, 0) + 0.0
        aliases = frame.name.astype(object).where(frame.name.notna(), "")
        ports = frame.bus.astype(int).astype(str)
        for index, bus, p, q, alias, scaling in zip(
            frame.index, ports, *powers, aliases, scalings, strict=True
        ):
            if bus in buses:
                own = (0.0 if table == "gen" and bus in sources else p), q
                devices.append(Device(f"{table} {index}", kind, (bus,), *own, str(alias), scaling))
    return devices


def _unscaled_power(table: str, frame: "pandas.DataFrame") -> Float[np.ndarray, "2 elements"]:
    """MW and Mvar, with the table's own sign."""

    def column(name: str) -> np.ndarray:
        return frame[name].to_numpy(float)

    if table == "motor":
        mw = column("pn_mech_mw") * column("loading_percent") / column("efficiency_percent")
        return np.array([mw, np.sqrt((mw / column("cos_phi")) ** 2 - mw**2)])
    if table.startswith("asymmetric"):
        return np.sum([[column(f"p_{x}_mw"), column(f"q_{x}_mvar")] for x in "abc"], axis=0)
    if table.endswith("ward"):
        return np.array([column("ps_mw"), column("qs_mvar")])
    return np.array([column("p_mw"), np.zeros(len(frame)) if table == "gen" else column("q_mvar")])


class SetPoints(NamedTuple):
    """Per unit, by the row of their bus."""

    source_vm: dict[int, float]
    held_vm: dict[int, float]
    held_q: dict[int, tuple[float, float]]


def source_rows(case: PpcTables, in_service: Bool[np.ndarray, " buses"]) -> list[int]:
    from pandapower.pypower.idx_bus import BUS_TYPE, REF
    from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS

    rows = dict.fromkeys(case.gen[case.gen[:, GEN_STATUS] > 0, GEN_BUS].astype(int).tolist())
    return [row for row in rows if in_service[row] and case.bus[row, BUS_TYPE] == REF]


def read_set_points(
    case: PpcTables,
    supplied: Bool[np.ndarray, " buses"],
    fused: Int[np.ndarray, " buses"],
    reactive_limits: bool,
) -> SetPoints:
    """The generators of fused buses reach their limits together, as one at the first bus."""
    from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, QMAX, QMIN, VG

    units = case.gen[(case.gen[:, GEN_STATUS] > 0) & supplied[case.gen[:, GEN_BUS].astype(int)]]
    rows = units[:, GEN_BUS].astype(int)
    held_vm = dict(zip(rows.tolist(), units[:, VG], strict=True))
    source_vm = {row: held_vm.pop(row) for row in source_rows(case, supplied)}
    held_q = {}
    for group in np.unique(fused[rows]):
        together = units[fused[rows] == group]
        first, *others = buses = list(dict.fromkeys(together[:, GEN_BUS].astype(int).tolist()))
        place = f"bus {listing(case.bus_names[buses])}"
        if others and not np.allclose(together[:, VG], together[0, VG]):
            raise JaxdistError(
                f"closed switches join {place}, whose generators and external grids hold "
                "different voltages. Give them one vm_pu."
            )
        lowest, highest = together[:, [QMIN, QMAX]].sum(axis=0)
        limited = lowest > -_UNLIMITED_MVAR or highest < _UNLIMITED_MVAR
        if not (reactive_limits and limited) or source_vm.keys() & buses:
            continue
        if lowest > highest:
            raise JaxdistError(f"the gen at {place} has min_q_mvar above max_q_mvar. Swap them.")
        held_q[first] = lowest / case.base_mva, highest / case.base_mva
        for row in others:
            del held_vm[row]
    return SetPoints(source_vm, held_vm, held_q)


class ZipShares(NamedTuple):
    """For p and for q."""

    impedance: Float[np.ndarray, "buses 2"]
    current: Float[np.ndarray, "buses 2"]


def read_zip_shares(
    net: "pandapowerNet", case: PpcTables, fused: Int[np.ndarray, " buses"]
) -> ZipShares:
    loads = net.load[net.load.in_service]
    # Older versions of pandapower have one percentage for both p and q.
    parts = ("_p", "_q") if "const_z_p_percent" in loads else ("", "")
    shares = loads[[f"const_{kind}{part}_percent" for kind in "zi" for part in parts]] / 100
    totals = shares.to_numpy(float).reshape(-1, 2, 2).sum(axis=1)
    if len(wrong := loads.index[~(totals <= 1 + 1e-12).all(axis=1)]):
        raise JaxdistError(
            f"the const_z and const_i percentages of load {listing(wrong)} are missing, or add up "
            "to more than 100. Correct them."
        )
    means = shares.groupby(loads.bus).mean()
    mean_at = dict(zip(means.index, means.to_numpy(float), strict=True))
    by_group = np.zeros((fused.max() + 1, 4))
    for bus in set(net.load.bus):  # runpp's own order, in which the last bus wins
        if bus in mean_at:
            by_group[fused[case.row_of[bus]]] = mean_at[bus]
    return ZipShares(by_group[fused, :2], by_group[fused, 2:])


def generator_offsets(
    case: PpcTables, shares: ZipShares, set_points: SetPoints
) -> Float[np.ndarray, " buses"]:
    """Conductances that undo the voltage dependence that a bus's shares give its `gen`.

    A constant is enough, since the generator holds the voltage.
    """
    from pandapower.pypower.idx_gen import GEN_BUS, PG

    if limited := [row for row in set_points.held_q if any(part[row].any() for part in shares)]:
        raise UnsupportedError(
            f"bus {listing(case.bus_names[limited])} has a voltage-dependent load and a gen with "
            "reactive limits, which is not supported. Set that load's const_z and const_i "
            "percentages to 0, or load with reactive_limits=False."
        )
    power = np.bincount(case.gen[:, GEN_BUS].astype(int), case.gen[:, PG], len(case.bus))
    offsets = np.zeros(len(case.bus))
    for row, vm in set_points.held_vm.items():
        growth = shares.impedance[row, 0] * (vm**2 - 1) + shares.current[row, 0] * (vm - 1)
        offsets[row] = power[row] / case.base_mva * growth / vm**2
    return offsets
