"""Loads and generators with no voltage: what they would inject once a switch supplies them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from jaxdist.io.opendss.catalog import Entry
from jaxdist.io.opendss.ports import GENERATION, DssDevice
from jaxdist.linalg.tree import reached

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit
    from dss.IDSS import IDSS

_DEAD_VOLTAGE = 1e-2  # times the rated one


def cut_off_generation(circuit: "ICircuit", enabled: list[Entry]) -> list[Entry]:
    """The generators, PV systems and storage at buses with no closed path to a source."""
    generation = [entry for entry in enabled if entry.kind in GENERATION]
    if not generation:
        return []
    numbers: dict[str, int] = {}
    first_bus, links = {}, []
    for entry in enabled:
        element = entry.select(circuit)
        own = [name.partition(".")[0].lower() for name in element.BusNames]
        buses = [numbers.setdefault(name, len(numbers)) for name in own]
        first_bus[entry] = buses[:1]
        phases = range(1, element.NumPhases + 1)
        closed = [
            bus
            for terminal, bus in enumerate(buses, 1)
            if not all(element.IsOpen(terminal, phase) for phase in phases)
        ]
        links += [(closed[0], bus) for bus in closed]
    sources = [first_bus[entry][0] for entry in enabled if entry.kind == "vsource"]
    start, end = np.array(links, int).reshape(-1, 2).T
    supplied = reached(len(numbers), start, end, np.array(sources))
    return [entry for entry in generation if not supplied[first_bus[entry][0]]]


def ground_weakly(engine: "IDSS", cut_off: list[Entry]) -> None:
    """A cut-off unit with no path to the ground would make the engine's matrix singular."""
    for entry in cut_off:
        element = entry.select(engine.ActiveCircuit)
        engine.Text.Command = (
            f"new reactor.jaxdist_ground_{entry.position} phases={element.NumConductors} "
            f'bus1="{_all_nodes(element.BusNames[0], element.NumPhases, element.NumConductors)}" '
            "r=1e9 x=0"
        )
        engine.YMatrix.SolutionInitialized = False  # a singular solve leaves wrong voltages behind


def _all_nodes(bus: str, phases: int, conductors: int) -> str:
    """The bus with a node for every conductor: by default the phases, and then the ground."""
    name, *given = bus.split(".")
    default = [str(number * (number <= phases)) for number in range(1, conductors + 1)]
    return ".".join([name, *given, *default[len(given) :]])


@contextmanager
def solvable_at_zero_volts(circuit: "ICircuit", cut_off: list[Entry]) -> Iterator[None]:
    """Generators of models 3 and 7 divide by their voltage, so they are model 1 meanwhile."""
    generators, models = circuit.Generators, {}
    for entry in cut_off:
        if entry.kind == "generator":
            generators.idx = entry.number
            if generators.Model in (3, 7):
                models[entry.number], generators.Model = generators.Model, 1
    yield
    for number, model in models.items():
        generators.idx = number
        generators.Model = model


def with_trial_voltages(
    engine: "IDSS", entries: list[Entry], devices: list[DssDevice]
) -> list[DssDevice]:
    """The devices, with the dead ones' currents taken at about their rated voltage.

    The engine evaluates its own models there, without a solve, and gets its solution back after.
    """
    dead = [index for index, device in enumerate(devices) if _is_dead(device)]
    if not dead:
        return devices
    circuit, matrix = engine.ActiveCircuit, engine.YMatrix
    ground_and_nodes = circuit.NumNodes + 1
    solved = np.array(list(matrix.GetVPointer()[0 : 2 * ground_and_nodes]))
    trial = solved.copy().view(complex)
    for index in dead:
        element, device = entries[index].select(circuit), devices[index]
        number = element.NodeOrder
        # Nodes 1 to 3 are phases. Any others only need to differ from each other.
        shape = np.where(number <= 3, np.exp(-2j * np.pi * (number - 1) / 3), 0.02 * number)
        between_phases = all(1 <= number[end] <= 3 for end in device.pairs[0])
        volts = device.rated_volts / (math.sqrt(3) if between_phases else 1)
        trial[element.NodeRef] = np.where(number == 0, 0, volts * shape)
    matrix.GetVPointer()[0 : 2 * ground_and_nodes] = trial.view(float).tolist()
    matrix.ZeroInjCurr()
    matrix.GetPCInjCurr()
    devices = list(devices)
    for index in dead:
        element = entries[index].select(circuit)
        devices[index] = devices[index]._replace(
            voltages=element.Voltages.view(complex),
            currents=element.Currents.view(complex),
            is_dead=True,
        )
    matrix.GetVPointer()[0 : 2 * ground_and_nodes] = solved.tolist()
    return devices


def _is_dead(device: DssDevice) -> bool:
    across = [device.voltages[start] - device.voltages[end] for start, end in device.pairs]
    return bool(np.abs(across).max() < _DEAD_VOLTAGE * device.rated_volts)
