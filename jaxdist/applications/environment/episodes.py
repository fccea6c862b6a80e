"""The days that an environment draws from, and the inverters' part in them."""

import operator
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxdist import limits
from jaxdist.applications.resources import RATING_OVER_PEAK, Resources, per_unit
from jaxdist.applications.sites import (
    exporting_devices,
    loaded_buses,
    place_inverters,
    with_new_ports,
)
from jaxdist.applications.synthetic import Day, synthetic_day
from jaxdist.errors import JaxdistError, listing
from jaxdist.io.tables.profiles import Profiles
from jaxdist.network.labels import as_list
from jaxdist.network.network import Network

Days = Profiles | Day | Sequence[Day]

_STEPS_IN_A_DAY = 96
_SYNTHETIC_DAYS = 32
_DEFAULT_SITES = 8


class Timeline(NamedTuple):
    """All episodes, one after another."""

    p: Float[np.ndarray, "rows ports"]
    q: Float[np.ndarray, "rows ports"]
    sun: Float[np.ndarray, " rows"] | None
    source_vm: dict[str, np.ndarray] | None
    first_rows: Int[np.ndarray, " episodes"]
    steps: int


def load_kw(net: Network) -> float:
    return 1e3 * net.base_mva * float(np.maximum(-np.asarray(net.p), 0).sum())


def default_places(net: Network) -> list[str]:
    """The generators, or else some loaded buses, evenly spread in the file's order."""
    if generators := exporting_devices(net, np.asarray(net.p)):
        return list(generators)
    buses = loaded_buses(net)
    count = min(len(buses), _DEFAULT_SITES)
    return [buses[(number + 1) * len(buses) // count - 1] for number in range(count)]


def place(net: Network, places: Iterable[object]) -> tuple[Network, Resources]:
    """A name that is no port and no device is a bus, which gets new ports."""
    names, groups = tuple(map(str, as_list(places))), dict[str, np.ndarray]()
    for name in names:
        try:
            groups[name] = net.labels.port_groups([name])[0][0]
        except JaxdistError:
            continue
    if buses := [name for name in names if name not in groups]:
        net, new = place_inverters(net, buses, "all-phases")
        groups |= {name: new.ports[at, new.share[at] > 0] for at, name in enumerate(buses)}
    placed = Resources.on_ports([groups[name] for name in names], names)
    if len(np.unique(used := placed.ports[placed.share > 0])) < len(used):
        raise JaxdistError(f"Some of the inverters {listing(names)} share a port.")
    return net, placed


def timeline(
    net: Network, days: Days | None, steps: int | None, seed: int, solar: np.ndarray
) -> Timeline:
    """`solar` are the ports whose generation follows the sun of a synthetic day."""
    if steps is not None and not (isinstance(steps, int | np.integer) and steps > 0):
        raise JaxdistError(f"steps must be a positive whole number, not {steps!r}.")
    if isinstance(days, Profiles):
        days.check_network(net)
        steps = steps or min(len(days), _STEPS_IN_A_DAY)
        first_rows = _first_rows(len(days), steps)
        return Timeline(*days.injections(), None, days.source_vm, first_rows, steps)
    if days is None:
        seed = checked_seed(seed)
        size = _SYNTHETIC_DAYS * (steps or _STEPS_IN_A_DAY), 2 * len(net.ports)
        limits.check_dense("The synthetic days", size, "Pass fewer days of your own.")
        seeds = range(_SYNTHETIC_DAYS * seed, _SYNTHETIC_DAYS * (seed + 1))
        days = [_sunny_day(net, steps or _STEPS_IN_A_DAY, each, solar) for each in seeds]
    each = cast(Sequence[Day], [days] if isinstance(days, Day) else days)
    if not (isinstance(each, Sequence) and each and all(isinstance(day, Day) for day in each)):
        raise JaxdistError(
            "profiles takes what jd.read_profiles returns, a jd.Day or a list of them."
        )
    length = len(each[0].sun)
    if any(
        not np.shape(day.p) == np.shape(day.q) == (length, len(net.ports))
        or np.shape(day.sun) != (length,)
        for day in each
    ):
        raise JaxdistError(
            f"Each day needs p and q of shape ({length}, {len(net.ports)}), and sun of ({length},)."
        )
    p, q, sun = (np.concatenate(part, dtype=float) for part in zip(*each, strict=True))
    if not (np.isfinite(p).all() and np.isfinite(q).all() and np.isfinite(sun).all()):
        raise JaxdistError("A day holds NaN or infinity.")
    first_rows = length * np.arange(len(each))[:, None] + _first_rows(length, steps or length)
    return Timeline(p, q, sun, None, first_rows.ravel(), steps or length)


def checked_seed(seed: object) -> int:
    with suppress(TypeError):
        if (number := operator.index(cast(int, seed))) >= 0:
            return number
    raise JaxdistError(f"A seed must be a whole number, 0 or more, and not {seed!r}.")


def _first_rows(length: int, steps: int) -> np.ndarray:
    """The last episode overlaps the one before, so that every row is in one."""
    if steps > length:
        raise JaxdistError(f"An episode of {steps} steps does not fit in a profile of {length}.")
    return np.minimum(np.arange(0, length, steps), length - steps)


def _sunny_day(net: Network, steps: int, seed: int, solar: np.ndarray) -> Day:
    day = synthetic_day(net, steps, seed=seed)
    generates = solar[np.asarray(net.p)[solar] > 0]
    for values, own in ((day.p, net.p), (day.q, net.q)):
        values[:, generates] = np.outer(day.sun, np.asarray(own)[generates])
    return day


class Powers(NamedTuple):
    p: Float[np.ndarray, "rows ports"]
    q: Float[np.ndarray, "rows ports"]
    available: Float[np.ndarray, "rows inverters"]  # their part of p
    rating: Float[np.ndarray, " inverters"]


def powers(
    net: Network,
    placed: Resources,
    days: Timeline,
    pv_kw: ArrayLike | None,
    rating_kva: ArrayLike | None,
) -> Powers:
    """The injections with the inverters at full output."""
    count, kw = len(placed.names), 1e3 * net.base_mva
    p, q = with_new_ports(days.p, net), with_new_ports(days.q, net)
    available, usual = np.maximum(placed.total(p), 0), load_kw(net) / max(count, 1) / kw
    if days.sun is not None:
        peak = np.where(available.any(axis=0), 0, usual)
        peak = peak if pv_kw is None else per_unit("pv_kw", pv_kw, placed.names, net)
        new = np.outer(days.sun, peak)
        p += new @ placed.to_ports(net)
        available += new
    elif pv_kw is not None:
        raise JaxdistError("pv_kw needs the sunshine of a jd.Day. Profiles hold their own PV.")
    peak = available.max(axis=0)
    rating = RATING_OVER_PEAK * np.where(peak > 0, peak, usual)
    if rating_kva is not None:
        rating = per_unit("rating_kva", rating_kva, placed.names, net)
    alone = np.all((np.asarray(net.p)[placed.ports] >= 0) & net.is_multiphase, axis=1)
    q[:, placed.ports[alone]] = 0  # no load shares these ports, so the agent sets all of it
    return Powers(p, q, available, rating)
