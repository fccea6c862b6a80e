"""Compares the imported network with the engine, at the file's load and at a lighter one.

A device can be misread in a way that still fits the one solution that it was read from.

It starts and steps as the multiphase solver does, and so picks the same solution among several.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxdist.errors import listing
from jaxdist.io.opendss.catalog import Entry
from jaxdist.io.opendss.dead_devices import solvable_at_zero_volts
from jaxdist.io.opendss.layout import BASE_VA
from jaxdist.io.opendss.ports import DssDevice, Ports, injected_va, read_device
from jaxdist.io.opendss.snapshot import keeping_switches, solve_with_damped_inverters
from jaxdist.io.tables.profiles import Profiles
from jaxdist.network.conductors import find_conductors
from jaxdist.network.labels import Labels
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.multiphase_data import MultiphaseData

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit
    from dss.IDSS import IDSS

# A second operating point, far enough from the first to show a wrong load model.
_LIGHT_LOAD = 0.5
_ALLOWED_DIFFERENCE = 2e-5  # per unit, beyond the engine's own uncertainty
_ALLOWED_SHARE = 1e-4  # of a device's power over time, besides 1 VA
# The effort of comparing over time: each of these takes about half a second.
_DEVICES_TO_COMPARE, _VOLTAGES_IN_TURN = 2000, 500_000

# As in the multiphase solver, whose iteration this repeats.
_NOMINAL_SHARE = 0.5
# Well below the difference from the engine that is reported, so that it cannot cause one.
_TOLERANCE = 1e-8
_MAX_ITERATIONS = 300

NodeValues = Complex[np.ndarray, " nodes"]
PortValues = Complex[np.ndarray, " ports"]


class EngineSolution(NamedTuple):
    """One of the engine's solutions, with its controls frozen.

    Attributes:
        load_scale: What every load was multiplied by.
        volts: The voltage of each node to ground.
        drift_volts: How far each node moved when the engine solved once more.
        injected_va: What each device injects over all its phases.
    """

    load_scale: float
    volts: Complex[np.ndarray, " nodes"]
    drift_volts: Float[np.ndarray, " nodes"]
    injected_va: Complex[np.ndarray, " devices"]

    def padded(self, nodes: int) -> "EngineSolution":
        """With 0 V at the last nodes, which only disabled lines reach."""
        more = 0, nodes - len(self.volts)
        return self._replace(
            volts=np.pad(self.volts, more), drift_volts=np.pad(self.drift_volts, more)
        )


class Discrepancies(NamedTuple):
    """Sentences for the user: where jaxdist differs, and what could not be compared."""

    differences: list[str]
    not_compared: list[str]


def engine_solutions(circuit: "ICircuit", devices: list[Entry]) -> list[EngineSolution]:
    """Solve at the file's load and at a lighter one, which the circuit is left with."""
    circuit.Solution.Tolerance = 1e-8
    solutions = [_solve(circuit, devices, 1.0)]
    for load in circuit.Loads:  # LoadMult would leave out fixed loads
        kw, kvar = load.kW, load.kvar
        load.kW, load.kvar = _LIGHT_LOAD * kw, _LIGHT_LOAD * kvar
    return [*solutions, _solve(circuit, devices, _LIGHT_LOAD)]


def _solve(circuit: "ICircuit", devices: list[Entry], load_scale: float) -> EngineSolution:
    solve_with_damped_inverters(circuit, devices)
    before = circuit.AllBusVolts.view(complex)
    circuit.Solution.Solve()
    volts = circuit.AllBusVolts.view(complex)
    drawn_kva = [device.select(circuit).Powers.view(complex).sum() for device in devices]
    return EngineSolution(load_scale, volts, np.abs(volts - before), -1e3 * np.array(drawn_kva))


def differences_over_time(
    engine: "IDSS",
    enabled: list[Entry],
    cut_off: list[Entry],
    run: str,
    profiles: Profiles,
    driven: dict[Entry, list[int]],
) -> str | None:
    """Solve some steps under the options `run`, and describe the largest difference in power.

    `driven` has the ports of each device that the profiles set.
    """
    circuit, steps, worst = engine.ActiveCircuit, len(profiles), (0.0, "")
    with keeping_switches(circuit, enabled):
        engine.Text.Command = f"set {run} number=1 controlmode=off tolerance=1e-8"
    total = profiles.values @ profiles.to_ports.sum(axis=1)
    spread = np.linspace(0, steps - 1, np.clip(_DEVICES_TO_COMPARE // len(driven), 1, 24))
    # Storage and a PV system's cut-in depend on the past, so a jump in time leaves them out.
    jumps, reached = steps * circuit.NumNodes > _VOLTAGES_IN_TURN, -1
    for step in np.unique([*spread.astype(int), total.argmin(), total.argmax()]).tolist():
        if jumps:
            circuit.Solution.dblHour = step * circuit.Solution.StepSize / 3600
        circuit.Solution.Number, reached = 1 if jumps else step - reached, step
        with solvable_at_zero_volts(circuit, cut_off):
            circuit.Solution.Solve()
            entries = [e for e in driven if not (jumps and step) or e.kind in ("load", "generator")]
            devices = {entry: read_device(circuit, entry) for entry in entries}
        compared = {e: d for e, d in devices.items() if not d.holds_voltage and e not in cut_off}
        if not (compared and circuit.Solution.Converged):
            continue
        p, q = profiles.injections([step])
        nominal = BASE_VA * np.array([(p + 1j * q)[0, driven[entry]].sum() for entry in compared])
        ours = injected_va(list(compared.values()), nominal)
        theirs = np.array([-(d.voltages * d.currents.conj()).sum() for d in compared.values()])
        excess = np.abs(ours - theirs) - _ALLOWED_SHARE * np.abs(theirs) - 1
        if excess[row := excess.argmax()] > worst[0]:
            finding = (
                f"At {profiles.times[step]}, {list(compared)[row].name} injects {_kilo(ours[row])} "
                f"here and {_kilo(theirs[row])} in OpenDSS. Check results near it in OpenDSS."
            )
            worst = excess[row], finding
    return worst[1] or None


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


class CrossCheck:
    """`data` is the float64 host data of `grid`, and `volts` is each node's base."""

    def __init__(
        self,
        data: MultiphaseData,
        grid: MultiphaseGrid,
        labels: Labels,
        devices: list[DssDevice],
        ports: Ports,
        volts: Float[np.ndarray, " nodes"],
    ) -> None:
        self.data, self.labels, self.devices, self.ports = data, labels, devices, ports
        self.volts, self.dead = volts, np.asarray(grid.dead)
        self.floating, self.loose = np.asarray(grid.floating), find_conductors(data, labels).loose
        self.phases = np.array([len(device.pairs) for device in devices], int)
        self.owner = np.repeat(np.arange(len(devices)), self.phases)

    def compare(self, solutions: list[EngineSolution]) -> Discrepancies:
        """Solve at each of the engine's load levels, and report the first that differs."""
        try:
            solver = HostSolver(self.data, self.ports.power, self.dead, self.floating)
        except RuntimeError:
            return Discrepancies([], ["The admittance matrix is singular; nothing was compared."])
        not_compared = []
        for solution in solutions:
            level = f"{solution.load_scale:.0%} of the file's load"
            expected, power = solution.volts / self.volts, self._power(solution)
            drift = (solution.drift_volts / self.volts).max()
            voltage = solver.solve(power)
            if voltage is None or not drift < 1e-3:
                who = "jaxdist" if voltage is None else "OpenDSS"
                not_compared.append(f"At {level}, {who} did not settle, so nothing was compared.")
                continue
            difference = np.where(self.dead | self.loose, 0, np.abs(voltage - expected))
            node, allowed = int(difference.argmax()), _ALLOWED_DIFFERENCE + 10 * drift
            if difference[node] > allowed:
                finding = (
                    f"At {level}, jaxdist differs from OpenDSS by {difference[node]:.2g} p.u. at "
                    f"node {self.labels.nodes[node]}: {abs(voltage[node]):.5f} against "
                    f"{abs(expected[node]):.5f} in magnitude. "
                )
                cause = self._cause(solver, solution, node, difference[node])
                return Discrepancies([finding + cause], not_compared)
        return Discrepancies([], not_compared)

    def _power(self, solution: EngineSolution) -> PortValues:
        is_load = np.array([d.name.startswith("load.") for d in self.devices], bool)[self.owner]
        power = self.ports.power * np.where(is_load, solution.load_scale, 1)
        # The engine cannot freeze a generator's voltage control, so its output is taken over.
        holds = np.array([d.holds_voltage for d in self.devices], bool)[self.owner]
        return np.where(holds, (solution.injected_va / self.phases)[self.owner] / BASE_VA, power)

    def _cause(
        self, solver: HostSolver, solution: EngineSolution, node: int, difference: float
    ) -> str:
        """Find the element, by putting the engine's voltages into jaxdist's equations."""
        expected, power = solution.volts / self.volts, self._power(solution)
        across = solver.across_ports(expected)
        if abs(solver.step(power, across) - expected)[node] < 0.01 * difference:
            if node in self.data.pin_node:  # so it is no star point that only loads hold
                return (
                    f"The difference is largest at {self._at(node)}, but OpenDSS's voltages fit "
                    "jaxdist's equations there, so the cause is not known."
                )
            return (
                f"Both solve the circuit, which has several solutions around {self._at(node)}. "
                "A star point that only loads hold does that, and OpenDSS's power flow ignores "
                "their Rneut. Ground it with a Reactor, or use load model 2."
            )
        advice = "Give it a standard model or disable it, or check results near it in OpenDSS."
        own_va = np.zeros(len(self.devices), complex)
        np.add.at(own_va, self.owner, BASE_VA * across * solver.port_currents(power, across).conj())
        error_va = np.abs(own_va - solution.injected_va)
        mismatch_va = BASE_VA * np.abs(solver.current_mismatch(power, expected) * expected)
        if error_va.max(initial=0) < 0.1 * mismatch_va.max():
            return f"The cause is in {self._at(int(mismatch_va.argmax()))}. {advice}"
        worst = int(error_va.argmax())
        return (
            f"The cause is {self.devices[worst].name}, which injects {_kilo(own_va[worst])} here "
            f"and {_kilo(solution.injected_va[worst])} in OpenDSS. {advice}"
        )

    def _at(self, node: int) -> str:
        """The elements and devices that touch a node."""
        elements = np.unique(self.data.pin_element[self.data.pin_node == node])
        devices = [device.name for device in self.devices if node in device.nodes]
        return listing([self.labels.elements[index] for index in elements] + devices)


def _kilo(va: complex) -> str:
    return f"{va.real / 1e3:.5g} kW, {va.imag / 1e3:.5g} kvar"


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
