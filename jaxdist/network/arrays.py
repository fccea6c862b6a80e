"""Balanced networks from plain arrays. Every balanced reader ends here."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxdist.errors import JaxdistError, listing
from jaxdist.linalg.tree import host_array, indices
from jaxdist.network.balanced_data import BalancedData
from jaxdist.network.devices import Device, place_devices
from jaxdist.network.labels import Labels, Names, as_list, by_label, names, pandas_labels
from jaxdist.network.network import Network, assemble

BusName = TypeVar("BusName")  # a string or a number
OneOrMoreNames = Iterable[object] | int

_NO_LIMIT = 1e30  # finite, so that every array of a network is


def from_arrays(
    from_bus: OneOrMoreNames,
    to_bus: OneOrMoreNames,
    r: ArrayLike,
    x: ArrayLike,
    p: ArrayLike = 0.0,
    q: ArrayLike = 0.0,
    *,
    buses: OneOrMoreNames | None = None,
    source: OneOrMoreNames | None = None,
    source_vm: ArrayLike = 1.0,
    source_va: ArrayLike = 0.0,
    base_mva: float = 1.0,
    base_kv: ArrayLike = 0.0,
    shunt: ArrayLike = 0.0,
    charging: ArrayLike = 0.0,
    tap: ArrayLike = 1.0,
    shift: ArrayLike = 0.0,
    closed: ArrayLike = True,
    live_end: ArrayLike = False,
    rating: ArrayLike = 0.0,
    held_vm: Mapping[BusName, float] | None = None,
    branches: Iterable[object] | None = None,
    name: str = "network",
    notes: Sequence[str] = (),
    devices: Sequence[Device] | None = None,
    current_limit: ArrayLike = 0.0,
    held_q: Mapping[BusName, tuple[float, float]] | None = None,
    constant_impedance: ArrayLike = 0.0,
    constant_current: ArrayLike = 0.0,
    dangling: ArrayLike = 0.0,
) -> Network:
    """Build a balanced network from plain arrays, and check them.

    Wherever there is a value per bus, branch or source, one number stands for all.

    Args:
        from_bus: The bus at the from end of each branch, by name or number.
        to_bus: The bus at the to end of each branch.
        r: The series resistance `(branches,)`, per unit.
        x: The series reactance `(branches,)`, per unit.
        p: The active injection `(buses,)` in the order of `buses`, per unit. A load is negative.
        q: The reactive injection `(buses,)`, in the same order, unit and sign.
        buses: The names of all buses. By default those of the branches, sorted.
        source: The source bus, or several. By default the first of `buses`.
        source_vm: The voltage magnitude `(sources,)`, per unit.
        source_va: The voltage angle `(sources,)`, in radians.
        base_mva: The power in MVA that is 1 p.u.
        base_kv: The voltage in kV that is 1 p.u., `(buses,)`; 0 if it is not known.
        shunt: The admittance g + jb to ground `(buses,)`, per unit. A capacitor has b > 0.
        charging: The total admittance g + jb to ground `(branches,)`, per unit, half of which
            lies at each end; or `(branches, 2)` for the from end and the to end.
        tap: The ratio `(branches,)` of an ideal transformer at the from end, as in MATPOWER.
            A line has 1.
        shift: That transformer's phase shift `(branches,)`, in radians. The to end lags by it.
        closed: Whether each branch is in service, `(branches,)`.
        live_end: Whether an open branch stays connected at its from end and at its to end,
            `(branches, 2)`. It then draws its charging current there.
        rating: The apparent power limit `(branches,)`, per unit; 0 for none.
        held_vm: The magnitude, per unit, at each bus where a generator holds it, by bus.
        branches: The names of the branches. By default "1", "2", and so on.
        name: The network's name, for messages and plots.
        notes: Sentences on where the data comes from, kept as `net.notes`.
        devices: The loads and generators, each at one bus. They add to `p` and `q`.
        current_limit: The most current `(branches,)`, per unit, or `(branches, 2)` for the from end
            and the to end; 0 for none. It takes the place of that branch's `rating`.
        held_q: The lowest and the highest reactive power, per unit, of the generator at buses of
            `held_vm`. A generator at its limit lets the voltage go. By default there is no limit.
        constant_impedance: The share of each bus's injection that grows with |V|², `(buses,)`, or
            `(buses, 2)` for p and for q. The injection is then its value at 1 p.u.
        constant_current: The share that grows with |V|, in the same shapes.
        dangling: The part of `shunt` that stands for branches which are left out but still hang on
            the bus, `(buses,)`. Its active power counts in `losses`.

    Returns:
        The network, with one node and one port for each bus.

    Raises:
        JaxdistError: If a value is invalid, or a bus has no path to a source.
    """
    starts, ends = _bus_names(from_bus), _bus_names(to_bus)
    if len(starts) != len(ends):
        raise JaxdistError(f"from_bus has {len(starts)} entries, but to_bus has {len(ends)}.")
    if buses is None:
        buses = sorted({*starts, *ends}, key=lambda bus: (int(bus) if bus.isdecimal() else -1, bus))
    nodes = _distinct("bus", _bus_names(buses))
    lines = _distinct("branch", names(range(1, len(starts) + 1) if branches is None else branches))
    if not starts or len(lines) != len(starts):
        raise JaxdistError(f"Need one or more branches, each with a name; got {len(starts)}.")
    sources = _distinct("source", _bus_names(nodes[0] if source is None else source))
    if not sources:
        raise JaxdistError(f"There is no source among bus {listing(nodes)}.")
    if not 0 < base_mva < np.inf:
        raise JaxdistError(f"The base power is {base_mva} MVA; it must be positive.")

    def find(what: str, wanted: Sequence[str], owners: Sequence[str]) -> Array:
        found = [nodes.get(bus) for bus in wanted]
        if None in found:
            at = found.index(None)
            raise JaxdistError(
                f"{what} {owners[at]} names bus {wanted[at]}, which does not exist. "
                "Correct the name, or add the bus."
            )
        return indices(found)

    def per_bus(field: str, values: ArrayLike, dtype: type = float) -> Array:
        # Columns of one table share an index, which need not be the buses' names.
        given = pandas_labels(values)
        if given is not None and given != pandas_labels(buses) and set(given) == set(nodes):
            values = by_label(values, nodes, "bus", field)
        return _column(field, values, "bus", nodes, dtype)

    def per_branch(field: str, values: ArrayLike, dtype: type = float, *inner: int) -> Array:
        return _column(field, values, "branch", lines, dtype, inner)

    start, end = find("Branch", starts, lines), find("Branch", ends, lines)
    if (start == end).any():
        looped = listing(lines[branch] for branch in np.flatnonzero(start == end))
        raise JaxdistError(f"Branch {looped} joins a bus to itself. Correct or remove it.")
    if np.ndim(charging) < 2:
        charging = np.repeat(per_branch("charging", charging, complex)[:, None] / 2, 2, axis=1)
    taps = _positive("tap", per_branch("tap", tap), "branch", lines)
    ratio = taps * np.exp(1j * per_branch("shift", shift))
    held = _bus_names(list(held_vm or {}))
    if both := set(held) & set(sources):
        raise JaxdistError(f"Bus {listing(both)} is a source, so it cannot be in held_vm.")

    def set_points(field: str, values: ArrayLike, owners: Names) -> Array:
        return _positive(field, _column(field, values, "bus", owners), "bus", owners)

    limits = _pairs("current_limit", current_limit, "branch", lines)
    shares = {"constant_impedance": constant_impedance, "constant_current": constant_current}
    zip_shares = np.array(
        [_pairs(field, values, "bus", nodes).T for field, values in shares.items()]
    )
    data = BalancedData(
        held_q=_reactive_limits(held_q, held) if held_q else None,
        zip_shares=_unless_all(0, host_array(zip_shares)),
        current_limit=_unless_all(0, host_array(limits)),
        from_node=start,
        to_node=end,
        r=per_branch("r", r),
        x=per_branch("x", x),
        closed=per_branch("closed", closed, bool),
        source=find("Source", sources, sources),
        source_vm=set_points("the source voltage", source_vm, sources),
        source_va=_column("the source angle", source_va, "bus", sources),
        ratio=_unless_all(1, ratio),
        charging=_unless_all(0, per_branch("charging", charging, complex, 2)),
        live_end=_unless_all(False, per_branch("live_end", live_end, bool, 2)),
        shunt=_unless_all(0, per_bus("shunt", shunt, complex)),
        dangling=_unless_all(0, per_bus("dangling", dangling, complex)),
        held=find("Generator", held, held) if held_vm else None,
        held_vm=set_points("the held voltage", list(held_vm.values()), held) if held_vm else None,
    )
    source_nodes = tuple(np.asarray(data.source).tolist())
    labels = Labels(nodes, nodes, lines, lines, source_nodes, float(base_mva), name, tuple(notes))
    active, reactive = np.asarray(per_bus("p", p)), np.asarray(per_bus("q", q))
    further = None
    if devices is not None:
        device_labels, further, active, reactive = place_devices(devices, nodes, active, reactive)
        labels = dataclasses.replace(labels, devices=device_labels)
    at_1_pu = np.where(limits > 0, limits, np.inf).min(axis=1)
    rating = np.where(limits.any(axis=1), at_1_pu, per_branch("rating", rating))
    return assemble(data, labels, active, reactive, per_bus("base_kv", base_kv), rating, further)


def _pairs(field: str, values: ArrayLike, kind: str, owners: Names) -> np.ndarray:
    """Two values for each owner, from two or from one that stands for both."""
    if np.ndim(values) < 2:
        return np.repeat(np.asarray(_column(field, values, kind, owners))[:, None], 2, axis=1)
    return np.asarray(_column(field, values, kind, owners, float, (2,)))


def _reactive_limits(held_q: Mapping[BusName, tuple[float, float]], held: Names) -> Array:
    limits = np.tile([-_NO_LIMIT, _NO_LIMIT], (len(held), 1))
    for bus, (lowest, highest) in zip(_bus_names(list(held_q)), held_q.values(), strict=True):
        if bus not in held or not lowest <= highest:
            raise JaxdistError(
                f"held_q at bus {bus} needs an entry in held_vm, and (lowest, highest)."
            )
        limits[held.find("bus", bus)] = np.clip([lowest, highest], -_NO_LIMIT, _NO_LIMIT)
    return host_array(limits)


def _bus_names(buses: OneOrMoreNames) -> Names:
    """Bus 7 and bus 7.0 are both "7"."""
    items = as_list(buses.tolist() if hasattr(buses, "tolist") else buses)
    return names(int(b) if isinstance(b, float) and b.is_integer() else b for b in items)


def _distinct(kind: str, labels: Names) -> Names:
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise JaxdistError(
            f"The {kind} name {listing(repeated)} appears more than once. Give each its own."
        )
    return labels


def _column(
    field: str,
    values: ArrayLike,
    kind: str,
    owners: Names,
    dtype: type = float,
    inner: tuple[int, ...] = (),
) -> Array:
    shape = (len(owners), *inner)
    if dtype is not complex and np.iscomplexobj(values):
        raise JaxdistError(f"{field} must be real.")
    try:
        column: np.ndarray = np.asarray(values, dtype)
    except (TypeError, ValueError) as error:
        raise JaxdistError(f"{field} must be numbers: {error}") from error
    if column.shape not in ((), shape):
        raise JaxdistError(f"{field} has shape {column.shape}; expected {shape}, one per {kind}.")
    column = np.broadcast_to(column, shape).copy()
    bad = np.flatnonzero(~np.isfinite(column).reshape(len(owners), -1).all(axis=1))
    if len(bad):
        place = f"{kind} {listing(owners[i] for i in bad)}"
        raise JaxdistError(f"{field} is not finite at {place}. Look for a missing value there.")
    return host_array(column)


def _positive(field: str, values: Array, kind: str, owners: Names) -> Array:
    if len(bad := np.flatnonzero(values <= 0)):
        place = f"{kind} {listing(owners[i] for i in bad)}"
        raise JaxdistError(f"{field} is not positive at {place}. Give it per unit, near 1.")
    return values


def _unless_all(default: object, values: Array) -> Array | None:
    return None if np.all(values == default) else values
