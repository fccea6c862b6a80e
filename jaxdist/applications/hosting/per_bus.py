"""How much generation each bus can take on its own, by a search on the exact power flow.

It is the largest P at one site for which every limit g(P) <= 0 holds from zero up. The crossing is
bracketed, and then found by regula falsi, with bisection wherever that stalls. See Press et al.,
"Numerical Recipes", on root finding.
"""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdist.applications.hosting.steps import LoadSteps, load_steps
from jaxdist.applications.limits import DEFAULT_ALLOWANCE, Limits, check_allowance, rating_names
from jaxdist.applications.resources import Resources
from jaxdist.applications.sites import Connection, place_inverters, with_new_ports
from jaxdist.errors import JaxdistError, JaxdistWarning
from jaxdist.io.tables.profiles import Profiles, source_at
from jaxdist.network.network import Network
from jaxdist.network.places import node_buses
from jaxdist.powerflow.solve import solve
from jaxdist.powerflow.voltage_limits import judged_names, judged_voltages
from jaxdist.training.progress import reporting

if TYPE_CHECKING:
    import pandas

# Buses searched in one call, and the most new ports that one network carries for all of them. More
# of either makes fewer calls, each with more idle work.
_BATCH, _MOST_IDLE_PORTS = 256, 2000

Powers = Float[np.ndarray, " cases"]
Excesses = Float[np.ndarray, "cases limits"]  # positive if broken; NaN with no solution

NO_LIMIT, NO_SOLUTION = -1, -2
# The search ends sooner in practice. Past this multiple of the first guess, a bus has no limit.
_MOST_TRIALS, _FURTHEST = 200, 1e8


def node_hosting_capacity(
    net: Network,
    sites: Iterable[object] | None = None,
    *,
    vmax: float = 1.05,
    ratings: bool = True,
    vmin: float = 0.95,
    load: float | Profiles = 1.0,
    controls: bool = False,
    connection: Connection = "all-phases",
    allowance: float = DEFAULT_ALLOWANCE,
    progress: bool | Callable[[int], None] = False,
) -> "pandas.DataFrame":
    """Find the most that each site can generate on its own, at unity power factor.

    A limit that is broken with no generation does not end the study, but must not get worse.
    Sections with no ground are judged line to line.

    Args:
        net: The network.
        sites: The names of buses or nodes. A site's phases share its power evenly. By default
            every bus but the source.
        vmax: The highest allowed voltage magnitude, per unit.
        ratings: Whether lines and transformers must also stay within their ratings.
        vmin: The lowest allowed voltage magnitude, per unit.
        load: A factor on the feeder's own loads, or profiles at every step of which the limits
            must hold.
        controls: Whether `net.controls` act, each time from the network's own state.
        connection: "all-phases" puts the inverter on every phase of its bus, in delta where there
            is no ground. "like-loads" connects it as the loads there are.
        allowance: How much worse a limit that is already broken may get, in per unit of
            voltage. A loading may rise ten times as much.
        progress: True shows a progress bar. A function is called with the number of sites done.

    Returns:
        A table with a row per site. `kw` is the generation in kW, and `connection` its phases.
        `limit` is what ends it: "voltage", "line rating" (of a line or a transformer), "no
        solution", or "none", for which `kw` is infinite. `at` names that node or element, and
        `already_broken` tells whether it was past its limit before. With profiles, `time` is the
        step that binds. `attrs["already_broken"]` lists all that is broken with no generation.
    """
    import pandas

    limits = Limits.of(net, vmin, vmax, bool(ratings))
    check_allowance(allowance)
    if sites is None:
        sites = dict.fromkeys(np.array(node_buses(net))[limits.limited].tolist())
    equipped, placed = place_inverters(net, sites, connection)
    load = load.frozen if isinstance(load, Profiles) and not controls else load
    steps = load_steps(net, load, len(placed.names))
    count, parts = len(placed.names), []
    # Thousands of idle ports would slow every solve by more than compiling for each batch costs.
    apart = len(equipped.ports) - len(net.ports) > _MOST_IDLE_PORTS
    with reporting(progress, "searching", count) as report:
        for start in range(0, count, _BATCH):
            if apart or not start:
                names = placed.names[start : start + _BATCH]
                some = place_inverters(net, names, connection) if apart else (equipped, placed)
                study = _PerBusStudy(*some, steps, limits, controls, allowance)
            rows = np.minimum(start + np.arange(study.batch), count - 1)
            parts.append(study.capacity(rows - start * apart))
            report(min(start + _BATCH, count))
    power, limit, step = (np.concatenate(part)[:count] for part in zip(*parts, strict=True))
    places = np.array([*judged_names(net) * 2, *rating_names(net), "", ""])
    kinds = [limit == NO_LIMIT, limit == NO_SOLUTION, limit < 2 * len(net.nodes)]
    columns = {
        "kw": power * 1e3 * net.base_mva,
        "limit": np.select(kinds, ["none", "no solution", "voltage"], "line rating"),
        "at": places[limit],
        "already_broken": (limit >= 0) & study.broken[step, limit],
        "connection": placed.connections,
    }
    if isinstance(load, Profiles):
        columns["time"] = np.array(steps.times)[step]
    table = pandas.DataFrame(columns, index=pandas.Index(placed.names, name="site"))
    table.attrs["already_broken"] = study.descriptions
    return table


class SiteCapacity(NamedTuple):
    power: Powers  # infinite with NO_LIMIT
    limit: Int[np.ndarray, " cases"]


class _PerBusStudy:
    """Cases of a site, a step and a power, solved in batches."""

    def __init__(
        self,
        net: Network,
        placed: Resources,
        steps: LoadSteps,
        limits: Limits,
        controls: bool,
        allowance: float,
    ) -> None:
        self.net, self.to_ports, self.controls = net, placed.to_ports(net), controls
        self.source_vm = steps.source_vm
        self.count = count = len(steps.times)
        self.batch = min(_BATCH, max(len(placed.names), count))
        self.p, self.q = with_new_ports(steps.p, net), with_new_ports(steps.q, net)
        parts = [
            self._solved(np.zeros(self.batch, int), rows, np.zeros(self.batch))
            for rows in self._batches(count)
        ]
        vm, loading = (np.concatenate(part)[:count] for part in zip(*parts, strict=True))
        for step in np.flatnonzero(np.isnan(vm).any(axis=1))[:1]:
            hunting = ", or its controls hunt," * controls
            raise JaxdistError(
                f"The power flow of {net.name} has no solution{hunting} at {steps.times[step]}."
            )
        self.allowed = limits.tolerating(vm, loading, allowance)
        self.broken = limits.excess(vm, loading).as_voltages() > 0
        self.descriptions = limits.describe_broken(net, vm, loading, rating_names(net))

    def _batches(self, count: int) -> list[Int[np.ndarray, " batch"]]:
        starts = range(0, count, self.batch)
        return [np.minimum(start + np.arange(self.batch), count - 1) for start in starts]

    def _solved(self, site: np.ndarray, step: np.ndarray, power: np.ndarray) -> list[np.ndarray]:
        added = self.to_ports[site].toarray() * power[:, None]
        # Finished cases are NaN. Side by side, they make whole chunks that end at once.
        order = np.argsort(np.isnan(power), kind="stable")
        p, q = (self.p[step] + added)[order], self.q[step[order]]
        source_vm = source_at(self.source_vm, step[order])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "p or q is NaN|The injections are", JaxdistWarning)
            exact = solve(self.net, p, q, controls=self.controls, source_vm=source_vm)
        found = judged_voltages(self.net, exact), exact.loading
        return [np.asarray(values)[np.argsort(order)] for values in found]

    def _excess(self, site: np.ndarray, step: np.ndarray, power: np.ndarray) -> np.ndarray:
        vm, loading = self._solved(site, step, power)
        return self.allowed.at(step).excess(vm, loading).as_voltages()

    def _search(self, site: np.ndarray, step: np.ndarray) -> SiteCapacity:
        first = 0.01 * (np.abs(np.asarray(self.net.p)).sum() or 1e-3 / self.net.base_mva)
        # Controls move in jumps, so they need smaller steps, and allow a coarser end.
        options = (1.2, 1e-5) if self.controls else (3, 1e-7)
        return find_capacity(partial(self._excess, site, step), np.full(len(site), first), *options)

    def capacity(self, site: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The power, the limit and the step. The search moves to any step that breaks a limit."""
        step = np.zeros(len(site), int)
        power, limit = self._search(site, step)
        unchecked = np.unique(site, return_index=True)[1] if self.count > 1 else site[:0]
        while len(unchecked):
            worst = self._worst_steps(site[unchecked], power[unchecked])
            unchecked, trial = unchecked[worst >= 0], step.copy()
            trial[unchecked] = worst[worst >= 0]
            found = self._search(site, trial)
            unchecked = unchecked[found.power[unchecked] < power[unchecked]]
            for values, new in zip((power, limit, step), (*found, trial), strict=True):
                values[unchecked] = new[unchecked]
        return power, limit, step

    def _worst_steps(self, site: np.ndarray, power: np.ndarray) -> Int[np.ndarray, " sites"]:
        """The step at which each site's power breaks a limit most, or -1."""
        worst = np.empty((len(site), self.count))
        for rows in self._batches(worst.size):
            case, step = np.divmod(rows, self.count)
            excess = self._excess(site[case], step, np.where(np.isinf(power), 0, power)[case])
            worst[case, step] = np.nan_to_num(excess.max(axis=1), nan=1)
        return np.where(worst.max(axis=1) > 1e-9, worst.argmax(axis=1), -1)


def injections_at_capacity(
    net: Network, table: "pandas.DataFrame", load: float | Profiles, connection: Connection
) -> tuple[Network, np.ndarray, np.ndarray]:
    """A network with the inverters of some sites of a result, and p and q with each at its most."""
    ranked = table["kw"].replace(np.inf, 0).sort_values()
    some = ranked.iloc[np.unique(np.linspace(0, len(ranked) - 1, 16, dtype=int))]
    # With the inverters of all sites, as in the search, the solver needs no new program.
    names = table.index if 3 * len(table) <= _MOST_IDLE_PORTS else some.index
    equipped, placed = place_inverters(net, list(names), connection)
    steps, shares = (
        load_steps(net, load, 1),
        placed.to_ports(equipped)[names.get_indexer(some.index)],
    )
    added = shares.toarray() * some.to_numpy()[:, None] / (1e3 * net.base_mva)
    p, q = (with_new_ports(x[0], equipped) for x in (steps.p, steps.q))
    return equipped, p + added, q + 0 * added


def find_capacity(
    excess_at: Callable[[Powers], Excesses], first: Powers, growth: float, resolution: float
) -> SiteCapacity:
    """Grow from zero until a limit breaks, and then close in. A finished case is tried at NaN.

    Each trial is at most `growth` times the last, since a limit that is broken for a while may hold
    again further on: past a point, more generation lowers the voltage, or moves a tap.
    """
    low, high = np.zeros_like(first), np.full_like(first, np.inf)
    at_low = excess_at(low).copy()
    at_high, active = np.full_like(at_low, np.nan), np.isfinite(at_low).all(axis=1)
    high[~active], trial, widths = 0, first, [np.full_like(first, np.inf)] * 2
    for _ in range(_MOST_TRIALS):
        if not active.any():
            break
        found = excess_at(np.where(active, trial, np.nan))
        holds = active & (found <= 0).all(axis=1)
        broken = active & ~holds
        ahead = _crossing(low, trial, at_low, found)
        low[holds], at_low[holds] = trial[holds], found[holds]
        high[broken], at_high[broken] = trial[broken], found[broken]
        width = high - low
        active &= np.where(
            np.isinf(high), low < _FURTHEST * first, width > resolution * np.maximum(high, first)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            estimate = _crossing(low, high, at_low, at_high)
            # Aim a little past the estimate, so that the far end closes in too.
            past = np.maximum(width * np.minimum(0.1, width / high), 0.3 * resolution * high)
            inside = estimate + np.where(holds, past, -past)
            stuck = (width > 0.5 * widths[-2]) | ~((low < inside) & (inside < high))
            outside = np.clip(1.02 * ahead, 1.05 * low, growth * low)
        trial = np.where(np.isinf(high), outside, np.where(stuck, (low + high) / 2, inside))
        widths.append(width)
    # Of the limits that the last failure broke, the one that it crossed first.
    with np.errstate(invalid="ignore", divide="ignore"):
        first_crossed = np.where(at_high > 0, at_low / (at_low - at_high), np.inf).argmin(axis=1)
    limit = np.select(
        [np.isinf(high), np.isnan(at_high).any(axis=1)], [NO_LIMIT, NO_SOLUTION], first_crossed
    )
    return SiteCapacity(np.where(np.isinf(high), np.inf, low), limit)


def _crossing(start: Powers, end: Powers, at_start: Excesses, at_end: Excesses) -> Powers:
    """Where the first limit reaches zero, along the line through both points; infinite for none."""
    rise = at_end - at_start
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.where(rise > 0, -at_start / rise, np.inf).min(axis=1)
        return start + share * (end - start)
