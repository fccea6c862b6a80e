"""The loads at which a hosting study must hold its limits."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdist import limits
from jaxdist.errors import JaxdistError, JaxdistWarning
from jaxdist.io.tables.profiles import Profiles, source_at
from jaxdist.network.network import Network

_VOLTAGES_TO_CHECK = 5 * 10**8  # sites times steps times nodes


class LoadSteps(NamedTuple):
    times: list[str]
    p: Float[np.ndarray, "steps ports"]
    q: Float[np.ndarray, "steps ports"]
    source_vm: dict[str, Float[np.ndarray, " steps"]] | None = None


def load_steps(net: Network, load: float | Profiles, sites: int) -> LoadSteps:
    if not isinstance(load, Profiles):
        if not isinstance(load, int | float | np.floating) or not 0 <= load < np.inf:
            raise JaxdistError(f"load is {load!r}; give a factor such as 0.3, or profiles.")
        shares = net.device_shares()
        factor, port = np.where(shares.is_load, load, 1), np.asarray(shares.port)
        p, q = (np.bincount(port, factor * np.asarray(x))[None] for x in (shares.p, shares.q))
        return LoadSteps([f"{load:g} times its load"], p, q)
    load.check_network(net)
    ports = len(net.ports)
    total = load.values @ load.to_ports[:, :ports].sum(axis=1)
    rows = np.argsort(-total, kind="stable")  # the least net load first
    most = min(_VOLTAGES_TO_CHECK // sites, limits.DENSE_ENTRIES // 20) // len(net.nodes)
    if len(rows) > (most := max(most, 8)):
        if load.source_vm is not None:  # a high source is as hard as a light load
            level = np.mean(list(load.source_vm.values()), axis=0)
            by_source = np.argsort(-level, kind="stable")
            place = np.argsort(rows) + np.argsort(by_source)
            rows = np.argsort(place, kind="stable")
        rows = np.r_[rows[: most - most // 4], rows[-(most // 4) :]]
        warnings.warn(
            f"Of {len(load):,} steps, only the {most:,} with the least or the most load are "
            "checked. Name fewer sites to check more.",
            JaxdistWarning,
            stacklevel=3,
        )
    return LoadSteps(
        [load.times[row] for row in rows], *load.injections(rows), source_at(load.source_vm, rows)
    )
