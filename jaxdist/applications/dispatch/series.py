"""Set-points for inverters at every step of a profile."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxdist.applications.dispatch.result import DispatchResult, tightest_limits
from jaxdist.applications.dispatch.set_points import Ratings
from jaxdist.applications.dispatch.task import DispatchTask, curtailment, solve_in_turn
from jaxdist.applications.resources import RATING_OVER_PEAK, Resources, per_unit
from jaxdist.applications.sites import exporting_devices
from jaxdist.errors import JaxdistError, listing
from jaxdist.io.tables.profiles import Profiles
from jaxdist.models.model import Model
from jaxdist.network.labels import as_list
from jaxdist.network.network import Network
from jaxdist.network.places import default_rated, find_nodes, port_ends
from jaxdist.powerflow.voltage_limits import judged_voltages, limited_nodes
from jaxdist.training.progress import reporting

if TYPE_CHECKING:
    import pandas

_BATCH = 256  # fewer steps than this are done sooner one by one than a batch is compiled


@dataclass(frozen=True, repr=False)
class DispatchSeries:
    """The result of `dispatch_profiles`. Generation is positive.

    Attributes:
        times: The label of each step, as in the profile.
        sites: The names of the inverters.
        kw: What each site exports after curtailing, `(steps, sites)`.
        kvar: The reactive power that each adds, `(steps, sites)`.
        curtailed_kw: What each gives up, `(steps, sites)`.
        converged: Whether each step's set-points are an optimum within the limits, `(steps,)`.
            An infeasible step breaks the limits least.
        conflicts: For the time of each step that is not, the limits that conflict, or its reason.
        vm_range: The lowest and the highest exact voltage `(steps, 2)`, per unit.
        injections: p and q at every port with the set-points, each `(steps, ports)` and per unit.
        reasons: Why each step's search ended, as `DispatchResult.reason` names it.
        binding: The voltage limit or rating that matters most at each step; empty for none.
        loading: The highest share of any rating from the file, `(steps,)`. With `ratings="all"`,
            OpenDSS's default ratings count too.
        taps, capacitors: The setting of each regulator and capacitor `(steps,)`, by name.
    """

    times: tuple[str, ...]
    sites: tuple[str, ...]
    kw: Float[np.ndarray, "steps sites"]
    kvar: Float[np.ndarray, "steps sites"]
    curtailed_kw: Float[np.ndarray, "steps sites"]
    converged: Bool[np.ndarray, " steps"]
    conflicts: dict[str, list[str]]
    vm_range: Float[np.ndarray, "steps 2"]
    injections: tuple[Float[np.ndarray, "steps ports"], Float[np.ndarray, "steps ports"]]
    reasons: tuple[str, ...] = ()
    binding: tuple[str, ...] = ()
    loading: Float[np.ndarray, " steps"] | None = None
    taps: dict[str, Float[np.ndarray, " steps"]] = field(default_factory=dict)
    capacitors: dict[str, Float[np.ndarray, " steps"]] = field(default_factory=dict)

    def to_pandas(self) -> "pandas.DataFrame":
        """Tabulate the set-points.

        Returns:
            A row per time, with the kW, kvar and curtailed kW of each site, and `converged`.
        """
        import pandas

        units = {"kW": self.kw, "kvar": self.kvar, "curtailed kW": self.curtailed_kw}
        columns = {
            f"{site} {unit}": values[:, index]
            for index, site in enumerate(self.sites)
            for unit, values in units.items()
        }
        return pandas.DataFrame(
            columns | {"converged": self.converged}, pandas.Index(self.times, name="time")
        )

    def __repr__(self) -> str:
        counts = {"infeasible": 0} | Counter(x for x in self.reasons if x != "optimal")
        failures = ", ".join(f"{count:,} {reason}" for reason, count in counts.items())
        return f"DispatchSeries({len(self.times):,} steps, {failures})"


def dispatch_profiles(
    net_or_model: Network | Model,
    profiles: Profiles,
    *,
    sites: Iterable[object] | None = None,
    rating_kva: ArrayLike | None = None,
    reactive_weight: float = 0.2,
    vmin: float = 0.95,
    vmax: float = 1.05,
    ratings: Ratings = True,
    controls: bool = False,
    progress: bool | Callable[[int], None] = False,
) -> DispatchSeries:
    """Find the least curtailment and reactive power that hold the limits at each step.

    A site can curtail what it exports, and give reactive power up to 44% of its rating. The cost
    is that of `sunny_task`.

    Args:
        net_or_model: The network, or a model of it to decide with.
        profiles: The loads and the generation over time.
        sites: The buses, devices or ports with inverters. By default all that export at any step.
        rating_kva: The rating of each in kVA, as one number or `(sites,)`. By default it is 1.1
            times the site's highest export.
        reactive_weight: The weight of reactive power in the cost.
        vmin: The lowest allowed voltage magnitude, per unit.
        vmax: The highest allowed voltage magnitude, per unit.
        ratings: Whether the ratings of lines and transformers are limits, as for `dispatch`.
        controls: Whether `net.controls` answer the set-points. Each step then starts from where the
            one before left them.
        progress: True shows a progress bar. A function is called with the number of steps done.

    Returns:
        The set-points, with the exact voltages that they lead to.
    """
    net = net_or_model.net if isinstance(net_or_model, Model) else net_or_model
    profiles.check_network(net)
    (p, q), kilo = (profiles if controls else profiles.frozen).injections(), 1e3 * net.base_mva
    if sites is not None:
        places = {str(site): ports_at(net, site) for site in as_list(sites)}
    elif not (places := exporting_devices(net, p.max(axis=0))):
        raise JaxdistError(
            "Nothing exports at any step. Name the inverters' sites and their rating in kVA, or "
            "add generation to the profile."
        )
    inverters = Resources.at(net, places.values())
    ports, share = inverters.ports, inverters.share
    # The phases give up equal parts, so the weakest one decides how much there is to curtail.
    available = np.maximum(
        np.where(share > 0, p[:, ports] / np.maximum(share, 1e-9), np.inf).min(axis=2), 0
    )
    rating = RATING_OVER_PEAK * available.max(axis=0)
    if rating_kva is not None:
        rating = per_unit("rating_kva", rating_kva, list(places), net)
    if not rating.all():
        idle = listing(name for name, size in zip(places, rating, strict=True) if not size)
        raise JaxdistError(f"Site {idle} never exports, so give its inverter's rating in kVA.")
    task = curtailment(list(places.values()), available, rating, reactive_weight)(
        p, q, vmin=vmin, vmax=vmax, ratings=ratings, controls=controls, source_vm=profiles.source_vm
    )
    steps, limited = len(profiles), limited_nodes(net)
    counted = ~np.asarray(default_rated(net)) | (ratings == "all")
    parts, conflicts, reasons, binding = [], {}, list[str](), list[str]()
    with reporting(progress, "dispatching", steps) as report:
        for found in _in_parts(task, net_or_model):
            vm = np.asarray(judged_voltages(net, found.exact))[:, limited]
            extremes = np.c_[vm.min(axis=1), vm.max(axis=1)]
            loading = (np.asarray(found.exact.loading) * counted).max(axis=1)
            settings = (
                np.zeros((len(vm), 0)) if found.exact.settings is None else found.exact.settings
            )
            parts.append(
                jax.device_get((found.p, found.q, found.converged, extremes, loading, settings))
            )
            for row, limit in enumerate(tightest_limits(found)[: steps - len(reasons)]):
                if (reason := found.reason(row)) != "optimal":
                    causes = found.binding(row) if reason == "infeasible" else [reason]
                    conflicts[profiles.times[len(reasons)]] = causes
                reasons.append(reason)
                binding.append(limit)
            report(len(reasons))
    joined = (np.concatenate(x)[:steps] for x in zip(*parts, strict=True))
    dp, dq, converged, extremes, loading, settings = joined
    columns = iter(settings.T)
    taps, capacitors = (
        {name: next(columns) for name in names} for names in found.exact.setting_names
    )
    to_ports = inverters.to_ports(net)
    new_p, new_q = p + dp @ to_ports, q + dq @ to_ports
    powers = kilo * (available + dp), kilo * dq, kilo * np.maximum(-dp, 0)
    return DispatchSeries(
        *(profiles.times, tuple(places), *powers, converged, conflicts, extremes, (new_p, new_q)),
        reasons=tuple(reasons),
        binding=tuple(binding),
        loading=loading,
        taps=taps,
        capacitors=capacitors,
    )


def _in_parts(task: DispatchTask, net_or_model: Network | Model) -> Iterator[DispatchResult]:
    """Batches of results, in order. The last step fills the last batch."""
    if len(task) < _BATCH or task.controls:
        for found in solve_in_turn(task, net_or_model):
            yield jax.tree.map(lambda values: np.asarray(values)[None], found)
        return
    for start in range(0, len(task), _BATCH):
        yield task[np.minimum(start + np.arange(_BATCH), len(task) - 1)].solve(net_or_model)


def ports_at(net: Network, site: object) -> list[str]:
    """One port, or else the ports of a device, or else those at a bus; its generators first."""
    if net.ports.get(site) is not None:
        return [str(site)]
    if str(site) in (devices := net.devices):
        return list(devices[str(site)].ports)
    at_bus = [
        net.ports[i] for i in np.flatnonzero(np.isin(port_ends(net)[0], find_nodes(net, [site])[0]))
    ]
    if not at_bus:
        raise JaxdistError(f"Site {site} has no port. Give it one with net.add_port first.")
    return [port for port in at_bus if not port.startswith("load.")] or at_bus
