"""The settings of a network's controls. Every array has one row for each control.

The fields are part of the saved format. Powers and currents are per unit. Voltages are in the
control's own unit, such as the 120 V of a regulator's relay, which its `Meter` converts to.
"""

import dataclasses
from collections.abc import Iterable
from enum import IntEnum
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdist.errors import UnsupportedError, unknown
from jaxdist.network.adjustable import Varied
from jaxdist.network.labels import Names, as_list, names

# Among the refused controls, this stands for those that an older saved file left out.
UNSAVED = "The control settings"


class Pick(IntEnum):
    """Which of several phases' magnitudes counts."""

    MEAN = 0
    LARGEST = 1
    SMALLEST = 2


class Sensed(IntEnum):
    """What a capacitor's control goes by."""

    VOLTAGE = 0
    CURRENT = 1
    REACTIVE_POWER = 2
    POWER_FACTOR = 3  # from 0 to 1 when lagging, and on to 2 when leading


class Meter(eqx.Module):
    """Voltages between pairs of nodes. The number of nodes stands for the ground."""

    nodes: Int[Array, "controls phases 2"]
    scale: Float[Array, "controls phases"]  # the reading at 1 p.u.; 0 for a phase that is not read
    pick: Int[Array, " controls"]


class Terminal(eqx.Module):
    """The pins of one terminal of an element, with the entries that give each one's current."""

    nodes: Int[Array, "controls phases"]
    entries: Int[Array, "controls phases width"]  # padded with an index past the last entry


class Group(eqx.Module):
    """Controls of one kind. Static fields hold one item for each control."""

    names: tuple[str, ...] = eqx.field(static=True)

    def only(self, keep: list[int]) -> Self | None:
        if not keep:
            return None
        static = {
            field.name: tuple(getattr(self, field.name)[row] for row in keep)
            for field in dataclasses.fields(self)
            if field.metadata.get("static")
        }
        rows = np.array(keep)
        return dataclasses.replace(jax.tree.map(lambda values: values[rows], self), **static)


class Regulators(Group):
    """Tap controls. An axis of length 2 holds the forward setting and then the reverse one."""

    transformers: tuple[int, ...] = eqx.field(static=True)  # rows of the grid's `tap`
    continuous: tuple[bool, ...] = eqx.field(static=True)
    meter: Meter
    local_meter: Meter  # at the winding, for `limit`
    terminal: Terminal  # its phases are the meter's
    target: Float[Array, "controls 2"]
    band: Float[Array, "controls 2"]  # the whole width
    line_drop: Complex[Array, "controls 2"]  # the reading per unit of current into the terminal
    magnitude_drop: Float[Array, "controls 2"]  # the same for a compensator that ignores angles
    limit: Float[Array, " controls"]  # the highest local voltage; 0 for none
    tap_per_volt: Float[Array, " controls"]  # negative if a higher tap lowers the reading
    increment: Float[Array, " controls"]
    tap_range: Float[Array, "controls 2"]  # the lowest and the highest
    most_steps: Float[Array, " controls"]  # in one round
    # As pandapower's do, even if less than half a step from the target. `delay` is then the level.
    always_steps: Bool[Array, " controls"]
    delay: Float[Array, " controls"]  # delays only decide the order
    inverse_time: Bool[Array, " controls"]
    reversible: Bool[Array, " controls"]
    cogeneration: Bool[Array, " controls"]  # in reverse, it keeps regulating the same side
    to_neutral: Bool[Array, " controls"]  # in reverse, it goes to tap 1
    reverse_power: Float[Array, " controls"]  # the flow at which it changes direction
    reverse_delay: Float[Array, " controls"]
    neutral_delay: Float[Array, " controls"]
    in_reverse: Bool[Array, " controls"]  # in the network's own state


class CapacitorControls(Group):
    """Switches of capacitor banks."""

    steps: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # rows of the grid's `closed`
    sensed: Int[Array, " controls"]
    meter: Meter
    override_meter: Meter
    terminal: Terminal
    current_scale: Float[Array, "controls phases"]
    current_pick: Int[Array, " controls"]
    on_at: Float[Array, " controls"]
    off_at: Float[Array, " controls"]
    override: Float[Array, "controls 2"]  # it closes below the first and opens above the second
    least_reactive: Float[Array, "controls 2"]  # to close the first step, and a further one
    on_delay: Float[Array, " controls"]
    off_delay: Float[Array, " controls"]
    dead_time: Float[Array, " controls"]  # added to `on_delay` once it has opened


class Inverters(Group):
    """Inverters that follow curves. A curve's two rows are its voltages and its values."""

    ports: Int[Array, "controls phases"]
    share: Float[Array, "controls phases"]  # of the output; 0 for padding
    meter: Meter
    rating: Float[Array, " controls"]
    reactive_limit: Float[Array, "controls 2"]  # the most that it generates, and absorbs
    var_curve: Float[Array, "controls 2 var_points"]  # as a share of `reactive_limit`
    watt_curve: Float[Array, "controls 2 watt_points"]  # as a share of `watt_base`
    watt_base: Float[Array, " controls"]  # 0 stands for the available power
    follows_var: Bool[Array, " controls"]
    follows_watt: Bool[Array, " controls"]
    of_headroom: Bool[Array, " controls"]  # `var_curve` is a share of what p leaves of the rating
    watt_priority: Bool[Array, " controls"]
    keeps_power_factor: Bool[Array, " controls"]  # without a `var_curve`; otherwise q stays
    least_p: Float[Array, " controls"]  # below this it gives no reactive power
    from_file: Bool[Array, " controls"]  # its ports are its own, and its meter is per unit already
    p_at_import: Float[Array, " controls"]
    available_at_import: Float[Array, " controls"]
    q_withheld_at_import: Float[Array, " controls"]  # of what it asks for at the available power


class Generators(Group):
    """Generators that hold their meter's reading at 1, with the same q on every phase."""

    ports: Int[Array, "controls phases"]
    share: Float[Array, "controls phases"]
    meter: Meter
    reactive_range: Float[Array, "controls 2"]


class Controls(eqx.Module):
    """All the controls of a network. None stands for a kind that it has none of."""

    regulators: Regulators | None = None
    capacitors: CapacitorControls | None = None
    inverters: Inverters | None = None
    generators: Generators | None = None
    # The name of each control that cannot act, with the reason.
    refused: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    protection: tuple[str, ...] = eqx.field(static=True, default=())
    idle: tuple[str, ...] = eqx.field(static=True, default=())  # what they switch is disabled

    @property
    def groups(self) -> dict[str, Group]:
        kinds = ("regulators", "capacitors", "inverters", "generators")
        return {kind: group for kind in kinds if (group := getattr(self, kind)) is not None}

    @property
    def names(self) -> Names:
        acting = [name for group in self.groups.values() for name in group.names]
        return names(dict.fromkeys([*acting, *dict(self.refused), *self.protection, *self.idle]))

    @property
    def varied(self) -> Varied:
        """The taps and capacitors that these controls set."""
        taps = () if self.regulators is None else self.regulators.transformers
        return Varied(taps, () if self.capacitors is None else sum(self.capacitors.steps, ()))

    def matching(self, wanted: Iterable[object]) -> set[str]:
        """The controls with these names, or of these kinds, such as "regcontrol"."""
        kinds = {name: name.replace(" ", ".").partition(".")[0].lower() for name in self.names}
        found: set[str] = set()
        for text in (str(item).lower() for item in as_list(wanted)):
            named = {name for name, kind in kinds.items() if text in (kind, name.lower())}
            if not named:
                raise unknown("control", text, [*dict.fromkeys(kinds.values()), *kinds])
            found |= named
        return found

    def without(self, dropped: set[str]) -> "Controls":
        groups = {
            kind: group.only([row for row, name in enumerate(group.names) if name not in dropped])
            for kind, group in self.groups.items()
        }
        return dataclasses.replace(
            self,
            **groups,  # type: ignore[arg-type]
            refused=tuple(item for item in self.refused if item[0] not in dropped),
            protection=tuple(name for name in self.protection if name not in dropped),
            idle=tuple(name for name in self.idle if name not in dropped),
        )

    def require_supported(self, network: str) -> None:
        if UNSAVED in dict(self.refused):
            raise UnsupportedError(
                f"{network} has no control settings, since it was saved before files kept them. "
                "Load the feeder's original file, or keep its controls frozen for good with "
                "net.without_controls()."
            )
        if self.refused:
            reasons = " ".join(f"{name} {reason}." for name, reason in self.refused[:5])
            more = f" There are {len(self.refused) - 5} more." if len(self.refused) > 5 else ""
            raise UnsupportedError(
                f"The controls of {network} cannot act: {reasons}{more} To let any others act, "
                f"freeze it with net.without_controls({self.refused[0][0]!r})."
            )
