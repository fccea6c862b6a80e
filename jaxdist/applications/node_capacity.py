"""How much generation each bus can take on its own, by bisection on the exact power flow."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdist import limits
from jaxdist.applications.sites import place_inverters
from jaxdist.errors import JaxdistError
from jaxdist.network.network import Network
from jaxdist.network.places import node_buses
from jaxdist.operators.voltage_limits import check_band, limited_nodes
from jaxdist.powerflow.solve import solve

if TYPE_CHECKING:
    import pandas

_LIMITS = np.array(["none", "voltage", "line rating", "no solution"])
_GROWTH, _GROWTH_STEPS, _RESOLUTION = 1.5, 45, 1e-7


def node_hosting_capacity(
    net: Network, sites: Iterable[object] | None = None, *, vmax: float = 1.05, ratings: bool = True
) -> "pandas.DataFrame":
    """Find the most that each site can generate on its own, at unity power factor.

    It bisects on the exact power flow at the feeder's own load, with all sites in one batch.

    Args:
        net: The network.
        sites: The names of buses or nodes. A site's phases share its power evenly. By default
            every bus but the source.
        vmax: The highest allowed voltage magnitude, per unit.
        ratings: Whether lines and transformers must also stay within their ratings. One that the
            load alone overloads may not get worse.

    Returns:
        A table with a row per site. `kw` is the generation in kW, and `limit` is what ends it:
        "voltage", "line rating" (of a line or a transformer), "no solution", or "none", for which
        `kw` is infinite.
    """
    import pandas

    check_band(0, vmax)
    limited = limited_nodes(net)
    if sites is None:
        sites = dict.fromkeys(np.array(node_buses(net))[limited].tolist())
    placed = place_inverters(net, sites)
    shape = (len(placed.names), max(len(placed.net.ports), len(net.nodes)))
    limits.check_dense("The search", (8, *shape), "Name fewer sites.")
    direction = placed.spread((placed.site == np.arange(shape[0])[:, None]) * placed.share)
    base_case = solve(placed.net)
    if not base_case.converged:
        raise JaxdistError(f"The power flow of {net.name} has no solution at its own load.")
    allowed = np.maximum(1 if ratings else np.inf, base_case.loading * (1 + 1e-7))

    def broken(power: Float[np.ndarray, " sites"]) -> Int[np.ndarray, " sites"]:
        return np.asarray(
            _broken_limit(placed.net, power[:, None] * direction, limited, vmax, allowed)
        )

    # Grow slowly: past a point, more generation lowers the voltage again.
    low = np.zeros(shape[0])
    high, cause = low.copy(), broken(low)
    trial = 0.01 * (np.abs(np.asarray(net.p)).sum() or 1e-3 / net.base_mva)
    for _ in range(_GROWTH_STEPS):
        if cause.all():
            break
        low, high = np.where(cause, low, high), np.where(cause, high, trial)
        cause, trial = np.where(cause, cause, broken(np.where(cause, 0, high))), trial * _GROWTH
    while ((high - low > _RESOLUTION * np.maximum(high, 1e-3)) & (cause > 0)).any():
        middle = (low + high) / 2
        found = broken(middle)
        low, high = np.where(found, low, middle), np.where(found, middle, high)
        cause = np.where(found, found, cause)
    columns = {"kw": np.where(cause, low, np.inf) * 1e3 * net.base_mva, "limit": _LIMITS[cause]}
    return pandas.DataFrame(columns, index=pandas.Index(placed.names, name="site"))


@jax.jit
def _broken_limit(
    net: Network,
    added: Float[Array, "sites ports"],
    limited: Bool[Array, " nodes"],
    vmax: float,
    allowed_loading: Float[Array, " branches"],
) -> Int[Array, " sites"]:
    """The limit that each row of added generation breaks, as an index into `_LIMITS`."""
    exact = solve(net, net.p + added)
    high = (limited & (exact.vm > vmax)).any(axis=1)
    overloaded = (exact.loading > allowed_loading).any(axis=1)
    return jnp.select([~exact.converged, high, overloaded], [3, 1, 2], 0)
