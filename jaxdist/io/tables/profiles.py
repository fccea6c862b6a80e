"""Load profiles and measurements: one row a time step, one column a bus or a load."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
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
_LARGEST_WITHOUT_UNIT = 10


@dataclass(frozen=True, repr=False)
class Profiles:
    """Injections over time, held as compactly as the file had them. `read_profiles` makes one.

    Its length is the number of steps. A row of `values @ to_ports + constant` holds p at every
    port and then q, per unit and generation positive.

    Attributes:
        times: The text of each row's time column, or its number.
        values: The file's numbers in the file's units, `(steps, columns)`.
        to_ports: The injections per unit of each column, `(columns, 2 * ports)`.
        constant: The network's own injections where no column sets them, `(2 * ports,)`.
    """

    times: tuple[str, ...]
    values: Float[np.ndarray, "steps columns"]
    to_ports: sparse.csr_array
    constant: Float[np.ndarray, " 2*ports"]

    def __len__(self) -> int:
        return len(self.times)

    def injections(
        self, rows: slice | Sequence[int] | np.ndarray = slice(None)
    ) -> tuple[Float[np.ndarray, "steps ports"], Float[np.ndarray, "steps ports"]]:
        """Expand some steps to the injections at every port.

        Args:
            rows: The steps, as a slice, a sequence of indices or a mask. By default all.

        Returns:
            p and q, each `(steps, ports)`, per unit and generation positive.
        """
        values = self.values[rows]
        limits.check_dense("The profile", (len(values), len(self.constant)), "Take fewer rows.")
        p, q = np.split(values @ self.to_ports + self.constant, 2, axis=-1)
        return p, q

    def __repr__(self) -> str:
        return f"Profiles({len(self):,} steps, {self.times[0]} to {self.times[-1]})"


class _Column(NamedTuple):
    quantity: str  # p, q, multiplier or vm
    targets: list[int]  # ports; for vm, one node; empty for "all"
    factor: float  # from the column's unit to MW or Mvar
    unit_omitted: bool


class _ProfileFile(NamedTuple):
    profiles: Profiles
    columns: list[_Column]
    table: Table


class _Gain(NamedTuple):
    """An injection is `coefficient` times the value in `column`."""

    column: int
    coefficient: float


def read_profiles(path: PathLike, net: Network) -> Profiles:
    """Read loads over time from a CSV file, one row a time step.

    A load's kW and kvar are what it consumes; a generator's are what it produces. With kW alone,
    the power factor stays. Whatever has no column keeps the network's own value.

    Args:
        path: The file. Each column names a bus, a load or a port, and a unit: `18 kW`, `18 kvar`,
            `18 MW`, `18 Mvar` or `18 multiplier`. A column with no unit is a multiplier, and
            `all` multiplies the loads that no other column sets. A time column is optional.
        net: The network whose buses, loads and ports the columns name.

    Returns:
        The profiles. Their `injections()` are per unit, with generation positive.
    """
    return _read(path, net).profiles


def read_measurements(path: PathLike, net: Network) -> Scenarios:
    """Read metered injections and voltages from a CSV file, as data for `fit` and `evaluate`.

    Args:
        path: A file as for `read_profiles`, which also has columns such as `18 vm`: the voltage
            magnitude at a node, per unit. Only those columns may have gaps.
        net: The network whose nodes, buses, loads and ports the columns name.

    Returns:
        One scenario per row. `p` and `q` are `(steps, ports)`, per unit and generation positive.
        `vm` is `(steps, nodes)`, with NaN at gaps and at nodes that have no column.
    """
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


def _read(path: PathLike, net: Network) -> _ProfileFile:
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
    profiles = Profiles(tuple(table.labels), table.values, to_ports, constant)
    return _ProfileFile(profiles, columns, table)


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
        if column.unit_omitted and np.abs(values).max() > _LARGEST_WITHOUT_UNIT:
            raise JaxdistError(
                f"column {name!r} has no unit, so it is a multiplier, but it reaches "
                f"{np.abs(values).max():g}. Name it '{name} kW' or '{name} multiplier'."
            )


def _to_ports(
    net: Network, table: Table, columns: list[_Column]
) -> tuple[sparse.csr_array, Float[np.ndarray, " 2*ports"]]:
    """The matrix and the constant that turn a row of the table into [p, q]."""
    nominal, ports = np.array([net.p, net.q], float), len(net.ports)
    is_load = np.array([not net.is_multiphase or port.startswith("load.") for port in net.ports])
    owner: dict[tuple[str, int], int] = {}
    gain: dict[tuple[int, int], _Gain] = {}  # by (0 for p or 1 for q, port)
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
                gain |= {(part, port): _Gain(index, nominal[part, port]) for part in (0, 1)}
        elif quantity != "vm":
            part = "pq".index(quantity)
            size = np.abs(nominal[part, targets])
            shares = size / size.sum() if size.any() else np.full(len(size), 1 / len(size))
            for port, share in zip(targets, shares, strict=True):
                value = share * factor / net.base_mva * (-1 if is_load[port] else 1)
                gain[part, port] = _Gain(index, value)
                if part == 0 and nominal[0, port]:
                    gain[1, port] = _Gain(index, value * nominal[1, port] / nominal[0, port])
    place = np.array([part * ports + port for part, port in gain], int)
    source, values = np.reshape(list(gain.values()), (-1, 2)).T
    constant = nominal.ravel()
    constant[place] = 0
    matrix = sparse.csr_array((values, (source.astype(int), place)), (len(columns), 2 * ports))
    return matrix, constant
