"""Load profiles and measurements: one row a time step, one column a bus or a load."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxdist import limits
from jaxdist.errors import JaxdistError, unknown
from jaxdist.io.files import PathLike, naming
from jaxdist.io.tables.delimited import Table, read_table
from jaxdist.network.network import Network
from jaxdist.network.places import node_buses, port_ends
from jaxdist.operators.data import Scenarios

_UNITS = {
    "kw": ("p", 1e-3), "mw": ("p", 1.0), "kvar": ("q", 1e-3), "mvar": ("q", 1.0),
    "multiplier": ("multiplier", 1.0), "vm": ("vm", 1.0),
}  # fmt: skip
_COLUMN = re.compile(rf"(.+?)[ _:(\[]+({'|'.join(_UNITS)})[)\]]?", re.I)
_LARGEST_BARE_MULTIPLIER = 10


@dataclass(frozen=True, repr=False)
class Profiles:
    """Injections over time, held as compactly as the file had them.

    Attributes:
        times: The text of each row's time column, or its number.
    """

    times: tuple[str, ...]
    values: np.ndarray
    to_ports: sparse.csr_array
    constant: np.ndarray

    def __len__(self) -> int:
        return len(self.times)

    def injections(self, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """p and q `(steps, ports)` for these rows, per unit and generation positive."""
        values = self.values[rows]
        limits.check_dense("The profile", (len(values), len(self.constant)), "Take fewer rows.")
        p, q = np.split(values @ self.to_ports + self.constant, 2, axis=-1)
        return p, q

    def __repr__(self) -> str:
        return f"Profiles({len(self):,} steps, {self.times[0]} to {self.times[-1]})"


class _Column(NamedTuple):
    quantity: str
    targets: list[int]  # ports; for vm, one node; empty for "all"
    factor: float
    bare: bool


def read_profiles(path: PathLike, net: Network) -> Profiles:
    """Read a CSV file with columns such as `18 kW`, `18 kvar`, `18 multiplier` or `all`.

    A load's kW and kvar are what it consumes; a generator's, what it produces. With kW alone,
    the power factor stays. Whatever has no column keeps the network's own value.
    """
    return _read(path, net)[0]


def read_measurements(path: PathLike, net: Network) -> Scenarios:
    """Read a profile that also has columns such as `18 vm`, per unit. Those may have gaps."""
    profiles, columns, table = _read(path, net)
    metered = [index for index, column in enumerate(columns) if column.quantity == "vm"]
    if not metered:
        raise JaxdistError(f"{path} has no voltage column, such as '{net.nodes[-1]} vm'.")
    values = table.values[:, metered]
    for row, index in np.argwhere((values <= 0) | (values > 2))[:1]:
        raise JaxdistError(
            f"{path}: line {table.lines[row]}, column {table.columns[metered[index]]!r}: "
            f"{values[row, index]:g} is not a voltage per unit. Leave a gap empty."
        )
    vm = np.full((len(profiles), len(net.nodes)), np.nan)
    vm[:, [columns[index].targets[0] for index in metered]] = values
    return Scenarios(*profiles.injections(), vm, labels=net.labels)


def _read(path: PathLike, net: Network) -> tuple[Profiles, list[_Column], Table]:
    names = _Names(net)
    with naming(path):
        try:
            table = read_table(path, names.knows)
            columns = [names.column(text) for text in table.columns]
            _check_values(table, columns)
            to_ports, constant = _to_ports(net, table, columns)
        except JaxdistError as error:
            if str(error).startswith("Cannot read"):
                raise
            raise JaxdistError(f"{error}\n{names.example()}") from error
    return Profiles(tuple(table.labels), table.values, to_ports, constant), columns, table


class _Names:
    """What a column's name can stand for: a port, a load, or all the loads of a bus."""

    def __init__(self, net: Network) -> None:
        self.net, buses = net, node_buses(net)
        loads, load_of_port = net.labels.loads
        self.exact: dict[str, list[int]] = defaultdict(list)
        self.short: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for port, (name, node) in enumerate(zip(net.ports, port_ends(net)[0], strict=True)):
            load = loads[load_of_port[port]].lower()
            for full in {name.lower(), load}:
                self.exact[full].append(port)
            if net.is_multiphase:
                self.short[load.partition(".")[2]][load].append(port)
                if load.startswith("load."):
                    self.short[buses[node].lower()]["the loads of a bus"].append(port)
                    self.exact[f"bus {buses[node].lower()}"].append(port)

    def knows(self, text: str) -> bool:
        try:
            self.column(text, suggest=False)
        except JaxdistError:
            return False
        return True

    def column(self, text: str, suggest: bool = True) -> _Column:
        match = None if text.lower() in self.exact else _COLUMN.fullmatch(text)
        name, unit = (match[1], match[2].lower()) if match else (text, "multiplier")
        name, (quantity, factor) = name.lower(), _UNITS[unit]
        if name not in self.exact:
            name = re.sub(r"^bus[ _]?", "bus " if self.net.is_multiphase else "", name)
        if quantity == "vm":
            node = self.net.nodes.get(name.removeprefix("bus "))
            options, known = [[node]] if node is not None else [], list(self.net.nodes)
        elif name == "all" and quantity == "multiplier" and name not in self.exact:
            return _Column(quantity, [], factor, match is None)
        else:
            known = [*self.exact, *self.short] if suggest else []
            options = (
                [self.exact[name]] if name in self.exact else [*self.short.get(name, {}).values()]
            )
        if not options:
            error = unknown("node" if quantity == "vm" else "bus or load", name, known * suggest)
            raise JaxdistError(f"column {text!r}: {error}")
        if any(option != options[0] for option in options) and suggest:
            raise JaxdistError(
                f"column {text!r} could be {' or '.join(self.short[name])}. "
                f"Write the full name, or 'bus {name}'."
            )
        return _Column(quantity, options[0], factor, match is None)

    def example(self) -> str:
        loads = self.net.labels.loads[0]
        first, second = (loads[-1], loads[len(loads) // 2]) if loads else ("1", "2")
        return (
            f"A profile looks like this:\n  time,{first} kW,{first} kvar,{second} multiplier\n"
            "  2026-01-01 00:00,90,40,0.8\n  2026-01-01 00:15,95,41,0.9"
        )


def _check_values(table: Table, columns: list[_Column]) -> None:
    for name, column, values in zip(table.columns, columns, table.values.T, strict=True):
        if column.quantity == "vm":
            continue
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise JaxdistError(
                f"line {table.lines[row]}, column {name!r} has no value. Fill the gap."
            )
        if column.bare and np.abs(values).max() > _LARGEST_BARE_MULTIPLIER:
            raise JaxdistError(
                f"column {name!r} has no unit, so it is a multiplier, but it reaches "
                f"{np.abs(values).max():g}. Name it '{name} kW' or '{name} multiplier'."
            )


def _to_ports(net: Network, table: Table, columns: list[_Column]) -> tuple[Any, np.ndarray]:
    """The matrix and the constant that turn a row of the table into [p, q]."""
    nominal, ports = np.array([net.p, net.q], float), len(net.ports)
    is_load = np.array([not net.is_multiphase or port.startswith("load.") for port in net.ports])
    owner: dict[tuple[str, int], int] = {}
    gain: dict[tuple[int, int], tuple[int, float]] = {}  # (p or q, port): column, coefficient
    # Later entries replace earlier ones: "all", then multipliers, then kW, then kvar.
    ranks = [["multiplier", "p", "q", "vm"].index(c.quantity) + bool(c.targets) for c in columns]
    for index in np.argsort(ranks, kind="stable").tolist():
        quantity, targets, factor, _ = columns[index]
        claims = ("p", "q") if quantity == "multiplier" else (quantity,)
        for claim in ((what, target) for what in claims for target in targets or [-1]):
            if owner.setdefault(claim, index) != index:
                both = f"{table.columns[owner[claim]]!r} and {table.columns[index]!r}"
                raise JaxdistError(f"columns {both} set the same thing.")
        if quantity == "multiplier":
            for port in targets or np.flatnonzero(is_load).tolist():
                gain |= {(part, port): (index, nominal[part, port]) for part in (0, 1)}
        elif quantity != "vm":
            part = "pq".index(quantity)
            size = np.abs(nominal[part, targets])
            shares = size / size.sum() if size.any() else np.full(len(size), 1 / len(size))
            for port, share in zip(targets, shares, strict=True):
                value = share * factor / net.base_mva * (-1 if is_load[port] else 1)
                gain[part, port] = index, value
                if part == 0 and nominal[0, port]:
                    gain[1, port] = index, value * nominal[1, port] / nominal[0, port]
    place = np.array([part * ports + port for part, port in gain], int)
    source, values = np.reshape(list(gain.values()), (-1, 2)).T
    constant = nominal.ravel()
    constant[place] = 0
    return sparse.csr_array(
        (values, (source.astype(int), place)), (len(columns), 2 * ports)
    ), constant
