"""The curves of IEEE 1547, and inverters that users give them to."""

from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdist.batching.programs import is_concrete
from jaxdist.errors import JaxdistError, listing
from jaxdist.network.adjustable import checked_values
from jaxdist.network.controls import Inverters, Meter, Pick
from jaxdist.network.labels import Labels

Points = ArrayLike | Sequence[ArrayLike]
Part = TypeVar("Part", Inverters, Meter)


class VoltVar(eqx.Module):
    """Reactive power as a function of voltage: straight between the points, and flat beyond them.

    Each argument is `(points,)`, or `(inverters, points)` for a curve of each inverter's own.
    The defaults are those of IEEE 1547-2018 for category B.

    Args:
        v: The voltages of the points, per unit and rising.
        q: The reactive power at each, as a share of the inverter's rating; generation is positive.
    """

    v: Float[Array, "*inverters points"]
    q: Float[Array, "*inverters points"]

    def __init__(
        self, v: Points = (0.92, 0.98, 1.02, 1.08), q: Points = (0.44, 0.0, 0.0, -0.44)
    ) -> None:
        self.v, self.q = jnp.asarray(v, float), jnp.asarray(q, float)


class VoltWatt(eqx.Module):
    """A limit on active power as a function of voltage, shaped like `VoltVar`.

    The defaults are those of IEEE 1547-2018, for an inverter that goes down to 20% of its rating.

    Args:
        v: The voltages of the points, per unit and rising.
        p: The most active power at each, as a share of the inverter's rated active power.
    """

    v: Float[Array, "*inverters points"]
    p: Float[Array, "*inverters points"]

    def __init__(self, v: Points = (1.06, 1.10), p: Points = (1.0, 0.2)) -> None:
        self.v, self.p = jnp.asarray(v, float), jnp.asarray(p, float)


def new_inverters(
    labels: Labels,
    port_pairs: Int[Array, "2 ports"],
    places: list[str],
    rating: Float[Array, " inverters"],
    rated_p: Float[Array, " inverters"],
    volt_var: VoltVar | None,
    volt_watt: VoltWatt | None,
    watt_priority: bool,
) -> Inverters:
    """One inverter at each place, which is a port or all the ports of a device."""
    if not isinstance(volt_var, VoltVar | None) or not isinstance(volt_watt, VoltWatt | None):
        raise JaxdistError("volt_var takes a jd.VoltVar, and volt_watt takes a jd.VoltWatt.")
    (ports, share), count = labels.port_groups(places), len(places)
    var, watt = volt_var or VoltVar(), volt_watt or VoltWatt()
    zero, no = jnp.zeros_like(rating), jnp.zeros(count, bool)
    pairs = jnp.moveaxis(port_pairs[:, ports], 0, -1)
    return Inverters(
        names=tuple(f"inverter at {place}" for place in places),
        ports=jnp.asarray(ports),
        share=jnp.asarray(share, rating.dtype),
        meter=Meter(pairs, jnp.asarray(share > 0, rating.dtype), jnp.full(count, int(Pick.MEAN))),
        rating=rating,
        reactive_limit=jnp.stack([rating, rating], axis=1),
        var_curve=_curve("volt_var", var.v, var.q, count).astype(rating.dtype),
        watt_curve=_curve("volt_watt", watt.v, watt.p, count).astype(rating.dtype),
        watt_base=rated_p,
        follows_var=no | (volt_var is not None),
        follows_watt=no | (volt_watt is not None),
        of_headroom=no,
        watt_priority=no | watt_priority,
        keeps_power_factor=no,
        least_p=zero,
        from_file=no,
        p_at_import=zero,
        available_at_import=zero,
        q_withheld_at_import=zero,
    )


def _curve(name: str, v: Array, values: Array, count: int) -> Float[Array, "inverters 2 points"]:
    points = v.shape[-1] if v.ndim else 0
    if points < 2 or any(x.shape not in ((points,), (count, points)) for x in (v, values)):
        raise JaxdistError(
            f"{name} has the shapes {v.shape} and {values.shape}. Give two or more points, as "
            f"(points,) or ({count}, points)."
        )
    of_v = f"The voltages of {name} must rise, and be per unit, as in 1.02."
    of_powers = f"The powers of {name} are shares of the rating, from -1 to 1."
    v = checked_values(v, lambda x: (x < 3) & (x >= x[..., np.r_[0, : points - 1]]), lambda _: of_v)
    # The margin leaves room for a finite difference at either end.
    values = checked_values(values, lambda x: abs(x) <= 1.01, lambda _: of_powers)
    return jnp.stack([jnp.broadcast_to(x, (count, points)) for x in (v, values)], axis=1)


def joined(old: Inverters | None, new: Inverters) -> Inverters:
    """Both groups as one, in which no port may have two inverters."""
    both = new if old is None else _concatenated(old, new, names=old.names + new.names)
    _require_own_ports(both)
    return both


def _require_own_ports(inverters: Inverters) -> None:
    if not is_concrete((inverters.ports, inverters.share)):
        return
    ports, used = np.asarray(inverters.ports), np.asarray(inverters.share) > 0
    shared = used & (np.bincount(ports[used])[ports] > 1)
    if shared.any():
        raise JaxdistError(
            f"{listing(inverters.names[row] for row in np.flatnonzero(shared.any(axis=1)))} share "
            "a port. Name each port once, or drop the earlier one with net.without_controls."
        )


def _concatenated(old: Part, new: Part, **static: tuple[str, ...]) -> Part:
    def padded(name: str, values: Array, shape: np.ndarray) -> Array:
        """Further phases get no weight, and further points repeat the last."""
        widths = [(0, 0), *((0, extra) for extra in shape - values.shape[1:])]
        return jnp.pad(values, widths, "constant" if name in ("share", "scale") else "edge")

    fields: dict[str, object] = dict(static)
    for name, first in vars(old).items():
        second = getattr(new, name)
        if isinstance(first, Meter):
            fields[name] = _concatenated(first, second)
        elif isinstance(first, jax.Array):
            shape = np.maximum(first.shape[1:], second.shape[1:]).astype(int)
            fields[name] = jnp.concatenate([padded(name, x, shape) for x in (first, second)])
    return type(old)(**fields)  # type: ignore[arg-type]
