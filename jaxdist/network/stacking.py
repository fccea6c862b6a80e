"""Several networks, models or sets of scenarios as one, for `vmap`."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Literal, TypeVar, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, Bool

from jaxdist.errors import JaxdistError, UnsupportedError
from jaxdist.linalg.ladder import Ladder, Ladders
from jaxdist.network.balanced import BalancedGrid, RadialTopology
from jaxdist.network.balanced_data import BalancedData
from jaxdist.network.labels import Labels, names
from jaxdist.network.load_model import LoadTerms
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.network import Network, assemble

Part = TypeVar("Part")
Stackable = TypeVar("Stackable")

# The optional fields of `BalancedData`, with the value that stands for their absence.
_PER_BRANCH = {
    "ratio": 1 + 0j,
    "charging": np.zeros(2, complex),
    "live_end": np.zeros(2, bool),
    "current_limit": np.zeros(2),
}
_PER_NODE = {"shunt": 0j, "dangling": 0j, "zip_shares": np.zeros((2, 2))}


@overload
def stack(items: Sequence[Stackable], pad: Literal[False] = False) -> Stackable: ...
@overload
def stack(
    items: Sequence[Network], pad: Literal[True]
) -> tuple[Network, Bool[Array, "feeders nodes"]]: ...
def stack(items: Sequence[object], pad: bool = False) -> object:
    """Join networks, models or scenarios into one, to map over with `jax.vmap`.

    Args:
        items: One or more items of the same structure and shapes, such as the radial
            configurations of one feeder.
        pad: Whether the items are balanced radial feeders that may differ in size. Each keeps its
            own nodes and branches first, in their order and on its own per-unit base, and is
            filled up with buses that have no load. All names become numbers.

    Returns:
        One item of the same type, in which every array has a new first axis of `len(items)`.
        Other parts, such as an activation, are shared; map over those with `eqx.filter_vmap`.
        With `pad`, a pair: that network, and the mask `(feeders, nodes)` of the real nodes.
    """
    if not pad:
        return _stack(items)
    nets = [_paddable(item) for item in items]
    padded = _stack(_padded(nets) if nets else nets)
    sizes = np.array([len(net.nodes) for net in nets])
    return padded, jax.device_put(np.arange(len(padded.nodes)) < sizes[:, None])


def _stack(items: Sequence[Stackable]) -> Stackable:
    # Files list their devices differently, and only scenario builders tell them apart.
    items = _if_unlike(items, (Network,), _one_device_a_bus)
    # Leaving out load terms only adds speed. So do ladders, and each topology has its own.
    items = _if_unlike(items, (MultiphaseGrid,), _all_load_terms)
    items = _if_unlike(items, (Ladder, Ladders), lambda _: None)
    if not _alike(items):
        raise JaxdistError(
            "stack needs one or more items of the same structure and shapes, "
            "such as radial configurations of one feeder. For balanced radial feeders of different "
            "sizes, pass pad=True."
        )
    return jax.tree.map_with_path(_stacked, *items)


def _stacked(path: KeyPath, *leaves: Array) -> Array:
    if eqx.is_array_like(leaves[0]):
        return jnp.stack(leaves)
    if any(leaf != leaves[0] for leaf in leaves):
        raise JaxdistError(f"stack needs the same {jax.tree_util.keystr(path)} in every item.")
    return leaves[0]


def _alike(items: Sequence[object]) -> bool:
    layouts = {
        (jax.tree.structure(item), tuple(map(np.shape, jax.tree.leaves(item)))) for item in items
    }
    return len(layouts) == 1


def _if_unlike(
    items: Sequence[Stackable], kinds: tuple[type[Part], ...], plainer: Callable[[Part], object]
) -> Sequence[Stackable]:
    """The items, with their parts of these kinds made plainer if they differ in structure."""
    if _alike(items):
        return items
    return jax.tree.map(
        lambda x: plainer(x) if isinstance(x, kinds) else x,
        items,
        is_leaf=lambda x: isinstance(x, kinds),
    )


def _one_device_a_bus(net: Network) -> Network:
    labels = dataclasses.replace(net.labels, devices=None)
    return dataclasses.replace(net, labels=labels, further_devices=None)


def _all_load_terms(grid: MultiphaseGrid) -> MultiphaseGrid:
    return dataclasses.replace(grid, load_terms=LoadTerms())


def _paddable(net: object) -> Network:
    if not isinstance(net, Network):
        raise JaxdistError(f"stack pads networks, not {type(net).__name__}. Build models in vmap.")
    grid, reason = net.grid, ""
    if not isinstance(grid, BalancedGrid):
        reason = "is multiphase"
    elif not isinstance(grid.topology, RadialTopology):
        reason = f"has {net.why_not_radial}"
    elif grid.topology.couplings is not None:
        reason = "has a loop of branches with no impedance"
    elif grid.outage is not None:
        reason = "has a de-energized section"
    elif net.p.ndim != 1:
        reason = "is a stack already"
    elif net.controls:
        reason = "has controls, which a stack cannot keep; freeze them with net.without_controls()"
    if reason:
        raise UnsupportedError(f"stack pads balanced radial feeders, and {net.name} {reason}.")
    return net


def _padded(nets: list[Network]) -> list[Network]:
    """The feeders with the same labels and the same optional fields."""
    sources, size = nets[0].labels.sources, max(len(net.nodes) for net in nets)
    if any(net.labels.sources != sources for net in nets):
        # Labels are shared, so new buses become the sources, and feed the old ones with no drop.
        count = max(len(net.sources) for net in nets)
        sources, size = tuple(range(size, size + count)), size + count
    most = size + max(len(net.branches) - len(net.nodes) + len(net.sources) for net in nets)
    branches, bases = names(range(most - len(sources))), {net.base_mva for net in nets}
    base_mva = bases.pop() if len(bases) == 1 else math.nan
    nodes = names(range(size))
    labels = Labels(nodes, nodes, branches, branches, sources, base_mva, "padded")
    present = {
        field
        for net in nets
        for field in _PER_BRANCH | _PER_NODE
        if getattr(net.grid.data, field) is not None
    }
    has_parallel = any(net.grid.topology.has_parallel for net in nets)  # type: ignore[union-attr]

    def fitted(net: Network) -> Network:
        data = _padded_data(
            jax.tree.map(np.asarray, net.grid.data), len(net.nodes), labels, present
        )
        p, q, base_kv = (_extended(values, size, 0.0) for values in (net.p, net.q, net.base_kv))
        new = assemble(data, labels, p, q, base_kv, _extended(net.rating, len(branches), 0.0))
        assert isinstance(new.grid, BalancedGrid) and isinstance(new.grid.topology, RadialTopology)
        topology = dataclasses.replace(new.grid.topology, has_parallel=has_parallel)
        return dataclasses.replace(new, grid=BalancedGrid(new.grid.data, topology))

    return list(map(fitted, nets))


def _padded_data(data: BalancedData, nodes: int, labels: Labels, present: set[str]) -> BalancedData:
    """Spare buses hang on the first source. Spare branches beyond those are open."""
    size, count, sources = len(labels.nodes), len(labels.branches), np.array(labels.sources)
    fed = np.asarray(data.source)[: 0 if sources[0] < nodes else None]
    spare = np.setdiff1d(np.arange(nodes, size), sources)
    start = np.r_[data.from_node, sources[: len(fed)]]
    end = np.r_[data.to_node, fed, spare]
    closed = _extended(data.closed, len(end), True)

    def impedance(values: Array) -> np.ndarray:
        return _extended(_extended(values, len(start), 0.0), count, np.abs(values).mean())

    optional = {}
    for field in present:
        axis, length = -(field == "zip_shares"), count if field in _PER_BRANCH else size
        absent, values = (_PER_BRANCH | _PER_NODE)[field], getattr(data, field)
        values = np.asarray(absent)[None][:0] if values is None else np.moveaxis(values, axis, 0)
        optional[field] = np.moveaxis(_extended(values, length, absent), 0, axis)
    fields = {
        "from_node": _extended(start, count, sources[0]).astype(np.int32),
        "to_node": _extended(end, count, size - 1).astype(np.int32),
        "r": impedance(data.r),
        "x": impedance(data.x),
        "closed": _extended(closed, count, False),
        "source": sources.astype(np.int32),
        "source_vm": _extended(data.source_vm, len(sources), 1.0),
        "source_va": _extended(data.source_va, len(sources), 0.0),
    }
    return BalancedData(**fields, **optional)  # type: ignore[arg-type]


def _extended(values: Array | np.ndarray, length: int, fill: object) -> np.ndarray:
    added = np.broadcast_to(np.asarray(fill), (length - len(values), *values.shape[1:]))
    return np.concatenate([values, added])
