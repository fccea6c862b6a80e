"""The linear map from a row of a table to the injections at every port."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxdist.errors import JaxdistError, listing
from jaxdist.io.tables.columns import Column
from jaxdist.io.tables.targets import Targets
from jaxdist.network.balanced_data import BalancedData

_P, _Q, _VM, _PORT_VM = range(4)
_PARTS = {"p": (_P,), "q": (_Q,), "multiplier": (_P, _Q), "vm": (_VM,)}


class _Gain(NamedTuple):
    """An injection is `coefficient` times the value in `column`."""

    column: int
    coefficient: float


class PortMap(NamedTuple):
    """A row of `values @ matrix + constant` is [p, q]."""

    values: Float[np.ndarray, "steps columns"]
    matrix: sparse.csr_array
    constant: Float[np.ndarray, " 2*ports"]


def map_to_ports(columns: list[Column], values: np.ndarray, targets: Targets) -> PortMap:
    """A load that exports gets one more column, of its import alone, for q to follow."""
    imports: list[np.ndarray] = []
    owners, nominal, ports = _owners(columns), targets.nominal, len(targets.net.ports)
    gains: dict[tuple[int, int], _Gain] = {}  # by part, and by entry of the devices' shares
    # Later gains replace earlier ones: "all", then multipliers, then kW, then kvar.
    ranks = [
        ["multiplier", "p", "q", "vm"].index(column.quantity) + (column.target.kind != "all")
        for column in columns
    ]
    for index in np.argsort(ranks, kind="stable").tolist():
        column = columns[index]
        entries = list(column.target.entries)
        if column.quantity == "multiplier":
            for entry in entries or np.flatnonzero(targets.is_load).tolist():
                for part in (_P, _Q):
                    gains[part, entry] = _Gain(index, column.factor * nominal[part, entry])
        elif column.quantity != "vm":
            (part,) = _PARTS[column.quantity]
            size = np.abs(nominal[part, entries])
            shares = size / size.sum() if size.any() else np.full(len(size), 1 / len(size))
            powers = shares * column.factor / targets.net.base_mva
            gains |= {(part, e): _Gain(index, x) for e, x in zip(entries, powers, strict=True)}
            if part == _P and _power_factor_stays(column, targets, owners):
                followed, exports = index, values[:, index] * column.factor > 0
                is_load = targets.is_load[entries].all() and nominal[_P, entries].sum() < 0
                if is_load and exports.any() and any((_Q, e) not in owners for e in entries):
                    followed = len(columns) + len(imports)
                    imports.append(np.where(exports, 0, values[:, index]))
                for entry, power in zip(entries, powers, strict=True):
                    if own_p := nominal[_P, entry]:
                        gains[_Q, entry] = _Gain(followed, power * nominal[_Q, entry] / own_p)
    part_of, entry_of = np.array(list(gains), int).reshape(-1, 2).T
    source, coefficients = np.reshape(list(gains.values()), (-1, 2)).T
    unset = nominal.copy()
    unset[part_of, entry_of] = 0
    constant = np.concatenate([np.bincount(targets.port, part, ports) for part in unset])
    places = source.astype(int), part_of * ports + targets.port[entry_of]
    matrix = sparse.csr_array((coefficients, places), (len(columns) + len(imports), 2 * ports))
    matrix.eliminate_zeros()  # a device that is out of service may have gaps
    return PortMap(np.column_stack([values, *imports]) if imports else values, matrix, constant)


def _owners(columns: list[Column]) -> dict[tuple[int, int], int]:
    """The column that sets each part of each entry. No two may."""
    owners: dict[tuple[int, int], int] = {}
    for index, column in enumerate(columns):
        at_port = column.quantity == "vm" and column.target.kind == "port"
        for part in (_PORT_VM,) if at_port else _PARTS[column.quantity]:
            for entry in column.target.entries or [-1] * (not at_port):
                if (owner := owners.setdefault((part, entry), index)) != index:
                    raise JaxdistError(
                        f"columns {columns[owner].header!r} and {column.header!r} set the same "
                        "thing. Keep one of them."
                    )
    return owners


def _power_factor_stays(
    column: Column, targets: Targets, owners: dict[tuple[int, int], int]
) -> bool:
    """Whether q follows a column of p. A load beside a generator has no one power factor."""
    if column.keeps_q or column.target.kind != "bus" or targets.net.is_multiphase:
        return not column.keeps_q
    entries = column.target.entries
    devices = {e: d for e in entries if (d := targets.device_of_entry.get(e)) and d.scaling}
    p, q = targets.nominal[:, list(devices)]
    if len({device.consumes for device in devices.values()}) < 2 and not p.min(
        initial=0
    ) < 0 < p.max(initial=0):
        return True
    given = any((_Q, entry) in owners for entry in entries)
    if given or not q.any() or _q_is_solved_for(targets, targets.port[entries[0]]):
        return False
    bus = targets.net.ports[targets.port[entries[0]]]
    raise JaxdistError(
        f"column {column.header!r} leaves the reactive power unclear, since bus {bus} has both "
        f"consumption and generation. Add a column '{bus} kvar', or give its devices their own "
        f"columns in place of this one: {listing(repr(f'{d.name} kW') for d in devices.values())}."
    )


def _q_is_solved_for(targets: Targets, port: int) -> bool:
    """At a source, and where a generator without limits holds the voltage, a given q is unused."""
    data = targets.net.grid.data
    if port in targets.net.labels.sources:
        return True
    if not isinstance(data, BalancedData) or data.held is None or data.held_q is not None:
        return False
    return port in np.asarray(data.held)
