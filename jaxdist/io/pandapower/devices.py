"""The loads and generators of a pandapower net, with the powers that `runpp` gives them."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxdist.io.pandapower.options import Options
from jaxdist.network.devices import Device

if TYPE_CHECKING:
    import pandas
    from pandapower import pandapowerNet

# Loads come first, since a bus's first device takes up a change of its injection.
_LOADS = ("load", "motor", "asymmetric_load", "ward", "xward")
_GENERATORS = ("sgen", "gen", "asymmetric_sgen", "storage")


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
