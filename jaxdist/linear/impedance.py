"""The linear circuit behind a feeder, V = E + Z J, without ever forming Z."""

import abc

import equinox as eqx
from jaxtyping import Array, Complex, Float, Int

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import staged
from jaxdist.linalg.ladder import across_ports, into_nodes
from jaxdist.linalg.sparse_lu import SparseLU, as_blocks, as_complex, as_pairs
from jaxdist.linear.parameters import Fixed
from jaxdist.network.balanced import BalancedGrid, MeshedTopology
from jaxdist.network.balanced_data import zip_factor
from jaxdist.network.load_model import LoadModel
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.network import Grid
from jaxdist.powerflow.solvers.multiphase_zbus import factor_admittance
from jaxdist.powerflow.solvers.polar_newton import Admittance, fixed_unknowns, pin


class Impedance(Fixed):
    """Shunts and taps are part of the circuit; loads are not.

    Attributes:
        no_load: The voltages E.
        port_nodes: Both ends of each port, or one if all ports lie against the ground.
    """

    no_load: Complex[Array, " nodes"]
    port_nodes: Int[Array, "ends ports"]
    load: LoadModel | None
    zip_shares: Float[Array, "2 2 ports"] | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def rise(self, current: Complex[Array, "nodes chunk"]) -> Complex[Array, "nodes chunk"]:
        """Z J."""

    def into_nodes(self, current: Complex[Array, "ports chunk"]) -> Complex[Array, "nodes chunk"]:
        return into_nodes(self.port_nodes, len(self.no_load), current)

    def port_currents(
        self, voltage: Complex[Array, " nodes"], *, constant_power: bool
    ) -> Complex[Array, "2 ports"]:
        """The current that each port injects per unit of p, and of q, at these voltages."""
        across = across_ports(self.port_nodes, voltage)
        squared = (across * across.conj()).real
        if constant_power or self.load is None:
            admittance = xp.where(squared > 1e-12, 1 / xp.maximum(squared, 1e-12), 0)
        else:
            admittance = self.load.admittance(squared[:, None])[..., 0]
        if not constant_power and self.zip_shares is not None:
            admittance *= zip_factor(self.zip_shares[0], self.zip_shares[1], squared).value
        return xp.array([[1], [-1j]], across.dtype) * admittance * across


class MeshedImpedance(Impedance):
    factors: SparseLU
    free: Array

    def rise(self, current: Complex[Array, "nodes chunk"]) -> Complex[Array, "nodes chunk"]:
        return as_complex(self.factors.solve(as_pairs(xp.where(self.free[:, None], current, 0))))


@staged()
def meshed_impedance(grid: Grid) -> MeshedImpedance:
    if isinstance(grid, MultiphaseGrid):
        ports, load = grid.data.port_nodes, grid.data.load
        factors = factor_admittance(grid, xp.zeros(ports.shape[1], complex))
        drive, free = grid.data.source_currents(), ~grid.dead
    else:
        assert isinstance(grid, BalancedGrid) and isinstance(grid.topology, MeshedTopology)
        size, load = len(grid.topology.start), None
        fixed, given = fixed_unknowns(grid.data, size)
        admittance = Admittance(grid.data, grid.topology)
        factors = pin(admittance.plan, as_blocks(admittance.matrix()), fixed[..., None])
        ports, free = xp.arange(size)[None], ~fixed[:, 0]
        drive = xp.where(free, 0, given[:, 1] * xp.exp(1j * given[:, 0]))
    no_load = as_complex(factors.solve(as_pairs(drive[:, None])))[:, 0]
    shares = grid.data.zip_shares if isinstance(grid, BalancedGrid) else None
    return MeshedImpedance(no_load, ports, load, factors, free, zip_shares=shares)
