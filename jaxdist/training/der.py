"""Scenarios like real operation: a shared load level, sunshine, and inverters."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ALWAYS, is_concrete, staged
from jaxdist.batching.random_numbers import draw
from jaxdist.errors import JaxdistError
from jaxdist.fitting.data import Scenarios
from jaxdist.network.labels import as_list, by_label
from jaxdist.network.network import Network
from jaxdist.network.places import find_nodes, held_ports, port_ends
from jaxdist.training.scenarios import (
    SourceRange,
    check_request,
    device_slots,
    drawn_source,
    from_injections,
    scaled_devices,
)

Interval = tuple[float, float]


class _Ranges(NamedTuple):
    level: Interval
    load_spread: Interval
    sun: Interval
    sun_spread: Interval
    reactive: Interval
    reactive_spread: Interval


def der(
    net: Network,
    count: int,
    *,
    key: PRNGKeyArray,
    sites: Iterable[object] | None = None,
    rating_kva: ArrayLike | None = None,
    level: Interval = (0.2, 1.2),
    load_spread: Interval = (0.5, 1.5),
    sun: Interval = (0.0, 1.0),
    sun_spread: Interval = (0.8, 1.0),
    reactive: Interval = (-0.3, 0.3),
    reactive_spread: Interval = (-0.15, 0.15),
    controls: bool = False,
    source_vm: SourceRange = None,
) -> Scenarios:
    """Draw scenarios with a shared load level, PV, and inverters whose q moves apart from p.

    Each range is `(lowest, highest)`, and is drawn from uniformly. The feeder's own generators
    follow the sun, unless they hold a voltage; those follow the load level.

    Args:
        net: The network.
        count: The number of scenarios.
        key: A JAX random key.
        sites: The buses, devices or ports that have PV. By default every second load, whatever the
            key. On a multiphase network a site needs a port already; see `net.add_port`.
        rating_kva: The rating of each site's inverter in kVA, as one number or `(sites,)`. A site's
            ports share it evenly. By default it is twice the site's apparent load, or twice the
            mean load where the site has none.
        level: The multiplier that all loads share.
        load_spread: Each load's own multiplier, on top of that.
        sun: The active power of all inverters, as a share of their rating.
        sun_spread: Each inverter's own multiplier of that.
        reactive: The reactive power of all inverters, as a share of their rating; generation is
            positive.
        reactive_spread: What each inverter adds to that share.
        controls: Whether `net.controls` act in each scenario. `p` and `q` stay as drawn, and the
            taps and capacitors are recorded.
        source_vm: The lowest and the highest voltage of the source, per unit, to draw from
            uniformly; or values as for `solve`. By default it is the network's own.

    Returns:
        The injections with their exact voltages.
    """
    check_request(net, count, key)
    ranges = _Ranges(level, load_spread, sun, sun_spread, reactive, reactive_spread)
    for name, ends in ranges._asdict().items():
        if np.shape(ends) != (2,) or (
            is_concrete(ends) and not -np.inf < ends[0] <= ends[1] < np.inf
        ):
            raise JaxdistError(f"{name} is {ends!r}; give (lowest, highest).")
    if sites is not None:
        sites = as_list(sites)
        rating_kva = by_label(rating_kva, sites, "site", "rating_kva")
    site_of_port = _every_second_load(net) if sites is None else _named_sites(net, sites)
    if rating_kva is not None:
        rating_kva = _checked_ratings(net, site_of_port, rating_kva)
    # One draw for all: a shared column, then one for each device or site.
    columns = 1 + len(net.ports) + device_slots(net)[1]
    draws = draw(jax.random.uniform, key, (3, count, columns), net.p.dtype)
    p, q = _injections(net, draws, site_of_port, rating_kva, ranges)
    return from_injections(
        net, p, q, controls=controls, source_vm=drawn_source(net, count, key, source_vm)
    )


def _port_loads(net: Network) -> Float[Array, " ports"]:
    """The apparent power of the loads at each port."""
    shares = net.device_shares()
    size = xp.where(shares.is_load & (shares.p < 0), xp.hypot(shares.p, shares.q), 0)
    return xp.zeros_like(net.p).at[shares.port].add(size)


@staged(ALWAYS)
def _every_second_load(net: Network) -> Int[Array, " ports"]:
    """Each port's site, or -1. It is JAX code, so that a traced network can have scenarios."""
    loads, load_of_port = net.labels.loads
    consumes = xp.zeros(len(loads), net.p.dtype).at[load_of_port].add(_port_loads(net)) > 0
    before = xp.cumsum(consumes) - 1
    return xp.where(consumes & (before % 2 == 0), before // 2, -1)[load_of_port]


def _named_sites(net: Network, sites: Iterable[object]) -> Int[Array, " ports"]:
    (loads, load_of_port), first_node = net.labels.loads, port_ends(net)[0]
    site_of_port, devices = np.full(len(net.ports), -1), net.devices if is_concrete(net) else None
    for site, name in enumerate(as_list(sites)):
        if (load := loads.get(name)) is not None:
            ports = np.flatnonzero(load_of_port == load)
        elif (port := net.ports.get(name)) is not None:
            ports = np.array([port])
        elif devices and str(name) in devices:
            ports = np.array([net.ports.find("port", port) for port in devices[str(name)].ports])
        else:
            ports = np.flatnonzero(np.isin(first_node, find_nodes(net, [name])[0]))
        if not len(ports):
            raise JaxdistError(f"Site {name} has no port. Give it one with net.add_port first.")
        if (site_of_port[ports] >= 0).any():
            raise JaxdistError(f"Site {name} shares a port with an earlier one; name each once.")
        site_of_port[ports] = site
    return to_device(site_of_port)


def _checked_ratings(net: Network, site_of_port: Array, rating_kva: ArrayLike) -> Array:
    given = to_device(rating_kva, net.p.dtype)
    if is_concrete((given, site_of_port)):
        sites, host = int(np.max(np.asarray(site_of_port), initial=-1)) + 1, np.asarray(given)
        if host.shape not in ((), (sites,)) or not (np.isfinite(host) & (host >= 0)).all():
            raise JaxdistError(
                f"rating_kva must be one number or {sites}, finite and not negative."
            )
    return given


def _port_ratings(net: Network, site_of_port: Array, rating_kva: Array | None) -> Array:
    """The rating of the PV at each port, per unit."""
    at_site, site = site_of_port >= 0, xp.maximum(site_of_port, 0)

    def site_total(values: Array) -> Array:
        return xp.zeros_like(net.p).at[site].add(xp.where(at_site, values, 0))[site]

    if rating_kva is None:
        load = _port_loads(net)
        mean_load = load.sum() / xp.maximum((load > 0).sum(), 1)
        return 2 * at_site * xp.where(site_total(load) > 0, load, mean_load)
    share = at_site / xp.maximum(site_total(xp.ones_like(net.p)), 1)
    return share * (rating_kva[site] if rating_kva.ndim else rating_kva) / (1e3 * net.base_mva)


@staged(ALWAYS)
def _injections(
    net: Network, draws: Array, site_of_port: Array, rating_kva: Array | None, ranges: _Ranges
) -> tuple[Array, Array]:
    shares, rating = net.device_shares(), _port_ratings(net, site_of_port, rating_kva)
    shared, own = draws[..., :1], draws[..., 1:]

    def within(ends: Interval, share: Array) -> Array:
        return ends[0] + (ends[1] - ends[0]) * share

    level, sun = within(ranges.level, shared[0]), within(ranges.sun, shared[1])
    factors = xp.where(
        ~shares.is_load & ~held_ports(net)[shares.port],
        sun * within(ranges.sun_spread, own[0])[:, shares.slot],
        level * within(ranges.load_spread, own[0])[:, shares.slot],
    )
    p, q = scaled_devices(shares, factors, len(net.ports))
    active = sun * within(ranges.sun_spread, own[1])[:, site_of_port]
    reactive = (
        within(ranges.reactive, shared[2]) + within(ranges.reactive_spread, own[2])[:, site_of_port]
    )
    rating = rating.astype(p.dtype)
    return p + active * rating, q + reactive * rating
