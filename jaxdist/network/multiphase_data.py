"""What a multiphase grid is made of: its elements' primitive matrices, and its ports."""

import dataclasses
from typing import SupportsIndex

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdist.batching.arrays import as_float32, as_float64, xp
from jaxdist.batching.programs import is_concrete
from jaxdist.linalg.small_matrices import inverse
from jaxdist.linalg.tree import host_array
from jaxdist.network.grid import require_wide_matrix
from jaxdist.network.load_model import LoadModel

# A transformer's entries are huge and nearly cancel, so float32's rounding would act as a shunt.
_CANCELLING = ("y_closed", "y_open", "y_tap", "entry_sign", "source_drive")


class MultiphaseData(eqx.Module):
    """Per unit throughout. Node n, one past the last, is the ground.

    A *pin* is one conductor of one terminal of an element. An *entry* is one number of an
    element's primitive matrix: the current into pin `entry_pin` per volt at `entry_node`.
    """

    node_bus: Int[Array, " nodes"]
    pin_node: Int[Array, " pins"]
    pin_element: Int[Array, " pins"]
    pin_terminal: Int[Array, " pins"]
    pin_branch: Int[Array, " pins"]  # the row of the flows; the number of branches if none
    entry_pin: Int[Array, " entries"]
    entry_node: Int[Array, " entries"]
    y_closed: Complex[Array, " entries"]  # without the series part of a line
    y_open: Complex[Array, " entries"]
    y_tap: Complex[Array, "2 entries"]  # coefficients of (t0/t - 1) and ((t0/t)² - 1)
    entry_series: Int[Array, " entries"]  # into the flattened inverse of r + jx
    entry_sign: Float[Array, " entries"]
    closed: Bool[Array, " elements"]
    tap: Float[Array, " elements"]
    tap_at_import: Float[Array, " elements"]
    regulated: Bool[Array, " elements"]
    r: Float[Array, "lines k k"]  # padded with the identity
    x: Float[Array, "lines k k"]
    source_vm: Float[Array, " sources"]
    source_va: Float[Array, " sources"]
    source_pin: Int[Array, " drives"]
    source_of_drive: Int[Array, " drives"]  # the number of sources for a fixed current
    source_drive: Complex[Array, " drives"]  # Norton current per unit of source voltage
    port_nodes: Int[Array, "2 ports"]
    load: LoadModel
    pin_limit: Float[Array, " pins"] | None = None  # the most current; 0 for no limit
    default_rating: Bool[Array, " elements"] | None = None  # OpenDSS's; the file gives none
    rounding: dict[str, Array] | None = None  # in float32, what it cut off each of `_CANCELLING`

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        # A process without float64, such as a pool's worker, would cut off what `rounding` keeps.
        if self.rounding is None and isinstance(self.y_closed, jax.Array) and is_concrete(self):
            return _on_device, (jax.device_get(self),)
        return super().__reduce_ex__(protocol)

    def keeping_rounding(self) -> "MultiphaseData":
        """Float64 host data, prepared so that `in_float64` can restore it from float32."""
        exact = {name: getattr(self, name) for name in _CANCELLING}
        rounding = {name: values - as_float32(values) for name, values in exact.items()}
        return dataclasses.replace(self, rounding=rounding)

    def in_float64(self) -> "MultiphaseData":
        wide = as_float64(self)
        whole = {name: getattr(wide, name) + rest for name, rest in (wide.rounding or {}).items()}
        return dataclasses.replace(wide, rounding=None, **whole)  # type: ignore[arg-type]

    @property
    def entry_row(self) -> Int[Array, " entries"]:
        return self.pin_node[self.entry_pin]

    def admittances(self) -> Complex[Array, " entries"]:
        """The entries at the present impedances, taps and switch states."""
        require_wide_matrix(self.r)
        element = self.pin_element[self.entry_pin]
        turns = (self.tap_at_import / self.tap)[element]
        series = inverse(self.r + 1j * self.x).ravel()[self.entry_series]
        tapped = self.y_tap[0] * (turns - 1) + self.y_tap[1] * (turns**2 - 1)
        closed = self.y_closed + self.entry_sign * series + tapped
        return xp.where(self.closed[element], closed, self.y_open)

    def along_conductor(self) -> Bool[Array, " entries"]:
        """The entries between the two ends of one conductor of a line."""
        k, series = self.r.shape[-1], self.entry_series
        return (self.entry_sign < 0) & (series % k == series // k % k)

    def connected_pins(self) -> Bool[Array, " pins"]:
        """The pins of closed elements, and of the conductors that a partly open line keeps."""
        kept = self.along_conductor() & (self.y_open != 0)
        return self.closed[self.pin_element].at[self.entry_pin].max(kept)

    def fully_opened(self, elements: list[int]) -> "MultiphaseData":
        """Host data in which those of `elements` that a file leaves partly open carry nothing."""
        element = self.pin_element[self.entry_pin]
        through = (self.entry_sign < 0) & (self.y_open != 0) & np.isin(element, elements)
        y_open = np.where(np.isin(element, element[through]), 0, self.y_open)
        return dataclasses.replace(self, y_open=host_array(y_open))

    def with_tap(self, tap: Float[Array, " elements"]) -> "MultiphaseData":
        return dataclasses.replace(self, tap=tap)

    def source_currents(self) -> Complex[Array, " nodes"]:
        voltage = xp.append(self.source_vm * xp.exp(1j * self.source_va), 1)
        return self._into_nodes(self.source_drive * voltage[self.source_of_drive])

    def currents_per_volt(self, nodes: tuple[int, ...]) -> Complex[Array, "nodes sources"]:
        """What `source_currents` gains if the source's phase behind each node rises by 1 p.u."""
        pin, phase = self.source_pin, self._source_phases(nodes)
        node, element, is_phase = self.pin_node[pin], self.pin_element[pin], phase.any(axis=0)
        own = (self.entry_pin[:, None] == pin) * self.y_closed[:, None]
        y = own.T @ (self.entry_node[:, None] == node) * (element[:, None] == element) * is_phase
        # Each phase's own voltage, from the Norton currents of all of them together.
        square = xp.where(is_phase[:, None], y, xp.eye(len(pin)))
        angle = xp.exp(1j * xp.append(self.source_va, 0))[self.source_of_drive]
        inner = inverse(square) @ (self.source_drive * is_phase) * angle
        return self._into_nodes(y @ (inner[:, None] * phase.T))

    def source_vm_behind(self, nodes: tuple[int, ...]) -> Float[Array, " sources"]:
        """0 at a node that no source's phase is connected to, such as a neutral."""
        vm = xp.append(self.source_vm, 0)[self.source_of_drive]
        return (self._source_phases(nodes) * vm).max(axis=1)

    def _source_phases(self, nodes: tuple[int, ...]) -> Bool[Array, "sources drives"]:
        first = self.pin_terminal[self.source_pin] == 0
        is_phase = first & (self.source_of_drive < len(self.source_vm))
        return is_phase & (self.pin_node[self.source_pin] == xp.array(nodes)[:, None])

    def _into_nodes(self, currents: Complex[Array, "drives *columns"]) -> Array:
        empty = xp.zeros((len(self.node_bus), *currents.shape[1:]), currents.dtype)
        return empty.at[self.pin_node[self.source_pin]].add(currents, mode="drop")


def _on_device(data: MultiphaseData) -> MultiphaseData:
    return jax.device_put(data if xp.result_type(float) == xp.float64 else data.keeping_rounding())
