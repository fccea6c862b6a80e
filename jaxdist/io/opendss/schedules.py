"""What an OpenDSS circuit does by the clock or by a dispatch rule, which no snapshot shows."""

from typing import TYPE_CHECKING, NamedTuple

from jaxdist.io.opendss.catalog import Entry, properties
from jaxdist.network.labels import Schedule

if TYPE_CHECKING:
    from dss.ICircuit import ICircuit

_OPEN, _STATIC_CONTROLS = 1, 0


class SwitchOrder(NamedTuple):
    """Whether a SwtControl will open its switch after its delay, and when the mode changes."""

    control: Entry
    opens: bool
    normally_open: bool


def take_switch_orders(circuit: "ICircuit", enabled: list[Entry]) -> list[SwitchOrder]:
    """A change of mode drops the orders. So note them, and carry out those that are due."""
    orders, control = [], circuit.SwtControls
    for entry in enabled:
        if entry.kind == "swtcontrol":
            control.idx = entry.number
            if not control.IsLocked:
                opens, normally_open = control.Action == _OPEN, control.NormalState == _OPEN
                orders.append(SwitchOrder(entry, opens, normally_open))
    solution = circuit.Solution
    is_due = solution.ControlMode == _STATIC_CONTROLS and solution.ModeID in ("Daily", "Yearly")
    if is_due and any(order.opens != _is_open(circuit, order.control) for order in orders):
        solution.SolveSnap()
    return orders


def read_schedules(
    circuit: "ICircuit", enabled: list[Entry], orders: list[SwitchOrder]
) -> tuple[Schedule, ...]:
    """For the solved circuit."""
    found = [
        Schedule(order.control.name, "moves its switch after a delay or when a time series starts")
        for order in orders
        if {order.opens, order.normally_open} != {_is_open(circuit, order.control)}
    ]
    for entry in enabled:
        if entry.kind not in ("storage", "generator", "fault"):
            continue
        own = properties(entry.select(circuit), entry.name)
        if entry.kind == "fault":
            if own.number("ontime") > 0 or own.flag("temporary"):
                found.append(Schedule(entry.name, "starts or clears over time"))
            continue
        if entry.kind == "storage":
            triggered = own.number("chargetrigger") or own.number("dischargetrigger")
            mode = own.text("dispmode")
            dispatched = mode == "follow" or (mode != "external" and triggered)
        else:
            dispatched = own.text("dispmode") != "default" and own.number("dispvalue") > 0
        if dispatched:
            effect = "dispatches itself over time (read_load_shapes gives that)"
            found.append(Schedule(entry.name, effect, (f"{entry.name} p",)))
    return tuple(found)


def _is_open(circuit: "ICircuit", entry: Entry) -> bool:
    control = circuit.SwtControls
    control.idx = entry.number
    switch, terminal = control.SwitchedObj, control.SwitchedTerm
    circuit.SetActiveElement(switch)
    return bool(circuit.ActiveCktElement.IsOpen(terminal, 0))
