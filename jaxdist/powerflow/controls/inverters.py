"""What inverters give at a voltage: Volt/VAr and Volt/Watt, within their rating."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxdist.batching.arrays import xp
from jaxdist.network.controls import Generators, Inverters
from jaxdist.powerflow.controls.sensing import PerControl, Sensors, picked
from jaxdist.powerflow.phasors import magnitude, safe_sqrt
from jaxdist.powerflow.solvers.base import Injection


class Given(NamedTuple):
    """The inverters' own part of the scenario's injections, and the power that they could give."""

    p: PerControl
    q: PerControl
    available: PerControl
    requested_q: PerControl  # at the available power, before any limit


def total(group: Inverters | Generators, values: Injection) -> PerControl:
    """The sum over each device's ports."""
    return xp.where(group.share[..., None] > 0, values[group.ports], 0).sum(axis=1)


def added(group: Inverters | Generators, values: Injection, change: PerControl) -> Injection:
    return values.at[group.ports].add(group.share[..., None] * change[:, None])


def given(inverters: Inverters, p: Injection, q: Injection, generation: Injection | None) -> Given:
    own, at_ports = inverters.from_file[:, None], total(inverters, p)
    generated = xp.maximum(at_ports, 0) if generation is None else total(inverters, generation)
    active = xp.where(own, at_ports, generated)
    # The network's own p is what was left after the curves acted at import.
    at_import = inverters.p_at_import[:, None]
    untouched = own & xp.isclose(active, at_import, rtol=1e-12, atol=0)
    withheld = xp.where(untouched, inverters.available_at_import[:, None] - at_import, 0)
    reactive = xp.where(own, total(inverters, q), 0)
    requested = reactive + xp.where(untouched, inverters.q_withheld_at_import[:, None], 0)
    return Given(active, reactive, active + withheld, requested)


def outputs(
    inverters: Inverters, sensors: Sensors, offered: Given
) -> tuple[PerControl, PerControl]:
    """The p and q that the curves ask for at these voltages."""
    meter, rating = inverters.meter, inverters.rating[:, None]
    sizes = magnitude(sensors.phasors(meter))
    sizes = xp.where(inverters.from_file[:, None, None], sizes, sensors.per_nominal(meter))
    voltage = picked(sizes, meter.scale != 0, meter.pick)

    base = xp.where(
        inverters.watt_base[:, None] > 0, inverters.watt_base[:, None], offered.available
    )
    allowed = xp.maximum(along(inverters.watt_curve, voltage), 0) * base
    allowed = xp.where(inverters.follows_watt[:, None], xp.minimum(allowed, rating), rating)
    p = xp.where(offered.available < allowed, offered.available, allowed)

    # At a fixed power factor, OpenDSS's control lowers p until p and q together fit the rating.
    highest, lowest = inverters.reactive_limit[:, :1], -inverters.reactive_limit[:, 1:]
    tangent = offered.requested_q / xp.where(offered.available == 0, 1, offered.available)
    at_q_limit = _rest_of(rating, xp.where(tangent > 0, highest, lowest))
    fitting = xp.maximum(rating / xp.sqrt(1 + tangent**2), at_q_limit)
    lowers = inverters.keeps_power_factor & ~inverters.follows_var & ~inverters.watt_priority
    p = xp.where(lowers[:, None] & (p > fitting), fitting, p)

    headroom, share = _rest_of(rating, p), xp.clip(along(inverters.var_curve, voltage), -1, 1)
    reference = xp.where(share > 0, highest, -lowest)
    q = share * xp.where(inverters.of_headroom[:, None], headroom, reference)
    q_without_curve = xp.where(
        inverters.keeps_power_factor[:, None], tangent * p, offered.requested_q
    )
    q = xp.clip(xp.where(inverters.follows_var[:, None], q, q_without_curve), lowest, highest)
    q = xp.where(xp.abs(offered.available) < inverters.least_p[:, None], 0, q)

    too_much = (p * p + q * q > rating**2) & ~(inverters.of_headroom & inverters.follows_var)[
        :, None
    ]
    watts_first = inverters.watt_priority[:, None]
    return (
        xp.where(too_much & ~watts_first, _rest_of(rating, q), p),
        xp.where(too_much & watts_first, xp.sign(q) * headroom, q),
    )


def along(curve: Float[Array, "controls 2 points"], voltage: PerControl) -> PerControl:
    """Interpolate, as a sum of ramps, so that it is differentiable in the points too."""
    at, values = curve[:, 0, :, None], curve[:, 1, :, None]
    width, past = xp.diff(at, axis=1), voltage[:, None] - at[:, :-1]
    ramp = xp.where(past >= width, 1, xp.maximum(past, 0) / xp.where(width > 0, width, 1))
    return values[:, 0] + (xp.diff(values, axis=1) * ramp).sum(axis=1)


def _rest_of(rating: Array, used: PerControl) -> PerControl:
    rest = rating**2 - used**2
    return safe_sqrt(xp.where(rest > 1e-14 * rating**2, rest, 0))
