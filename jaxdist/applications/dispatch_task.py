"""One dispatch problem over many scenarios, and the usual one: curtailing PV."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxdist.applications.dispatch import Bounds, Cost, Ratings, dispatch
from jaxdist.applications.dispatch_program import Spread
from jaxdist.applications.dispatch_result import DispatchResult
from jaxdist.applications.flow_limits import per_unit
from jaxdist.errors import JaxdistError
from jaxdist.models.model import Model
from jaxdist.network.labels import as_list
from jaxdist.network.network import Network
from jaxdist.training.scenarios import check_request, scaled_devices

_PER_SCENARIO = ("p", "q", "p_bounds", "q_bounds", "inverter_p")
_DEFAULT_SITES = 8


class DispatchTask(eqx.Module):
    """The arguments of `dispatch` for a batch of scenarios. Index it to take some of them.

    Args:
        p: The active injections `(scenarios, ports)` before any are added, per unit.
        q: The reactive injections, likewise.
        ports: The inverters' ports, as for `dispatch`.
        p_bounds: The least and the most active power to add, per unit. Each broadcasts to
            `(scenarios, inverters)`.
        q_bounds: The same for reactive power.
        cost: The cost of the added p and q, which all scenarios share.
        vmin: The lowest allowed voltage magnitude, per unit.
        vmax: The highest allowed voltage magnitude, per unit.
        ratings: Whether the ratings of lines and transformers are limits, as for `dispatch`.
        inverter_rating: The most apparent power of each inverter, per unit. By default none.
        inverter_p: What each inverter already gives within `p`. It broadcasts like a bound.
    """

    p: Float[Array, "scenarios ports"]
    q: Float[Array, "scenarios ports"]
    ports: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    p_bounds: Float[Array, "scenarios 2 inverters"]
    q_bounds: Float[Array, "scenarios 2 inverters"]
    cost: Cost
    vmin: Array
    vmax: Array
    ratings: Ratings = eqx.field(static=True)
    inverter_rating: Array | None
    inverter_p: Float[Array, "scenarios inverters"]

    def __init__(
        self,
        p: ArrayLike,
        q: ArrayLike,
        *,
        ports: Iterable[object],
        p_bounds: Bounds,
        q_bounds: Bounds,
        cost: Cost,
        vmin: ArrayLike = 0.95,
        vmax: ArrayLike = 1.05,
        ratings: Ratings = True,
        inverter_rating: ArrayLike | None = None,
        inverter_p: ArrayLike = 0.0,
    ) -> None:
        self.ports = tuple(tuple(map(str, as_list(place))) for place in as_list(ports))
        try:
            self.p, self.q = jnp.broadcast_arrays(jnp.asarray(p, float), jnp.asarray(q, float))
            (scenarios, _), inverters = self.p.shape, len(self.ports)

            def each(values: ArrayLike) -> Array:
                return jnp.broadcast_to(jnp.asarray(values, float), (scenarios, inverters))

            self.p_bounds, self.q_bounds = (
                jnp.stack([each(lower), each(upper)], axis=1)
                for lower, upper in (p_bounds, q_bounds)
            )
            self.inverter_p = each(inverter_p)
        except (TypeError, ValueError) as error:
            raise JaxdistError(
                "A task needs p and q as (scenarios, ports), and pairs of bounds that broadcast to "
                f"(scenarios, inverters): {error}"
            ) from error
        self.cost, self.ratings = cost, ratings
        self.vmin, self.vmax = jnp.asarray(vmin, float), jnp.asarray(vmax, float)
        self.inverter_rating = (
            None if inverter_rating is None else jnp.asarray(inverter_rating, float)
        )

    def __len__(self) -> int:
        return len(self.p)

    def __getitem__(self, rows: slice | Int[ArrayLike, " rows"]) -> "DispatchTask":
        taken = [getattr(self, name)[rows] for name in _PER_SCENARIO]
        return eqx.tree_at(
            lambda task: [getattr(task, name) for name in _PER_SCENARIO], self, taken
        )

    def solve(self, net_or_model: Network | Model) -> DispatchResult:
        """Dispatch in every scenario.

        Args:
            net_or_model: The network, or a model of it.

        Returns:
            The results, with the scenarios on the first axis.
        """

        def one(
            p: Array, q: Array, p_bounds: Array, q_bounds: Array, inverter_p: Array
        ) -> DispatchResult:
            return dispatch(
                net_or_model,
                p,
                q,
                ports=self.ports,
                p_bounds=(p_bounds[0], p_bounds[1]),
                q_bounds=(q_bounds[0], q_bounds[1]),
                cost=self.cost,
                vmin=self.vmin,
                vmax=self.vmax,
                ratings=self.ratings,
                inverter_rating=self.inverter_rating,
                inverter_p=inverter_p,
            )

        return jax.vmap(one)(*(getattr(self, name) for name in _PER_SCENARIO))

    def injections(self, net: Network, result: DispatchResult) -> tuple[Array, Array]:
        """Add set-points to the scenarios.

        Args:
            net: The network.
            result: What `solve` gave.

        Returns:
            p and q at every port, each `(scenarios, ports)` and per unit.
        """
        added = jax.vmap(Spread(*map(jnp.asarray, net.labels.port_groups(self.ports))).added)
        return added(self.p, result.p), added(self.q, result.q)


class _CurtailmentCost(eqx.Module):
    rating: Float[Array, " inverters"]
    reactive_weight: Array

    def __call__(self, dp: Array, dq: Array) -> Array:
        return ((dp**2 + self.reactive_weight * dq**2) / self.rating).sum()


def curtailment(
    p: ArrayLike,
    q: ArrayLike,
    ports: list[object],
    available: Float[ArrayLike, "scenarios inverters"],
    rating: Float[ArrayLike, " inverters"],
    reactive_weight: float,
    band: tuple[float, float],
    ratings: Ratings,
) -> DispatchTask:
    """Inverters whose `available` power is part of `p`. They may curtail it, and give 44% as q."""
    available, rating = jnp.asarray(available), jnp.asarray(rating)
    return DispatchTask(
        p,
        q,
        ports=ports,
        p_bounds=(-available, 0.0),
        q_bounds=(-0.44 * rating, 0.44 * rating),
        cost=_CurtailmentCost(rating, jnp.asarray(reactive_weight)),
        vmin=band[0],
        vmax=band[1],
        ratings=ratings,
        inverter_rating=rating,
        inverter_p=available,
    )


def sunny_task(
    net: Network,
    count: int,
    *,
    key: PRNGKeyArray,
    ports: Iterable[object] | None = None,
    rating_kva: ArrayLike | None = None,
    level: tuple[float, float] | None = None,
    reactive_weight: float = 0.2,
    vmin: float = 0.95,
    vmax: float = 1.05,
    ratings: Ratings = True,
) -> DispatchTask:
    """Draw sunny scenarios in which inverters must curtail, or give reactive power.

    The loads share a level, times 0.5 to 1.5 of each one's own. The inverters share a
    sun of 0.5 to 1 times their rating, times 0.8 to 1 of each one's own. The cost is
    Σ (curtailed² + `reactive_weight` q²) / rating, and q stays within 44% of the rating.

    Args:
        net: The network.
        count: The number of scenarios.
        key: A JAX random key.
        ports: The inverters' ports, as for `dispatch`. By default eight loads, spread evenly
            through the file, and three-phase ones if there are that many.
        rating_kva: The rating of each in kVA, as one number or `(inverters,)`. By default they add
            up to twice the feeder's load, or to once that if they are on single phases.
        level: The range of the shared load level. By default 0.2 to 1; from 0.7 on a feeder with
            regulators, whose frozen taps suit its own load.
        reactive_weight: The weight of reactive power in the cost.
        vmin: The lowest allowed voltage magnitude, per unit.
        vmax: The highest allowed voltage magnitude, per unit.
        ratings: Whether the ratings of lines and transformers are limits, as for `dispatch`.

    Returns:
        The task. Its `p` includes the PV, so the added p of a result is minus the curtailment.
    """
    check_request(net, count, key)
    places = _spread_loads(net) if ports is None else as_list(ports)
    spread, shares = Spread(*map(jnp.asarray, net.labels.port_groups(places))), net.device_shares()
    if rating_kva is None:
        load = np.hypot(shares.p, shares.q)[np.asarray(shares.is_load)].sum()
        single = net.is_multiphase and (np.asarray(spread.share).max(axis=1) > 0.4).any()
        rating_kva = (1 if single else 2) * 1e3 * net.base_mva * load / len(places)
    rating = per_unit("rating_kva", rating_kva, len(places), net)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    lowest, highest = level or (0.7 if any(map(net.is_regulated, net.taps)) else 0.2, 1)
    factors = rng.uniform(lowest, highest, (count, 1)) * rng.uniform(
        0.5, 1.5, (count, shares.slots)
    )
    available = rating * rng.uniform(0.5, 1, (count, 1)) * rng.uniform(0.8, 1, (count, len(places)))
    p, q = scaled_devices(shares, jnp.asarray(factors[:, shares.slot]), len(net.ports))
    p = jax.vmap(spread.added)(p, jnp.asarray(available))
    return curtailment(p, q, places, available, rating, reactive_weight, (vmin, vmax), ratings)


def _spread_loads(net: Network) -> list[object]:
    loads = [
        d.ports
        for d in net.devices
        if d.kind == "load" and d.p < 0 and d.ports[0] not in net.sources
    ]
    three_phase = [ports for ports in loads if len(ports) == 3]
    loads = list(dict.fromkeys(three_phase if len(three_phase) >= _DEFAULT_SITES else loads))
    if not loads:
        raise JaxdistError(f"{net.name} has no load to put inverters at; name their ports.")
    chosen = np.linspace(0, len(loads), _DEFAULT_SITES + 1)[1:] - 1
    return [loads[index] for index in np.unique(np.maximum(chosen, 0).astype(int))]
