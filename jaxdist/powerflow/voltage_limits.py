"""Where voltage limits apply."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdist.batching.arrays import as_float32, as_float64, lax, xp
from jaxdist.batching.programs import ANY_SIZE, staged
from jaxdist.batching.scenario_map import map_scenarios
from jaxdist.errors import JaxdistError
from jaxdist.network.adjustable import Varied
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.network import Network
from jaxdist.network.places import references
from jaxdist.powerflow.phasors import magnitude
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solvers.multiphase_zbus import MultiphaseSolver

NEUTRAL_VM = 0.3  # a node whose magnitude stays below this, per unit, is a neutral or is cut off


def limited_nodes(net: Network) -> Bool[np.ndarray, " nodes"]:
    """All nodes but those of the source, neutrals, and nodes that no source reaches."""
    if not net.is_multiphase:
        return net.labels.scored & ~net.grid.dead_nodes(net.labels)
    return np.asarray(live_phases(net))


@staged()
def live_phases(net: Network) -> Bool[Array, " nodes"]:
    """`limited_nodes`, in a form that works on a traced network."""
    grid, scored = lax.stop_gradient(net.grid), xp.asarray(net.labels.scored)
    if not isinstance(grid, MultiphaseGrid):
        return scored if grid.outage is None else scored & ~grid.outage.dead

    def squared_voltages(grid: MultiphaseGrid, injections: tuple[Array, Array]) -> Array:
        p, q = as_float64(injections)
        solver = MultiphaseSolver(grid.in_float64(), p[:, 0], q[:, 0], Varied())
        squared = (solver.open_circuit**2).sum(axis=1)
        return as_float32(xp.broadcast_to(squared, (len(squared), p.shape[1])))

    light_load = lax.stop_gradient((0.02 * net.p[None], 0.02 * net.q[None]))
    squared = map_scenarios(squared_voltages, grid, light_load, len(scored), float64=True)
    return scored & ~(squared[0] < NEUTRAL_VM**2)


@staged(ANY_SIZE)
def judged_voltages(net: Network, solution: Solution) -> Float[Array, "*batch nodes"]:
    """What limits apply to: `vm`, but to the next phase where a section has no ground."""
    if not isinstance(net.grid, MultiphaseGrid):
        return solution.vm
    return judged(solution.vm, solution.va, net.grid.reference)


def judged(vm: Array, va: Array, reference: Int[Array, " nodes"]) -> Float[Array, "*batch nodes"]:
    voltage = vm * xp.exp(1j * va)
    across = magnitude(voltage - voltage.at[..., reference].get(mode="clip")) / 3**0.5
    return xp.where(reference < len(reference), across, vm)


def judged_names(net: Network) -> list[str]:
    """The place of each of `judged_voltages`, such as "671.1", or "724.1-2" between phases."""
    others = [*(f"-{node.rpartition('.')[2]}" for node in net.nodes), ""]
    pairs = zip(net.nodes, references(net), strict=True)
    return [node + others[reference] for node, reference in pairs]


def check_band(vmin: float, vmax: float) -> None:
    """Refuse limits that are in the wrong order or are not per unit."""
    if not 0 <= vmin < vmax <= 2:
        raise JaxdistError(
            f"The voltage limits are {vmin:g} and {vmax:g}; give them per unit, the lower first."
        )
