"""The multiphase solver's iteration in NumPy, so that an import can be checked without compiling.

It starts and steps as `powerflow.multiphase` does, and so picks the same solution among several.
"""

import numpy as np
from jaxtyping import Bool, Complex
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxdist.network.multiphase_data import MultiphaseData

_NOMINAL_SHARE = 0.5
_TOLERANCE = 1e-8
_MAX_ITERATIONS = 300

NodeValues = Complex[np.ndarray, " nodes"]
PortValues = Complex[np.ndarray, " ports"]


class HostSolver:
    """Solves float64 host data at its imported taps. A singular matrix raises RuntimeError."""

    def __init__(
        self,
        data: MultiphaseData,
        nominal_power: PortValues,
        dead: Bool[np.ndarray, " nodes"],
        floating: Bool[np.ndarray, " nodes"],
    ) -> None:
        size, ports = len(dead), len(nominal_power)
        ends = np.asarray(data.port_nodes)
        self._load, self._drive = data.load, _source_currents(data, size)
        self._incidence = sparse.csr_array(
            (np.repeat([1.0, -1.0], ports), (ends.ravel(), np.tile(np.arange(ports), 2))),
            shape=(size + 1, ports),
        )[:size]
        nominal = -nominal_power.conj() / np.asarray(data.load.rated) ** 2
        floats = np.append(floating, False)[ends].any(axis=0)
        nominal = np.where(floats & (nominal == 0), 1e-3, nominal)
        self._y0 = nominal * np.where(floats, 1, _NOMINAL_SHARE)
        self._matrix = _admittance_matrix(data, size)
        port_matrix = (self._incidence * self._y0) @ self._incidence.T
        grounding = sparse.diags_array(dead.astype(float))
        self._factors = splu(sparse.csc_array(self._matrix + port_matrix + grounding))

    def across_ports(self, voltage: NodeValues) -> PortValues:
        return self._incidence.T @ voltage

    def port_currents(self, power: PortValues, across: PortValues) -> PortValues:
        """What each port injects at the voltage across it."""
        squared = np.abs(across[:, None]) ** 2
        active, reactive = np.asarray(self._load.admittance(squared, np))[..., 0]
        return (power.real * active - 1j * power.imag * reactive) * across

    def current_mismatch(self, power: PortValues, voltage: NodeValues) -> NodeValues:
        """The current that would have to be added at each node to make `voltage` a solution."""
        injected = self._incidence @ self.port_currents(power, self.across_ports(voltage))
        return self._matrix @ voltage - injected - self._drive

    def step(self, power: PortValues, across: PortValues) -> NodeValues:
        """The node voltages that the ports' currents at `across` cause."""
        compensation = self.port_currents(power, across) + self._y0 * across
        return self._factors.solve(self._drive + self._incidence @ compensation)

    def solve(self, power: PortValues) -> NodeValues | None:
        """The node voltages, per unit; None if the iteration does not settle."""
        across = self.across_ports(self._factors.solve(self._drive))
        last_change, last_size, length = np.zeros_like(across), 1.0, 1.0
        for _ in range(_MAX_ITERATIONS):
            voltage = self.step(power, across)
            change = across - self.across_ports(voltage)
            size = np.abs(change.view(float)).max(initial=0)
            if not size > _TOLERANCE:
                return voltage if np.isfinite(voltage).all() else None
            if size > 0.7 * last_size and np.vdot(change, last_change).real < 0:
                length = max(0.7 * length, 0.05)
            across, last_change, last_size = across - length * change, change, size
        return None


def _admittance_matrix(data: MultiphaseData, size: int) -> sparse.csr_array:
    series = np.linalg.inv(data.r + 1j * data.x).ravel()[data.entry_series]
    closed = data.closed[data.pin_element[data.entry_pin]]
    entries = np.where(closed, data.y_closed + data.entry_sign * series, data.y_open)
    return sparse.csr_array((entries, (data.entry_row, data.entry_node)), shape=(size, size))


def _source_currents(data: MultiphaseData, size: int) -> NodeValues:
    voltage = np.append(data.source_vm * np.exp(1j * data.source_va), 1)
    total = np.zeros(size + 1, complex)
    currents = data.source_drive * voltage[data.source_of_drive]
    np.add.at(total, data.pin_node[data.source_pin], currents)
    return total[:size]
