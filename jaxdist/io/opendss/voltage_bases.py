"""Voltage bases for the buses that the script leaves without a true one.

`CalcVoltageBases` goes by the voltage at no load, so it gives an arbitrary base to a bus behind an
open conductor. Such a bus gets the one that the command would give it with every line closed.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.linalg import spsolve

from jaxdist.io.opendss.elements import Element, Source
from jaxdist.linalg.tree import reached

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit
    from dss.IDSS import IDSS

_FITS = 0.15  # the share by which a voltage may differ from a base that is meant for it
_NO_VOLTS = 1.0
_LEAK = 1e-10  # of a node's own admittance, so that a winding with no ground has a voltage


class Bases(NamedTuple):
    """Volts to ground: the script's `VoltageBases`, and the ratings of sources and windings."""

    listed: Float[np.ndarray, " listed"]
    rated: Float[np.ndarray, " rated"]

    def nearest(self, volts: float, listed_only: bool = False) -> float:
        # A winding of 7.2 kV is meant for the listed 12.47 kV, whose phases have 7.1996.
        is_new = ~np.isclose(self.rated[:, None], self.listed, rtol=0.01).any(axis=1)
        bases = np.r_[self.listed, self.rated[is_new & (not listed_only or not len(self.listed))]]
        return float(bases[np.abs(volts / bases - 1).argmin()])


def read_bases(circuit: "ICircuit") -> Bases:
    listed = [kv for kv in circuit.Settings.VoltageBases if kv > 0]
    return Bases(*(1e3 / math.sqrt(3) * np.array(kv) for kv in (listed, rated_kv(circuit))))


def rated_kv(circuit: "ICircuit") -> list[float]:
    """Line-to-line kV of the sources and of every winding."""
    bases = {source.BasekV * (3**0.5 if source.Phases == 1 else 1) for source in circuit.Vsources}
    for transformer in circuit.Transformers:
        element = circuit.ActiveCktElement
        nodes = element.NodeOrder.reshape(element.NumTerminals, -1)
        for winding in range(transformer.NumWindings):
            transformer.Wdg = winding + 1
            to_ground = element.NumPhases == 1 and 0 in nodes[winding]
            bases.add(transformer.kV * (3**0.5 if to_ground else 1))
    return sorted(bases)


def fill_live_bases(engine: "IDSS") -> None:
    """Live buses added after `CalcVoltageBases` take the nearest of the circuit's bases."""
    circuit = engine.ActiveCircuit
    bases = read_bases(circuit)
    missing = {b.Name: b.VMagAngle[::2].max() for b in circuit.Buses if not b.kVBase > 0}
    for name, volts in missing.items():
        if volts > _NO_VOLTS:
            engine.Text.Command = f'setkvbase bus="{name}" kvln={bases.nearest(volts) / 1e3}'


def with_dead_bases(
    base_volts: Float[np.ndarray, " nodes"],
    node_bus: Int[np.ndarray, " nodes"],
    bases: Bases,
    elements: list[Element],
    sources: dict[str, Source],
) -> Float[np.ndarray, " nodes"]:
    """`base_volts`, which is 0 where the engine has none, with those of dead buses put right."""
    size = len(base_volts)
    feeding = np.concatenate([e.nodes[0] for e in elements if e.name in sources])
    feeding = feeding[feeding >= 0]

    def supplied(matrix: sparse.csr_array) -> Bool[np.ndarray, " nodes"]:
        rows, columns = matrix.nonzero()
        return reached(size, rows, columns, feeding)

    live = supplied(_matrix([e for e in elements if e.closed], size))
    doubtful = ~np.isin(node_bus, node_bus[live]) | (base_volts == 0)
    if not doubtful.any():
        return base_volts
    # As in the engine's own calculation, shunt capacitors and reactors are left out.
    series = [e for e in elements if (e.nodes[1:] >= 0).any() or e.name in sources]
    matrix = _matrix(series, size)
    amps = np.zeros(size + 1, complex)
    for element in series:
        if source := sources.get(element.name):
            inner = source.vm * np.exp(1j * source.va) * source.phase_volts
            np.add.at(amps, element.nodes.ravel(), element.y_closed[:, : len(inner)] @ inner)
    leak = np.where(supplied(matrix), _LEAK * np.abs(matrix.diagonal()), 1)
    volts = np.abs(spsolve(sparse.csc_array(matrix + sparse.diags_array(leak)), amps[:size]))
    result = base_volts.copy()
    for bus in np.unique(node_bus[doubtful]):
        nodes = node_bus == bus
        own, found = base_volts[nodes].max(), volts[nodes].max()
        if not found > _NO_VOLTS:  # no line can supply it
            result[nodes] = own or bases.nearest(0)
        elif own and not np.isclose(own, bases.listed).any() and abs(found / own - 1) < _FITS:
            result[nodes] = own  # from `SetkVBase`
        else:
            result[nodes] = bases.nearest(found, listed_only=own > 0)
    return result


def _matrix(elements: list[Element], size: int) -> sparse.csr_array:
    pins = [element.nodes.ravel() for element in elements]
    rows = np.concatenate([np.repeat(nodes, len(nodes)) for nodes in pins])
    columns = np.concatenate([np.tile(nodes, len(nodes)) for nodes in pins])
    values = np.concatenate([element.y_closed.ravel() for element in elements])
    kept = (rows >= 0) & (columns >= 0)
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=(size, size))
