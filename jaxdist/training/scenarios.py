"""Builders of exactly solved scenarios.

One multiplier per device scales its p and q together, on all its phases. Scenarios that do not
converge are left out with a warning; under `jit` they stay, with NaN voltages that fitting and
evaluation skip.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxdist import limits
from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ALWAYS, as_rows, is_concrete, staged
from jaxdist.batching.random_numbers import Distribution, draw
from jaxdist.errors import JaxdistError, JaxdistWarning
from jaxdist.fitting.data import Scenarios, for_each_scenario
from jaxdist.network.devices import DeviceShares
from jaxdist.network.labels import by_label
from jaxdist.network.network import Network
from jaxdist.powerflow import inputs
from jaxdist.powerflow.program import execute
from jaxdist.powerflow.settings import ByName, Layout, SourceVm, movable, names_of
from jaxdist.powerflow.solve import checked_call

SourceRange = tuple[float, float] | SourceVm | None


class NoSolutionError(JaxdistError):
    """No scenario converged."""


def normal(
    net: Network,
    count: int,
    *,
    key: PRNGKeyArray,
    mean: float = 1.0,
    std: float = 0.35,
    controls: bool = False,
    source_vm: SourceRange = None,
) -> Scenarios:
    """Scale each load and generator by its own normal multiplier.

    The defaults are the training set of Taheri et al.

    Args:
        net: The network.
        count: The number of scenarios.
        key: A JAX random key.
        mean, std: The multipliers' mean and standard deviation.
        controls: Whether `net.controls` act in each scenario. `p` and `q` stay as drawn, and the
            taps and capacitors are recorded.
        source_vm: The lowest and the highest voltage of the source, per unit, to draw from
            uniformly; or values as for `solve`. By default it is the network's own.

    Returns:
        The injections with their exact voltages.
    """
    return _random(net, count, key, jax.random.normal, mean, std, controls, source_vm)


def uniform(
    net: Network,
    count: int,
    *,
    key: PRNGKeyArray,
    low: float = 0.0,
    high: float = 1.5,
    controls: bool = False,
    source_vm: SourceRange = None,
) -> Scenarios:
    """Scale each load and generator by its own uniform multiplier.

    The defaults are the random set of Taheri et al.

    Args:
        net: The network.
        count: The number of scenarios.
        key: A JAX random key.
        low, high: The smallest and the largest multiplier.
        controls: Whether `net.controls` act in each scenario. `p` and `q` stay as drawn, and the
            taps and capacitors are recorded.
        source_vm: The lowest and the highest voltage of the source, per unit, to draw from
            uniformly; or values as for `solve`. By default it is the network's own.

    Returns:
        The injections with their exact voltages.
    """
    return _random(net, count, key, jax.random.uniform, low, high - low, controls, source_vm)


def scaled(
    net: Network,
    factors: Float[ArrayLike, " scenarios *ports"],
    *,
    controls: bool = False,
    source_vm: SourceVm | None = None,
) -> Scenarios:
    """Scale the feeder's own injections by given factors.

    Args:
        net: The network.
        factors: One for each scenario, `(scenarios,)`, or for each port, `(scenarios, ports)`.
        controls: Whether `net.controls` act in each scenario. `p` and `q` stay as drawn, and the
            taps and capacitors are recorded.
        source_vm: The source's voltage in each scenario, as for `solve`.

    Returns:
        The injections with their exact voltages.
    """
    if np.shape(factors)[1:] == net.p.shape:
        factors = by_label(factors, net.ports, "port", "factors")
    factors = to_device(factors, net.p.dtype)
    if factors.shape[1:] not in ((), (1,), net.p.shape):
        raise JaxdistError(
            f"factors has shape {factors.shape}; give (scenarios,) or (scenarios, {len(net.p)})."
        )
    return from_injections(
        net, *_times(factors, net.p, net.q), controls=controls, source_vm=source_vm
    )


@staged(ALWAYS)
def _times(factors: Array, p: Array, q: Array) -> tuple[Array, Array]:
    factors = factors.reshape(-1, 1) if factors.ndim < 2 else factors
    return factors * p, factors * q


def high_load(net: Network, count: int = 30, *, controls: bool = False) -> Scenarios:
    """Scale all loads together, in even steps over [-2, -1] and [1, 2]: the papers' high set.

    Args:
        net: The network.
        count: The number of scenarios.
        controls: Whether `net.controls` act in each scenario. `p` and `q` stay as drawn, and the
            taps and capacitors are recorded.

    Returns:
        The injections with their exact voltages.
    """
    return scaled(
        net,
        np.r_[np.linspace(-2, -1, count // 2), np.linspace(1, 2, count - count // 2)],
        controls=controls,
    )


def from_injections(
    net: Network,
    p: Float[ArrayLike, "*batch ports"],
    q: Float[ArrayLike, "*batch ports"],
    *,
    controls: bool = False,
    taps: ByName | None = None,
    capacitors: ByName | None = None,
    source_vm: SourceVm | None = None,
) -> Scenarios:
    """Solve given injections.

    Args:
        net: The network.
        p, q: Injections `(..., ports)`, per unit and generation positive. The leading axes become
            one.
        controls: Whether `net.controls` act in each scenario. `p` and `q` stay as drawn, and the
            taps and capacitors are recorded.
        taps, capacitors, source_vm: The settings of each scenario, as for `solve`.

    Returns:
        The injections with their exact voltages.
    """
    circuit, batch, request = checked_call(
        net, p, q, taps, capacitors, controls, source_vm=source_vm
    )
    wanted = "vm", "converged", *["settings"] * bool(controls and request.layout.varied.elements)
    found = execute(circuit, batch, request._replace(wanted=wanted))
    given = [for_each_scenario(x, batch.shape) for x in (taps, capacitors, source_vm)]
    if "settings" in found:
        given[:2] = _recorded(net, request.layout, found["settings"])
    p, q, vm, converged = batch.p, batch.q, found["vm"], found["converged"]
    if p.shape != q.shape or p.shape[:-1] != batch.shape or p.ndim != 2:
        p, q, vm, converged, given = _as_rows((p, q, vm), (converged, given), batch.shape, vm.dtype)
    if is_concrete(converged) and not (kept := np.asarray(converged)).all():
        failure = f"{(~kept).sum():,} of {len(kept):,} scenarios did not converge"
        cause = inputs.why_failed(net, p, q) + " Controls that hunt fail too." * bool(controls)
        if not kept.any():
            raise NoSolutionError(f"{failure}. {cause}")
        warnings.warn(f"{failure} and are left out. {cause}", JaxdistWarning, stacklevel=2)
        p, q, vm, given = jax.tree.map(lambda x: to_device(np.asarray(x)[kept]), (p, q, vm, given))
    return Scenarios(
        p,
        q,
        vm,
        labels=net.labels,
        taps=given[0],
        capacitors=given[1],
        source_vm=given[2],
        controls=controls,
    )


def _recorded(net: Network, layout: Layout, settings: Array) -> list[dict[str, Array]]:
    """The taps and the capacitors that may have moved, from a solution's `settings`."""
    which = movable(net).joined(layout.varied)
    columns = iter(_columns(settings, layout.reported.slots(which.elements)))
    return [{name: next(columns) for name in names} for names in names_of(net, which)]


@staged(ALWAYS)
def _columns(table: Array, places: np.ndarray) -> list[Array]:
    return list(xp.moveaxis(table[..., places], -1, 0))


@staged(ALWAYS)
def _as_rows(
    tables: tuple[Array, ...], others: PyTree, shape: tuple[int, ...], dtype: np.dtype
) -> tuple[PyTree, ...]:
    return *(as_rows(x, shape, dtype) for x in tables), *jax.tree.map(xp.ravel, others)


def drawn_source(
    net: Network, count: int, key: PRNGKeyArray, given: SourceRange
) -> SourceVm | None:
    """Drawn apart, so that the injections are the same with and without it."""
    if not isinstance(given, tuple):
        return given
    if len(given) != 2 or (is_concrete(given) and not given[0] <= given[1]):
        raise JaxdistError(f"source_vm is {given!r}; give (lowest, highest), or an array.")
    shares = draw(jax.random.uniform, jax.random.fold_in(key, 2), (count,), net.p.dtype)
    return _between(shares, *given)


@staged(ALWAYS)
def _between(shares: Array, lowest: float, highest: float) -> Array:
    return lowest + shares * (highest - lowest)


def stream(
    builder: Callable[..., Scenarios],
    net: Network,
    count: int,
    *,
    key: PRNGKeyArray,
    batch_size: int | None = None,
    **options: object,
) -> Iterator[Scenarios]:
    """Draw scenarios a batch at a time, for more than fits in memory.

    Args:
        builder: A random builder, such as `uniform`.
        net: The network.
        count: The number of scenarios in all.
        key: A JAX random key.
        batch_size: The scenarios in a batch. By default a batch holds about two million voltages.
        options: Further keywords for the builder.

    Returns:
        An iterator over the batches.
    """
    size = max(1, 2**21 // len(net.nodes)) if batch_size is None else batch_size
    _check_count(min(count, size))
    for index, start in enumerate(range(0, count, size)):
        yield builder(net, min(size, count - start), key=jax.random.fold_in(key, index), **options)


def _check_count(count: int) -> None:
    if not isinstance(count, int | np.integer) or count < 1:
        raise JaxdistError(f"The number of scenarios is {count!r}; give a whole number from 1.")


def _random(
    net: Network,
    count: int,
    key: PRNGKeyArray,
    distribution: Distribution,
    start: float,
    width: float,
    controls: bool,
    source_vm: SourceRange,
) -> Scenarios:
    check_request(net, count, key)
    first, further = device_slots(net)
    draws = [draw(distribution, key, (count, first), net.p.dtype)]
    if further:  # drawn apart, so that further devices leave the draws of the others as they are
        draws.append(draw(distribution, jax.random.fold_in(key, 1), (count, further), net.p.dtype))
    p, q = _injections(net, draws, start, width)
    return from_injections(
        net, p, q, controls=controls, source_vm=drawn_source(net, count, key, source_vm)
    )


@staged(ALWAYS)
def _injections(
    net: Network, draws: list[Array], start: float, width: float
) -> tuple[Array, Array]:
    shares = net.device_shares()
    factors = xp.take(start + width * xp.hstack(draws), shares.slot, axis=1)
    return scaled_devices(shares, factors, len(net.ports))


def device_slots(net: Network) -> tuple[int, int]:
    """How many devices come first at their ports, and how many further ones there are."""
    further = net.further_devices
    return len(net.labels.loads[0]), 0 if further is None else len(further.port)


@staged(ALWAYS)
def scaled_devices(
    shares: DeviceShares, factors: Float[Array, "scenarios entries"], ports: int
) -> tuple[Array, Array]:
    """p and q at the ports, with each device's share times its factor."""
    p, q = (
        values[:, :ports].at[:, shares.port[ports:]].add(values[:, ports:])
        if len(shares.p) > ports
        else values
        for values in (factors * shares.p, factors * shares.q)
    )
    return p, q


def check_request(net: Network, count: int, key: PRNGKeyArray) -> None:
    _check_count(count)
    shape = (count, max(len(net.nodes), len(net.ports)))
    limits.check_dense("The scenarios", shape, "Use jd.scenarios.stream.")
    if not isinstance(key, jax.Array):
        raise JaxdistError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}.")


def draw_kinds(
    net: Network, kinds: Mapping[str, Callable[..., Scenarios]], count: int, key: PRNGKeyArray
) -> dict[str, Scenarios]:
    """Scenarios of each kind. A kind of which none converges is left out, with a warning."""
    drawn = {}
    for name, build in kinds.items():
        try:
            drawn[name] = build(net, count, key=key)
        except NoSolutionError as error:
            warnings.warn(
                f"The {name} scenarios are left out: {error}", JaxdistWarning, stacklevel=3
            )
    return drawn
