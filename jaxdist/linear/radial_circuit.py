"""A radial feeder's circuit, factored along its tree into one small block per line."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Int

from jaxdist.batching.arrays import lax, on_host, xp
from jaxdist.batching.programs import is_concrete, staged
from jaxdist.batching.schedule import add, multiply
from jaxdist.errors import UnsupportedError, listing
from jaxdist.linalg import sweeps
from jaxdist.linalg.small_matrices import inverse
from jaxdist.linalg.tree import BusTree, Tree
from jaxdist.linear.impedance import Impedance, meshed_impedance
from jaxdist.linear.prediction import checked_network
from jaxdist.network.balanced import RadialTopology
from jaxdist.network.balanced_data import BalancedData
from jaxdist.network.couplings import Couplings
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.network import Grid, Network
from jaxdist.powerflow import inputs
from jaxdist.powerflow.solvers.equivalent_lines import equivalent_lines

_SHORT_LINE = 2e-5  # per unit


class RadialCircuit(Impedance):
    """For a block of k nodes, with J the current injected at and below it:

        V = transfer V_parent + z J          J_parent += carry J

    A plain line has `transfer` and `carry` equal to the identity, and its own impedance as `z`.
    Transformers, and the shunts below a line, change all three. The current into the from end of
    a branch is `by_voltage` V + `by_parent` V_parent + `by_current` J, at its `branch_block`.
    """

    buses: BusTree
    transfer: Complex[Array, "blocks k k"]
    carry: Complex[Array, "blocks k k"]
    z: Complex[Array, "blocks k k"]
    branch_block: Int[Array, " branches"]
    branch_node: Int[Array, " branches"]
    by_voltage: Complex[Array, "branches k"]
    by_parent: Complex[Array, "branches k"]
    by_current: Complex[Array, "branches k"]
    # Balanced with no shunt: angles then have no effect on magnitudes.
    plain: bool = eqx.field(static=True)
    driven_z: Complex[Array, "blocks k k"] | None = None  # stands in for z in slopes
    couplings: Couplings | None = None  # its detours follow the branches, as further rows

    @property
    def slope_z(self) -> Complex[Array, "blocks k k"]:
        return self.z if self.driven_z is None else self.driven_z

    def subtree_currents(self, current: Complex[Array, "nodes chunk"]) -> Array:
        return sweeps.accumulate(
            self.buses.tree, self.carry[..., None], self.buses.to_blocks(current)
        )

    def rise(self, current: Complex[Array, "nodes chunk"]) -> Complex[Array, "nodes chunk"]:
        drop = multiply(self.z[..., None], self.subtree_currents(current))
        return self.buses.to_nodes(
            sweeps.propagate(self.buses.tree, self.transfer[..., None], drop)
        )


def radial_circuit(net: Network, model: object) -> RadialCircuit:
    if reason := checked_network(net, model).why_not_radial:
        others = (
            "" if net.grid.holds_voltage else "GeneralizedLinDistFlow, FixedPointLinearization or "
        )
        raise UnsupportedError(
            f"{type(model).__name__} needs a radial feeder, and {net.name} has {reason}. "
            f"Use {others}FirstOrderTaylor, or fit a FittedTangent."
        )
    _check_multiphase(net, model)
    return _radial_circuit(net.grid)


def any_circuit(net: Network, model: object) -> Impedance:
    if checked_network(net, model).is_radial:
        return radial_circuit(net, model)
    if net.grid.holds_voltage:
        raise UnsupportedError(
            f"{type(model).__name__} takes fixed injections only, and {net.name} has "
            f"{net.why_not_radial}. Use FirstOrderTaylor, or fit a FittedTangent."
        )
    inputs.require_float64(net, f"{type(model).__name__} on a meshed network")
    _check_multiphase(net, model)
    return meshed_impedance(net.grid)


@staged()
def with_driven_z(circuit: RadialCircuit) -> RadialCircuit:
    """Leave out of the slopes the common mode of ungrounded windings.

    Its impedance is huge, and no port drives current through it. Losses taken phase by phase would
    seem to, so the models that count losses need it gone.
    """
    if circuit.buses.k == 1:
        return circuit
    fixed = lax.stop_gradient(circuit)
    ports = fixed.port_nodes.shape[1]
    probes = np.exp(2j * np.pi * np.random.default_rng(0).random((ports, 4)))
    currents = fixed.subtree_currents(fixed.into_nodes(xp.asarray(probes)))
    _, sizes, modes = lax.map(xp.linalg.svd, fixed.z)  # not batched: see small_matrices
    driven = xp.linalg.norm(modes @ currents, axis=2)
    smallest = xp.where(sizes > 1e-13 * sizes[:, :1], sizes, xp.inf).min(axis=1, keepdims=True)
    idle = (sizes > 30 * smallest) & (driven <= 1e-2 * driven.max(axis=1, keepdims=True))
    driven_z = circuit.z @ (modes.conj().mT * ~idle[:, None]) @ modes
    return dataclasses.replace(circuit, driven_z=driven_z)


def _check_multiphase(net: Network, model: object) -> None:
    if not isinstance(net.grid, MultiphaseGrid):
        return
    inputs.require_float64(net, f"{type(model).__name__} on a multiphase network")
    if is_concrete(net.grid.floating) and np.asarray(net.grid.floating).any():
        nodes = listing(net.nodes[node] for node in np.flatnonzero(net.grid.floating))
        raise UnsupportedError(
            f"{type(model).__name__} needs a voltage at zero load, and node {nodes} is connected "
            "only through loads. Ground it, or use FittedTangent."
        )


@staged()
def _radial_circuit(grid: Grid) -> RadialCircuit:
    if isinstance(grid, MultiphaseGrid):
        return _factored(grid) if on_host() else _multiphase(grid)
    assert isinstance(grid.topology, RadialTopology)
    return _balanced(grid.data, grid.topology)


def _reduce(tree: Tree, own: Array, seen_from_parent: Callable[[Array, Array], Array]) -> Array:
    """Add `seen_from_parent(position, total)` of every child to its parent, leaves first."""

    def visit(step: Array, totals: Array) -> Array:
        position = tree.size - 1 - step
        return add(totals, tree.parent[position], seen_from_parent(position, totals[position]))

    spare = xp.zeros_like(own[:1])  # the roots' parent
    return lax.fori_loop(0, tree.size, visit, xp.concatenate([own, spare]))[:-1]


def _balanced(data: BalancedData, topology: RadialTopology) -> RadialCircuit:
    data, couplings = topology.equivalent(data), topology.couplings
    tree, lines = topology.tree, equivalent_lines(data, topology)
    z, turns = lines.z, lines.turns
    below = xp.zeros_like(z)
    if lines.shunt is not None:
        gain = turns * turns.conj()
        below = _reduce(tree, lines.shunt, lambda i, y: gain[i] * y / (1 + z[i] * y))
    divider = 1 / (1 + z * below)
    transfer, carry, z = ((part * divider)[:, None, None] for part in (turns, turns.conj(), z))
    source = data.source_vm * xp.exp(1j * data.source_va)
    drive = xp.zeros_like(z).at[tree.position[data.source], 0, 0].set(source)
    line = xp.minimum(topology.line, tree.size - 1)
    ends: tuple[Array, ...] = (line, data.from_node, *lines.from_end)
    if couplings is not None:
        ends = tuple(map(couplings.with_detours, ends, (line, data.to_node, *lines.to_end)))
    block, node, by_arriving, by_parent = *ends[:2], ends[2][:, None], ends[3][:, None]
    return RadialCircuit(
        no_load=sweeps.propagate(tree, transfer[..., None], drive)[tree.position, 0, 0],
        port_nodes=xp.arange(tree.size)[None],
        load=None,
        buses=BusTree(tree, tree.position, tree.order[:, None]),
        transfer=transfer,
        carry=carry,
        z=z,
        branch_block=block,
        branch_node=node,
        by_voltage=by_arriving * below[block, None],
        by_parent=by_parent,
        by_current=-by_arriving,
        plain=lines.shunt is None,
        couplings=couplings,
        zip_shares=data.zip_shares,
    )


@eqx.filter_custom_jvp
def _multiphase(grid: MultiphaseGrid) -> RadialCircuit:
    return _factored(grid)


@_multiphase.def_jvp
def _multiphase_jvp(
    primals: tuple[MultiphaseGrid], tangents: tuple[MultiphaseGrid]
) -> tuple[RadialCircuit, RadialCircuit]:
    """Rounding times the square of a switch's admittance would swamp the slope in its own r and x.

    That slope hardly depends on the impedance, so it is taken where the switch is a short line.
    """
    (grid,), (change,) = primals, tangents
    r, x = grid.data.r, grid.data.x
    if change.data.r is None and change.data.x is None:
        return eqx.filter_jvp(_factored, primals, tangents)

    def with_series(grid: MultiphaseGrid, r: Array, x: Array) -> MultiphaseGrid:
        return dataclasses.replace(grid, data=dataclasses.replace(grid.data, r=r, x=x))

    smallest = xp.abs(xp.diagonal(r + 1j * x, axis1=1, axis2=2)).min(axis=1)
    switch = (smallest < _SHORT_LINE / 10)[:, None, None]
    dr, dx = (xp.zeros_like(r) if d is None else d for d in (change.data.r, change.data.x))
    of_lines = with_series(change, dr * ~switch, dx * ~switch)
    circuit, slope = eqx.filter_jvp(_factored, primals, (of_lines,))
    _, of_switches = eqx.filter_jvp(
        lambda r, x: _factored(with_series(grid, r, x)),
        (r + _SHORT_LINE * switch * xp.eye(r.shape[-1]), x),
        (dr * switch, dx * switch),
    )
    return circuit, jax.tree.map(
        lambda a, b: a if b is None else b if a is None else a + b,
        slope,
        of_switches,
        is_leaf=lambda leaf: leaf is None,
    )


def _factored(grid: MultiphaseGrid) -> RadialCircuit:
    assert grid.buses is not None
    data, tree, slot, node = grid.data, grid.buses.tree, grid.buses.slot, grid.buses.node
    blocks, k = node.shape
    y = data.admittances()
    row, i = xp.divmod(slot[data.entry_row], k)
    column, j = xp.divmod(slot[data.entry_node], k)

    def gather(where: Array, block: Array) -> Array:
        return xp.zeros((blocks, k, k), y.dtype).at[block, i, j].add(xp.where(where, y, 0))

    unused = grid.dead.at[node].get(mode="fill", fill_value=True)
    own = gather(row == column, row) + unused[..., None] * xp.eye(k)
    upward = gather(tree.parent[column] == row, column)
    downward = gather(tree.parent[row] == column, row)
    z = inverse(_reduce(tree, own, lambda b, y: -upward[b] @ inverse(y) @ downward[b]))

    at_from = data.pin_terminal[data.entry_pin] == 0
    branch = data.pin_branch[data.entry_pin]
    empty = xp.zeros(grid.branch_count, slot.dtype)
    branch_block = empty.at[branch].max(column, mode="drop")
    from_pins = xp.where(data.pin_terminal == 0, data.pin_branch, grid.branch_count)

    def coefficients(block: Array) -> Array:
        values = xp.where(at_from & (block.at[branch].get(mode="clip") == column), y, 0)
        return xp.zeros((grid.branch_count, k), y.dtype).at[branch, j].add(values, mode="drop")

    circuit = RadialCircuit(
        no_load=xp.zeros(len(slot), y.dtype),
        port_nodes=data.port_nodes,
        load=data.load,
        buses=grid.buses,
        transfer=-z @ downward,
        carry=-upward @ z,
        z=z * ~unused[..., None],
        branch_block=branch_block,
        branch_node=empty.at[from_pins].set(data.pin_node, mode="drop"),
        by_voltage=coefficients(branch_block),
        by_parent=coefficients(tree.parent[branch_block]),
        by_current=xp.zeros((grid.branch_count, k), y.dtype),
        plain=False,
    )
    no_load = circuit.rise(data.source_currents()[:, None])[:, 0]
    return eqx.tree_at(lambda circuit: circuit.no_load, circuit, no_load)
