"""One dispatch problem over many scenarios, and the usual one: curtailing PV."""

import operator
from collections.abc import Iterable, Iterator
from functools import partial
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxdist.applications.dispatch.result import DispatchResult
from jaxdist.applications.dispatch.set_points import (
    Bounds,
    Cost,
    Ratings,
    as_closure,
    dispatch,
    needs_solution,
    place_names,
)
from jaxdist.applications.resources import REACTIVE_SHARE, Resources, per_unit
from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ALWAYS, staged, take_rows
from jaxdist.errors import JaxdistError
from jaxdist.fitting.data import for_each_scenario
from jaxdist.models.model import Model
from jaxdist.network.labels import Names, as_list, by_label, in_rows_of, label_order, pandas_labels
from jaxdist.network.network import Network
from jaxdist.powerflow.settings import ByName, Settings, SourceVm, names_of
from jaxdist.training.scenarios import check_request, scaled_devices

_PER_SCENARIO = ("p", "q", "p_bounds", "q_bounds", "inverter_p", "settings")
# Enough inverters to share the work, and few enough to dispatch in seconds.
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
        taps, capacitors, source_vm: The settings of each scenario, as for `solve`.
        controls: Whether `net.controls` answer the set-points, as for `dispatch`.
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
    settings: Settings
    controls: bool = eqx.field(static=True)
    _columns: tuple[Names | None, ...] = eqx.field(static=True)  # of p, q, vmin and vmax, if pandas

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
        taps: ByName | None = None,
        capacitors: ByName | None = None,
        source_vm: SourceVm | None = None,
        controls: bool = False,
    ) -> None:
        self.ports = tuple(tuple(map(str, as_list(place))) for place in as_list(ports))
        self._columns, sites = (
            tuple(map(pandas_labels, (p, q, vmin, vmax))),
            place_names(self.ports),
        )
        q, inverter_rating = (
            in_rows_of(p, q, "q"),
            by_label(inverter_rating, sites, "port", "inverter_rating"),
        )
        try:
            (p_low, p_high), (q_low, q_high) = p_bounds, q_bounds
            own = (
                by_label(x, sites, "port", "A bound")
                for x in (p_low, p_high, q_low, q_high, inverter_p)
            )
            given = (to_device(x, float) for x in (p, q, *own))
            found = _for_each_scenario(len(self.ports), *given)
            self.p, self.q, self.p_bounds, self.q_bounds, self.inverter_p = found
        except JaxdistError:
            raise
        except (TypeError, ValueError) as error:
            raise JaxdistError(
                "A task needs p and q as (scenarios, ports), and pairs of bounds that broadcast to "
                f"(scenarios, inverters): {error}"
            ) from error
        self.cost, self.ratings, self.controls = cost, ratings, controls
        self.settings = Settings(
            taps=for_each_scenario(taps, (len(self),)),
            capacitors=for_each_scenario(capacitors, (len(self),)),
            source_vm=for_each_scenario(source_vm, (len(self),)),
        )
        self.vmin, self.vmax = to_device(vmin, float), to_device(vmax, float)
        self.inverter_rating = (
            None if inverter_rating is None else to_device(inverter_rating, float)
        )

    def __len__(self) -> int:
        return len(self.p)

    def __getitem__(self, rows: slice | Int[ArrayLike, " rows"]) -> "DispatchTask":
        leaves, structure = jax.tree.flatten(self._per_scenario())
        taken = jax.tree.unflatten(structure, take_rows(leaves, rows))
        return eqx.tree_at(DispatchTask._per_scenario, self, taken)

    def solve(self, net_or_model: Network | Model) -> DispatchResult:
        """Dispatch in every scenario.

        Args:
            net_or_model: The network, or a model of it.

        Returns:
            The results, with the scenarios on the first axis.
        """
        return jax.vmap(partial(self._dispatch, net_or_model, self.cost))(*self._per_scenario())

    def _per_scenario(self) -> list[PyTree]:
        return [getattr(self, name) for name in _PER_SCENARIO]

    def _dispatch(
        self, net_or_model: Network | Model, cost: Cost, *scenario: PyTree
    ) -> DispatchResult:
        p, q, (p_low, p_high), (q_low, q_high), inverter_p, settings = scenario
        net = getattr(net_or_model, "net", net_or_model)
        p, q, vmin, vmax = self._aligned(cast(Network, net), cast(Array, p), cast(Array, q))
        return dispatch(
            net_or_model,
            p,
            q,
            ports=self.ports,
            p_bounds=(p_low, p_high),
            q_bounds=(q_low, q_high),
            cost=cost,
            vmin=vmin,
            vmax=vmax,
            ratings=self.ratings,
            inverter_rating=self.inverter_rating,
            inverter_p=inverter_p,
            controls=self.controls,
            **settings,
        )

    def _aligned(self, net: Network, p: Array, q: Array) -> list[Array]:
        """p, q, vmin and vmax, in the network's order if they came with labels."""
        found = {"p": p, "q": q, "vmin": self.vmin, "vmax": self.vmax}
        for name, given in zip(found, self._columns, strict=True):
            if given is not None:
                kind, wanted = ("port", net.ports) if name in "pq" else ("node", net.nodes)
                found[name] = found[name][..., label_order(given, wanted, kind, name)]
        return list(found.values())

    def injections(self, net: Network, result: DispatchResult) -> tuple[Array, Array]:
        """Add set-points to the scenarios.

        Args:
            net: The network.
            result: What `solve` gave.

        Returns:
            p and q at every port, each `(scenarios, ports)` and per unit.
        """
        inverters = Resources.at(net, self.ports)
        p, q, *_ = self._aligned(net, self.p, self.q)
        return inverters.added(p, result.p), inverters.added(q, result.q)


@staged(ALWAYS)
def _for_each_scenario(inverters: int, p: Array, q: Array, *of_inverters: Array) -> list[Array]:
    """The fields of `_PER_SCENARIO`, from p, q, the four bounds and `inverter_p`."""
    p, q = xp.broadcast_arrays(p, q)
    scenarios, _ = p.shape
    *bounds, inverter_p = (xp.broadcast_to(x, (scenarios, inverters)) for x in of_inverters)
    return [p, q, xp.stack(bounds[:2], axis=1), xp.stack(bounds[2:], axis=1), inverter_p]


def solve_in_turn(task: DispatchTask, net_or_model: Network | Model) -> Iterator[DispatchResult]:
    """Each scenario's result. That takes longer for each than `task.solve`, but compiles less.

    Controls that act start each scenario where the one before left them.
    """
    cost = task.cost if needs_solution(task.cost) else as_closure(task.cost, len(task.ports))
    net = net_or_model if isinstance(net_or_model, Network) else net_or_model.net
    every = jax.device_get(task._per_scenario())
    controls, state = net.control_settings if task.controls else None, Settings()
    if controls is not None and controls.varied.rows:
        taps, capacitors = names_of(net, controls.varied)
        state["taps"] = {name: net.taps[name] for name in taps}
        state["capacitors"] = {name: float(net.capacitors[name]) for name in capacitors}
    for row in range(len(task)):
        *scenario, settings = jax.tree.map(operator.itemgetter(row), every)
        found = task._dispatch(net_or_model, cost, *scenario, settings | state)
        if state:
            exact = jax.device_get((found.exact.taps, found.exact.capacitors))
            state["taps"] = {name: exact[0][name] for name in taps}
            state["capacitors"] = {name: exact[1][name] for name in capacitors}
        yield found


class _CurtailmentCost(eqx.Module):
    rating: Float[Array, " inverters"]
    reactive_weight: Array

    def __call__(self, dp: Array, dq: Array) -> Array:
        return ((dp**2 + self.reactive_weight * dq**2) / self.rating).sum()


def curtailment(
    ports: list[object],
    available: Float[np.ndarray, "scenarios inverters"],
    rating: Float[np.ndarray, " inverters"],
    reactive_weight: float,
) -> "partial[DispatchTask]":
    """Makes tasks whose inverters may curtail the `available` part of p, and give 44% as q."""
    return partial(
        DispatchTask,
        ports=ports,
        p_bounds=(-available, 0.0),
        q_bounds=(-REACTIVE_SHARE * rating, REACTIVE_SHARE * rating),
        cost=_CurtailmentCost(to_device(rating), to_device(reactive_weight, float)),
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
    controls: bool = False,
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
            frozen regulators, whose taps suit its own load.
        reactive_weight: The weight of reactive power in the cost.
        vmin: The lowest allowed voltage magnitude, per unit.
        vmax: The highest allowed voltage magnitude, per unit.
        ratings: Whether the ratings of lines and transformers are limits, as for `dispatch`.
        controls: Whether `net.controls` answer the set-points, as for `dispatch`.

    Returns:
        The task. Its `p` includes the PV, so the added p of a result is minus the curtailment.
    """
    check_request(net, count, key)
    places = _spread_loads(net) if ports is None else as_list(ports)
    inverters, shares = Resources.at(net, places), net.device_shares()
    if rating_kva is None:
        load = np.hypot(shares.p, shares.q)[np.asarray(shares.is_load)].sum()
        single = net.is_multiphase and (inverters.share.max(axis=1) > 0.4).any()
        rating_kva = (1 if single else 2) * 1e3 * net.base_mva * load / len(places)
    rating = per_unit("rating_kva", rating_kva, place_names(places), net)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    lowest, highest = level or (
        0.7 if any(map(net.is_regulated, net.taps)) and not controls else 0.2,
        1,
    )
    factors = rng.uniform(lowest, highest, (count, 1)) * rng.uniform(
        0.5, 1.5, (count, shares.slots)
    )
    available = rating * rng.uniform(0.5, 1, (count, 1)) * rng.uniform(0.8, 1, (count, len(places)))
    p, q = scaled_devices(shares, to_device(factors[:, shares.slot]), len(net.ports))
    p = inverters.added(p, to_device(available))
    make_task = curtailment(places, available, rating, reactive_weight)
    return make_task(p, q, vmin=vmin, vmax=vmax, ratings=ratings, controls=controls)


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
