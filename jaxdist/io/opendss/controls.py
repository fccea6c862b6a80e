"""The controls of an OpenDSS circuit. One that cannot act is kept by name, with the reason."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from jaxdist.errors import UnsupportedError
from jaxdist.io.control_rows import Row, stacked
from jaxdist.io.opendss.capacitor_controls import CapControl, read_capcontrol
from jaxdist.io.opendss.catalog import Entry, Properties, properties
from jaxdist.io.opendss.control_wiring import Wiring
from jaxdist.io.opendss.inverter_controls import Inverter, generator_row, read_invcontrol
from jaxdist.io.opendss.regulator_controls import RegControl, read_regcontrol
from jaxdist.network.controls import CapacitorControls, Controls, Generators, Inverters, Regulators

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit

_PROTECTION = ("relay", "recloser", "fuse")
_UNSUPPORTED = ("expcontrol", "storagecontroller", "gendispatcher")
# A SwtControl sets its switch once. If the import has not seen that, it is among the schedules.
KINDS = ("regcontrol", "capcontrol", "invcontrol", "swtcontrol", *_UNSUPPORTED, *_PROTECTION)


class FileControls:
    """Read it from the solved circuit before that is altered; `build` it once that is laid out."""

    def __init__(self, circuit: "ICircuit", entries: list[Entry]) -> None:
        self.refused: dict[str, str] = {}
        self.protection = tuple(entry.name for entry in entries if entry.kind in _PROTECTION)
        self.idle: list[str] = []
        self.regulators: list[RegControl] = []
        self.capacitors: list[CapControl] = []
        self.inverters: list[Inverter] = []
        self.generators: list[Properties] = []
        for entry in entries:
            with self._refusing(entry.name):
                self._read(circuit, entry)

    @contextmanager
    def _refusing(self, name: str) -> Iterator[None]:
        try:
            yield
        except UnsupportedError as reason:
            self.refused[name] = str(reason)

    def _read(self, circuit: "ICircuit", entry: Entry) -> None:
        if entry.kind in _UNSUPPORTED:
            raise UnsupportedError("is a kind of control that is not supported")
        if entry.kind not in ("regcontrol", "capcontrol", "invcontrol", "generator"):
            return
        found = properties(entry.select(circuit), entry.name)
        if entry.kind == "regcontrol":
            self.regulators.append(read_regcontrol(circuit, found))
        elif entry.kind == "capcontrol":
            if (control := read_capcontrol(circuit, found)) is None:
                self.idle.append(entry.name)
            else:
                self.capacitors.append(control)
        elif entry.kind == "invcontrol":
            self.inverters += read_invcontrol(circuit, found)
        elif found.text("model") == "3":
            self.generators.append(found)

    def build(self, wiring: Wiring, power: np.ndarray) -> Controls | None:
        """`power` is the nominal p + jq of each port."""
        targets: list[tuple[RegControl | CapControl | Inverter, str]] = [
            *((each, each.transformer) for each in self.regulators),
            *((each, f"capacitor.{each.bank}") for each in self.capacitors),
            *((each, each.device.name) for each in self.inverters),
        ]
        counts = Counter(target for _, target in targets)
        rows: dict[type, list[Row]] = {RegControl: [], CapControl: [], Inverter: []}
        for each, target in targets:
            with self._refusing(each.control.name):
                if counts[target] > 1:
                    raise UnsupportedError(f"shares {target} with another control")
                row = each.row(wiring, power) if isinstance(each, Inverter) else each.row(wiring)
                rows[type(each)].append(row)

        def kept(kind: type) -> list[Row]:
            return [row for row in rows[kind] if row["names"] not in self.refused]

        controls = Controls(
            stacked(Regulators, kept(RegControl)),
            stacked(CapacitorControls, kept(CapControl)),
            stacked(Inverters, kept(Inverter)),
            stacked(Generators, [generator_row(wiring, device) for device in self.generators]),
            tuple(self.refused.items()),
            self.protection,
            tuple(self.idle),
        )
        return controls if controls.names else None
