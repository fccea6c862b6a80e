"""The exact power flow over a profile, a chunk at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, cast

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxdist import limits
from jaxdist.applications.limits import Limits, is_overloaded
from jaxdist.batching.programs import run_on_host
from jaxdist.errors import JaxdistError
from jaxdist.io.files import PathLike
from jaxdist.io.tables.delimited import numeric_lines, write_lines
from jaxdist.io.tables.profiles import Profiles, source_at
from jaxdist.network.controls import Controls
from jaxdist.network.network import Network
from jaxdist.network.places import branch_elements, references
from jaxdist.powerflow.inputs import require_float64
from jaxdist.powerflow.program import directions, run
from jaxdist.powerflow.reasons import Reason, Reasons
from jaxdist.powerflow.settings import given_settings, own_settings, setting_names
from jaxdist.powerflow.solve import checked_call
from jaxdist.powerflow.voltage_limits import judged
from jaxdist.training.progress import reporting

if TYPE_CHECKING:
    import pandas

# Voltages solved in one call. More makes fewer calls, and takes more memory.
_CHUNK_ENTRIES = 2**21
_MOST_IN_FLOAT64 = 5 * 10**7  # more loadings than this keep seven digits, in half the memory


@dataclass(frozen=True, repr=False)
class TimeSeries:
    """The exact power flow at every step of a profile.

    Sources, neutrals and nodes that no source reaches are never `under` or `over`.

    Attributes:
        times: The label of each step, as in the profile.
        nodes: The names of the nodes.
        vm: Voltage magnitudes `(steps, nodes)`, per unit. A step that failed is NaN.
        losses: Total active losses `(steps,)`, per unit. A step that failed is NaN.
        converged: Whether each step converged, `(steps,)`.
        under: Where `judged_vm` is below `vmin`, `(steps, nodes)`.
        over: Where `judged_vm` is above `vmax`, `(steps, nodes)`.
        taps: The tap of each regulator `(steps,)`, per unit, by its transformer's name.
        capacitors: The state of each capacitor `(steps,)`, 0 or 1, by name.
        operations: For each transformer or capacitor that a discrete control acts on, how many tap
            steps or switchings it made from the network's own state on. Empty without controls.
        hunting: Whether each step failed because its controls never came to rest, `(steps,)`.
            It is None without controls.
        limited: Which nodes have voltage limits, `(nodes,)`.
        branches: The names of the branches.
        loading: Each branch's share of its rating, `(steps, branches)`; 0 if it has none.
        elements: The line or transformer of each branch.
        judged_vm: What the limits apply to, `(steps, nodes)`. It is `vm`, but in a section with no
            ground it is the voltage to the bus's next phase, over √3.
        reason: The `jd.Reason` of each step, as in `Solution.reason`.
    """

    times: tuple[str, ...]
    nodes: tuple[str, ...]
    vm: Float[np.ndarray, "steps nodes"]
    losses: Float[np.ndarray, " steps"]
    converged: Bool[np.ndarray, " steps"]
    under: Bool[np.ndarray, "steps nodes"]
    over: Bool[np.ndarray, "steps nodes"]
    taps: dict[str, Float[np.ndarray, " steps"]] = field(default_factory=dict)
    capacitors: dict[str, Float[np.ndarray, " steps"]] = field(default_factory=dict)
    operations: dict[str, int] = field(default_factory=dict)
    hunting: Bool[np.ndarray, " steps"] | None = None
    limited: Bool[np.ndarray, " nodes"] | None = None
    branches: tuple[str, ...] = ()
    loading: Float[np.ndarray, "steps branches"] | None = None
    elements: tuple[str, ...] = ()
    judged_vm: Float[np.ndarray, "steps nodes"] | None = None
    reason: Reasons | None = None

    @cached_property
    def overloads(self) -> dict[str, Float[np.ndarray, " steps"]]:
        """The loading over time of each line or transformer that is overloaded, worst first."""
        if self.loading is None:
            return {}
        peak, found = np.fmax.reduce(self.loading, axis=0), dict[str, list[int]]()
        for branch in np.argsort(-peak):
            if is_overloaded(peak[branch]) or self.elements[branch] in found:
                found.setdefault(self.elements[branch], []).append(branch)
        return {name: self.loading[:, rows].max(axis=1) for name, rows in found.items()}

    @property
    def overloaded(self) -> Bool[np.ndarray, " steps"]:
        """Whether any line or transformer is over its rating, at each step."""
        return np.any(
            [np.zeros(len(self.times), bool), *map(is_overloaded, self.overloads.values())], 0
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """Tabulate the voltage magnitudes.

        Returns:
            The magnitudes per unit, with a row per time and a column per node.
        """
        import pandas

        return pandas.DataFrame(self.vm, pandas.Index(self.times, name="time"), list(self.nodes))

    def to_csv(self, path: PathLike, *, overloads: bool = False) -> None:
        """Write the voltage magnitudes per unit, with a row per time and a column per node.

        Numbers have eight decimals, and a step that failed has empty cells.

        Args:
            path: The file to write. An existing one is replaced only once the new one is whole.
            overloads: Whether to add a last column, "NAME loading", for each of `overloads`.
        """
        added = self.overloads if overloads else {}
        header = ["time", *self.nodes, *(f"{name} loading" for name in added)]
        values = np.column_stack([self.vm, *added.values()]) if added else self.vm
        write_lines(path, numeric_lines(header, self.times, values))

    def __repr__(self) -> str:
        return (
            f"TimeSeries({len(self.times):,} steps: {(~self.converged).sum():,} failed, "
            f"{self.under.any(axis=1).sum():,} too low, {self.over.any(axis=1).sum():,} too high"
            + f", {self.overloaded.sum():,} overloaded" * bool(self.overloads)
            + ")"
        )


def solve_profiles(
    net: Network,
    profiles: Profiles,
    *,
    vmin: float = 0.95,
    vmax: float = 1.05,
    controls: bool = False,
    progress: bool | Callable[[int], None] = False,
) -> TimeSeries:
    """Solve the exact power flow at every step of a profile, and flag what is out of limits.

    Args:
        net: The network.
        profiles: The loads over time, from `read_profiles` or `read_load_shapes` for this network.
        vmin: The lowest allowed voltage magnitude, per unit.
        vmax: The highest allowed voltage magnitude, per unit.
        controls: Whether `net.controls` act. Each step starts from where the one before ended,
            and the controls come to rest within it, as in OpenDSS's static mode.
        progress: True shows a progress bar. A function is called with the number of steps done.

    Returns:
        The magnitudes `(steps, nodes)` and the losses `(steps,)`, per unit, with the violations.
        A step that does not converge is flagged and is NaN.
    """
    allowed = Limits.of(net, vmin, vmax)
    if not isinstance(profiles, Profiles):
        raise JaxdistError("solve_profiles takes what jd.read_profiles(path, net) returns.")
    if controls and net.control_settings is not None:
        net.control_settings.require_supported(net.name)  # in place of a warning of the same
    profiles.check_network(net)
    profiles = profiles if controls else profiles.frozen
    steps, nodes = len(profiles), len(net.nodes)
    limits.check_dense("The voltages", (steps, nodes), "Split the profile into shorter files.")
    size = min(steps, max(_CHUNK_ENTRIES // nodes, 1))
    circuit, batch, request = checked_call(
        net, None, None, controls=controls, source_vm=source_at(profiles.source_vm, 0)
    )
    if circuit.must_be_widened and circuit.controls is not None:
        require_float64(net, "A time series with controls")  # widening would split it into chunks
    varied, reported = request.layout
    codes = np.empty(steps, np.int8)
    results: dict[str, np.ndarray] = {"vm": np.empty((steps, nodes)), "losses": np.empty(steps)}
    results["reason_code"] = codes
    shape = steps, len(net.branches)
    if np.asarray(net.rating).any():
        results["loading"] = np.empty(
            shape, float if np.prod(shape) < _MOST_IN_FLOAT64 else np.float32
        )
    if reported.rows:
        results["settings"] = np.empty((steps, len(reported.rows)))
    wanted, reference = (*results, "in_reverse"), references(net)
    if (reference < nodes).any():  # a section has no ground
        wanted, results["judged"] = (*wanted, "va"), np.empty((steps, nodes))
    request = request._replace(in_turn=True, wanted=wanted)
    # Spelled out from the start, so that the later chunks need no compilation of their own.
    own = dict(zip(varied.elements, np.asarray(own_settings(net, varied)), strict=False))
    batch = batch._replace(settings=own, in_reverse=directions(circuit))
    with reporting(progress, "solving", steps) as report:
        for start in range(0, steps, size):
            # The last chunk repeats its last step, so that one compilation serves all.
            rows = np.minimum(start + np.arange(size), steps - 1)
            p, q = jax.device_put(profiles.injections(rows))
            _, sources = given_settings(net, None, None, source_at(profiles.source_vm, rows))
            now = batch._replace(p=p, q=q, settings=batch.settings | sources)
            found = jax.device_get(run(circuit, now, request))
            if "judged" in results:
                found["judged"] = run_on_host(judged, found["vm"], found["va"], reference)
            for name, values in results.items():
                values[start : start + size] = np.asarray(found[name])[: steps - start]
            last = found["settings"][-1, reported.slots(varied.elements)] if varied.elements else ()
            ended = dict(zip(varied.elements, last, strict=True))
            batch = batch._replace(settings=ended, in_reverse=found["in_reverse"][-1])
            report(min(start + size, steps))
    vm, losses, judged_vm = results["vm"], results["losses"], results.get("judged", results["vm"])
    names, columns = setting_names(net, reported), list(results.get("settings", np.empty((0, 0))).T)
    taps = dict(zip(names.taps, columns, strict=False))
    capacitors = dict(zip(names.capacitors, columns[len(taps) :], strict=True))
    return TimeSeries(
        *(profiles.times, net.nodes, vm, losses, ~np.isnan(losses)),
        *allowed.outside(judged_vm),
        taps=taps,
        capacitors=capacitors,
        operations=_operations(net, circuit.controls or Controls(), taps, capacitors),
        hunting=codes == Reason.hunting if controls else None,
        limited=np.asarray(allowed.limited),
        branches=net.branches,
        loading=results.get("loading", np.broadcast_to(0 * losses[:, None], shape)),
        elements=tuple(branch_elements(net)),
        judged_vm=judged_vm,
        reason=Reasons(cast(jax.Array, codes)),
    )


def _operations(
    net: Network, controls: Controls, taps: dict[str, np.ndarray], capacitors: dict[str, np.ndarray]
) -> dict[str, int]:
    def travel(own: float, values: np.ndarray) -> float:
        return float(np.abs(np.diff(values, prepend=own)).sum())

    increments = {}
    if (group := controls.regulators) is not None:
        every = zip(group.transformers, group.increment.tolist(), group.continuous, strict=True)
        increments = {row: increment for row, increment, continuous in every if not continuous}
    counts, own_taps, own_states = {}, net.taps, net.capacitors
    for name, values in taps.items():
        if increment := increments.get(net.labels.transformers[name]):
            counts[name] = round(travel(own_taps[name], values) / increment)
    for name, values in capacitors.items():
        if net.labels.capacitors[name] in controls.varied.capacitors:
            key = f"capacitor.{name}" if name in counts else name
            counts[key] = round(travel(own_states[name], values))
    return counts
