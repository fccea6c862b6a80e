"""Balanced networks from plain arrays. Every balanced reader ends here."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdist.errors import JaxdistError, listing
from jaxdist.kernels.tree import indices
from jaxdist.network.balanced import BalancedData
from jaxdist.network.labels import Labels, Names, as_list, names
from jaxdist.network.network import Network, assemble


def from_arrays(
    from_bus: Any,
    to_bus: Any,
    r: ArrayLike,
    x: ArrayLike,
    p: ArrayLike = 0.0,
    q: ArrayLike = 0.0,
    *,
    buses: Any = None,
    source: Any = None,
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
    held_vm: Mapping[Any, float] | None = None,
    branches: Any = None,
    name: str = "network",
    notes: Sequence[str] = (),
) -> Network:
    """Build a balanced network. Values are per unit and radians; one number stands for all.

    Args:
        from_bus, to_bus: The buses at the ends of each branch, by name or number.
        r, x: Series impedance per branch.
        p, q: Injection per bus, in the order of `buses`. A load is negative.
        buses: All buses. By default those of the branches, sorted.
        source: The source bus, or several. By default the first of `buses`.
        source_vm, source_va: The voltage of each source.
        shunt: Admittance g + jb to ground per bus; a capacitor has b > 0.
        charging: Total admittance g + jb to ground per branch, half at each end; or shape
            `(branches, 2)` for the from end and the to end.
        tap, shift: The ideal transformer at the from end, as in MATPOWER.
        closed: Which branches are in service.
        live_end: Shape `(branches, 2)`: the end at which an open branch stays connected.
        rating: Apparent power limit per branch; 0 for none.
        held_vm: The magnitude at each bus where a generator holds it, by bus.
        branches: Names of the branches. By default "1", "2", and so on.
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

    def find(what: str, wanted: Sequence[str], owners: Sequence[str]) -> Any:
        found = [nodes.get(bus) for bus in wanted]
        if None in found:
            at = found.index(None)
            raise JaxdistError(f"{what} {owners[at]} names bus {wanted[at]}, which does not exist.")
        return indices(found)

    def per_bus(field: str, values: ArrayLike, dtype: type = float) -> Any:
        return _column(field, values, "bus", nodes, dtype)

    def per_branch(field: str, values: ArrayLike, dtype: type = float, *inner: int) -> Any:
        return _column(field, values, "branch", lines, dtype, inner)

    start, end = find("Branch", starts, lines), find("Branch", ends, lines)
    if (start == end).any():
        looped = listing(lines[branch] for branch in np.flatnonzero(start == end))
        raise JaxdistError(f"Branch {looped} joins a bus to itself.")
    if np.ndim(charging) < 2:
        charging = np.repeat(per_branch("charging", charging, complex)[:, None] / 2, 2, axis=1)
    taps = _positive("tap", per_branch("tap", tap), "branch", lines)
    ratio = taps * np.exp(1j * per_branch("shift", shift))
    held = _bus_names(list(held_vm or {}))
    if both := set(held) & set(sources):
        raise JaxdistError(f"Bus {listing(both)} is a source, so it cannot be in held_vm.")

    def set_points(field: str, values: ArrayLike, owners: Names) -> Any:
        return _positive(field, _column(field, values, "bus", owners), "bus", owners)

    data = BalancedData(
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
        held=find("Generator", held, held) if held_vm else None,
        held_vm=set_points("the held voltage", list(held_vm.values()), held) if held_vm else None,
    )
    source_nodes = tuple(np.asarray(data.source).tolist())
    labels = Labels(nodes, nodes, lines, lines, source_nodes, float(base_mva), name, tuple(notes))
    columns = per_bus("p", p), per_bus("q", q), per_bus("base_kv", base_kv)
    return assemble(data, labels, *columns, per_branch("rating", rating))


def _bus_names(buses: Any) -> Names:
    """Bus 7 and bus 7.0 are both "7"."""
    items = as_list(buses.tolist() if hasattr(buses, "tolist") else buses)
    return names(int(b) if isinstance(b, float) and b.is_integer() else b for b in items)


def _distinct(kind: str, labels: Names) -> Names:
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise JaxdistError(f"The {kind} name {listing(repeated)} appears more than once.")
    return labels


def _column(
    field: str,
    values: ArrayLike,
    kind: str,
    owners: Names,
    dtype: type = float,
    inner: tuple[int, ...] = (),
) -> Any:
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
        raise JaxdistError(f"{field} is not finite at {kind} {listing(owners[i] for i in bad)}.")
    return column


def _positive(field: str, values: np.ndarray, kind: str, owners: Names) -> Any:
    if len(bad := np.flatnonzero(values <= 0)):
        raise JaxdistError(f"{field} is not positive at {kind} {listing(owners[i] for i in bad)}.")
    return values


def _unless_all(default: object, values: np.ndarray) -> Any:
    return None if (values == default).all() else values
