"""Checks on what users pass to solvers and models."""

import warnings

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxdist.batching.arrays import to_device
from jaxdist.batching.programs import ALWAYS, as_rows, is_concrete, staged
from jaxdist.errors import FLOAT64_ADVICE, JaxdistError, JaxdistWarning, UnsupportedError, listing
from jaxdist.limits import check_batch
from jaxdist.network.balanced import BalancedGrid
from jaxdist.network.labels import by_label, in_rows_of
from jaxdist.network.network import Network


def injections(net: Network, p: ArrayLike | None, q: ArrayLike | None) -> tuple[Array, Array]:
    """p and q as arrays `(..., ports)` whose batch shapes fit; None is the network's own."""
    if net.p.ndim != 1:
        raise JaxdistError("This is a stack of networks. Map over it with jax.vmap.")
    p, q = per_port(net, "p", p), per_port(net, "q", in_rows_of(p, q, "q"))
    try:
        shape = jnp.broadcast_shapes(p.shape, q.shape)
    except ValueError:
        raise JaxdistError(
            f"p has shape {p.shape} and q has {q.shape}; their leading axes do not fit."
        ) from None
    check_batch(shape[:-1], len(net.nodes) * net.p.dtype.itemsize, lambda: {"p": p, "q": q})
    return p, q


def per_port(net: Network, name: str, values: ArrayLike | None) -> Array:
    if values is None:
        return getattr(net, name)
    values = by_label(values, net.ports, "port", name)
    try:
        values = to_device(values.to_numpy() if hasattr(values, "to_numpy") else values)
    except (TypeError, ValueError) as error:
        raise JaxdistError(f"{name} must be an array of numbers: {error}") from error
    ports = len(net.ports)
    if values.shape[-1:] != (ports,):
        hint = " Transpose it: scenarios come first." if values.shape[:1] == (ports,) else ""
        raise JaxdistError(
            f"{name} has shape {values.shape}, but {net.name} has {ports} ports, so it needs "
            f"(..., {ports}): one value for each of net.ports.{hint}"
        )
    if jnp.iscomplexobj(values):
        raise JaxdistError(f"{name} is complex. Pass the real part as p and the imaginary as q.")
    return values


@staged(ALWAYS)
def as_table(p: Array, q: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """Both as `(scenarios, ports)`."""
    shape = jnp.broadcast_shapes(p.shape, q.shape)[:-1]
    return as_rows(p, shape, dtype), as_rows(q, shape, dtype)


def require_float64(net: Network, what: str) -> None:
    """Refuse a network that was loaded in float32; `what` starts the message."""
    if net.r.dtype != jnp.float64:
        raise JaxdistError(
            f"{what} needs float64: in float32 the admittance matrix of {net.name} would lose "
            f"the digits that decide its voltages. {FLOAT64_ADVICE}"
        )


def warn_of_mistakes(net: Network, p: Array, q: Array, converged: ArrayLike = False) -> None:
    """Warn of NaN, and of loads in kW, if the values can be seen here and not all converged."""
    if not is_concrete(converged) or np.asarray(converged).all():
        return
    if not is_concrete((p, q, net.p)) or p.size == 0 or q.size == 0:
        return
    total = np.asarray(p).sum() + np.asarray(q).sum()
    if not np.isfinite(total) or (total < 0 and unit_advice(net, p, q)):
        warnings.warn(why_failed(net, p, q), JaxdistWarning, stacklevel=3)


def why_failed(net: Network, p: ArrayLike, q: ArrayLike) -> str:
    """The likeliest cause of failed scenarios, and what to do."""
    p_host, q_host = np.broadcast_arrays(np.asarray(p), np.asarray(q))
    broken = ~(np.isfinite(p_host) & np.isfinite(q_host)).reshape(-1, len(net.ports))
    if broken.any():
        ports = listing(net.ports[port] for port in np.flatnonzero(broken.any(axis=0)))
        return f"p or q is NaN or infinite at port {ports}. Fill or drop those scenarios."
    return unit_advice(net, p_host, q_host) or (
        "The load or generation is probably past what the feeder can carry (voltage collapse)."
    )


def unit_advice(net: Network, p: ArrayLike, q: ArrayLike) -> str:
    """Advice if the injections look like kW, not per unit; otherwise empty."""
    own = np.abs(np.asarray(net.p)).sum() + np.abs(np.asarray(net.q)).sum()
    given = np.median((np.abs(np.asarray(p)) + np.abs(np.asarray(q))).sum(axis=-1))
    if not (own > 0 and given > 200 * own):
        return ""
    return (
        f"The injections are {given / own:,.0f} times the feeder's own load. They must be per "
        f"unit: divide kW and kvar by {1000 * net.base_mva:g}."
    )


def require_no_outage(net: Network, refusal: str) -> None:
    """Only the frozen power flow knows the dead buses of a balanced network."""
    if isinstance(net.grid, BalancedGrid) and net.grid.outage is not None:
        raise UnsupportedError(f"{refusal} while a section of {net.name} is de-energized.")
