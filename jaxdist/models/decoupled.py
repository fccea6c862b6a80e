"""Decoupled linear power flow (Yang, Zhang, Kang and Xia)."""

from jaxtyping import Array, Bool, Float

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import staged
from jaxdist.batching.schedule import rows
from jaxdist.errors import UnsupportedError
from jaxdist.linalg.sparse_lu import SparseLU, block
from jaxdist.linear.parameters import Fixed
from jaxdist.linear.prediction import (
    Chunk,
    Injections,
    Voltages,
    checked_network,
    map_voltages,
    predict,
)
from jaxdist.linear.radial_circuit import radial_circuit
from jaxdist.linear.tree_map import TreeMap, linearize
from jaxdist.models.model import Model
from jaxdist.network.balanced import BalancedGrid, MeshedTopology, meshed_grid
from jaxdist.network.balanced_data import BalancedData
from jaxdist.network.network import Network
from jaxdist.powerflow import inputs
from jaxdist.powerflow.solvers.polar_newton import Admittance, fixed_unknowns, pin


class _FactoredEquations(Fixed):
    factors: SparseLU
    fixed: Bool[Array, "nodes 2"]
    given: Float[Array, "nodes 2"]


class DecoupledLinearPowerFlow(Model):
    """p = G|V| - B'θ and q = -B|V| - Gθ, where B' leaves out the shunts.

    It is affine in the magnitude, not its square. On a radial feeder of plain lines, the magnitude
    falls by rP + xQ along each line.

    Args:
        net: A balanced network, radial or meshed.
    """

    operator: TreeMap | _FactoredEquations

    def __init__(self, net: Network) -> None:
        self.net, grid = net, checked_network(net, self).grid
        if not isinstance(grid, BalancedGrid):
            raise UnsupportedError(
                f"DecoupledLinearPowerFlow is for balanced networks, and {net.name} is multiphase. "
                "Use GeneralizedLinDistFlow."
            )
        data = grid.data
        if net.is_radial and all(part is None for part in (data.ratio, data.charging, data.shunt)):
            self.operator = linearize(radial_circuit(net, self))
            return
        inputs.require_float64(net, "DecoupledLinearPowerFlow with taps, shunts or loops")
        if net.is_radial:
            grid = meshed_grid(data, len(net.nodes), "")
        assert isinstance(grid.topology, MeshedTopology)
        self.operator = _equations(data, grid.topology)

    def vm(self, p: Injections, q: Injections) -> Voltages:  # type: ignore[override]
        return predict(self.net, _magnitudes, self.operator, p, q)

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        return map_voltages(_squared, (), self.vm(p, q))


@staged()
def _equations(data: BalancedData, topology: MeshedTopology) -> _FactoredEquations:
    admittance = Admittance(data, topology)
    plan, angle = admittance.plan, topology.start.imag
    # Angles count from their no-load values, so that phase shifts keep them small.
    rotation = xp.exp(1j * (angle[plan.column] - angle[plan.row]))
    y, series = ((admittance.matrix(shunts=on) * rotation)[:, None] for on in (True, False))
    fixed, given = fixed_unknowns(data, len(angle))
    factors = pin(plan, block(-series.imag, y.real, -y.real, -y.imag), fixed[..., None])
    return _FactoredEquations(factors, fixed, given.at[:, 0].add(-angle))


def _squared(vm: Array) -> Array:
    return vm**2


def _magnitudes(operator: TreeMap | _FactoredEquations, chunk: Chunk) -> Array:
    if isinstance(operator, TreeMap):
        v0 = operator.v0[:, None]
        return xp.sqrt(v0) + (operator.voltages(chunk) - v0) / 2
    right = xp.where(operator.fixed[..., None], operator.given[..., None], rows(*chunk))
    return operator.factors.solve(right)[:, 1]
