"""The compiled program behind `solve`. It holds no labels, so networks of one size share it."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdist.kernels.batching import map_scenarios
from jaxdist.kernels.precision import as_float32, as_float64
from jaxdist.network.adjustable import Varied
from jaxdist.network.balanced import BalancedGrid, RadialTopology
from jaxdist.network.controls import Controls
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.network import Grid
from jaxdist.powerflow.chord import ChordSolver
from jaxdist.powerflow.compensation import EntryChanges
from jaxdist.powerflow.controls import settling
from jaxdist.powerflow.controls.laws import Laws, Scenario
from jaxdist.powerflow.controls.sensing import Entries
from jaxdist.powerflow.impedance_iteration import ImpedanceSolver
from jaxdist.powerflow.implicit import Problem, Solver, Stopping, solve_batch
from jaxdist.powerflow.meshed import MeshedSolver
from jaxdist.powerflow.multiphase import MultiphaseSolver
from jaxdist.powerflow.phasors import safe_sqrt
from jaxdist.powerflow.radial import RadialSolver
from jaxdist.powerflow.settings import Layout, own_settings, settings_of
from jaxdist.powerflow.solution import Results
from jaxdist.powerflow.tap_changers import TapChangerSolver


class Circuit(NamedTuple):
    """The arrays of a network. `controls` holds those that are to act."""

    grid: Grid
    p: Array
    q: Array
    rating: Array
    controls: Controls | None

    def own_settings(self, which: Varied) -> Float[Array, " settings"]:
        return own_settings(self.grid, which)

    @property
    def must_be_widened(self) -> bool:
        """Whether it is in float32, which cannot hold the admittance matrix that it needs."""
        has_matrix = self.grid.is_multiphase or bool(self.grid.why_not_radial)
        return has_matrix and self.grid.data.r.dtype != jnp.float64

    def in_float64(self) -> "Circuit":
        grid = self.grid.in_float64() if isinstance(self.grid, MultiphaseGrid) else self.grid
        return as_float64(self._replace(grid=grid))


class Batch(NamedTuple):
    """The scenarios as the caller shaped them."""

    p: Array
    q: Array
    settings: dict[int, Array]  # by their row in the grid
    generation: Array | None = None
    in_reverse: Array | None = None  # the regulators' directions; by default the network's own

    @property
    def shape(self) -> tuple[int, ...]:
        per_port = (x.shape[:-1] for x in (self.p, self.q, self.generation) if x is not None)
        return jnp.broadcast_shapes(*per_port, *(x.shape for x in self.settings.values()))


class Request(NamedTuple):
    layout: Layout
    stopping: Stopping
    nodes: int
    controlled: bool
    in_turn: bool = False  # whether each scenario's controls start where the last one's ended
    wanted: tuple[str, ...] | None = None  # by default the fields of a `Solution`


@partial(jax.jit, static_argnames="request")
def run(circuit: Circuit, batch: Batch, request: Request) -> dict[str, Array]:
    varied = request.layout.varied
    if not circuit.must_be_widened:
        return run_with(make_solver(circuit, varied), circuit, batch, request)

    def widened(circuit: Circuit, chunk: Scenario) -> dict[str, Array]:
        circuit, now = circuit.in_float64(), as_float64(settling.transposed(chunk))
        fields = _solved(make_solver(circuit, varied), circuit, now, request)
        return {name: values.T for name, values in as_float32(fields).items()}

    now, footprint = flattened(circuit, batch, varied), 10 * request.nodes
    # Large chunks, since each one factors the matrix again.
    return _shaped(map_scenarios(widened, circuit, now, footprint, 1024, float64=True), batch)


def run_with(solver: Solver, circuit: Circuit, batch: Batch, request: Request) -> dict[str, Array]:
    """The wanted results by name, with the scenarios back in the caller's shape."""
    now = flattened(circuit, batch, request.layout.varied)
    return _shaped(_solved(solver, circuit, now, request), batch)


def _shaped(fields: dict[str, Array], batch: Batch) -> dict[str, Array]:
    return {name: values.reshape(batch.shape + values.shape[1:]) for name, values in fields.items()}


def _solved(solver: Solver, circuit: Circuit, now: Scenario, request: Request) -> dict[str, Array]:
    grid, (varied, reported), stopping = circuit.grid, request.layout, request.stopping
    hunting = jnp.zeros(now.p.shape[0], bool)
    outage = grid.outage if isinstance(grid, BalancedGrid) else None
    if outage is not None:
        now = now._replace(p=jnp.where(outage.dead, 0, now.p), q=jnp.where(outage.dead, 0, now.q))
    if circuit.controls is not None:
        laws = make_laws(solver, circuit, varied)
        search = settling.settle_in_turn if request.in_turn else settling.settle
        rest = search(solver, laws, now, request.nodes, stopping)
        if request.in_turn:  # a step that failed keeps the settings of the one before
            now = now._replace(settings=rest.settings)
        now, hunting = settling.at_rest(solver, laws, now, rest, stopping), rest.hunting
    changes = now.settings - own_settings(grid, varied) if varied.rows else None
    results, outcome = solve_batch(Problem(solver, now.p, now.q, changes), stopping=stopping)
    if outage is not None:
        results = results._replace(vm=results.vm * ~outage.dead, va=results.va * ~outage.dead)
    fields = results._asdict() | {"converged": outcome.converged, "iterations": outcome.iterations}
    fields["loading"] = _loading(circuit, results)
    if reported.rows:
        own = settings_of(grid, reported, {}, now.p.shape[:1])
        fields["settings"] = own.at[:, reported.slots(varied.rows)].set(now.settings)
    if request.controlled:
        fields |= {"p": now.p, "q": now.q, "hunting": hunting}
    wanted, fields["in_reverse"] = request.wanted or tuple(fields), now.in_reverse
    return {name: fields[name] for name in wanted}


def flattened(circuit: Circuit, batch: Batch, varied: Varied) -> Scenario:
    """Everything with one axis of scenarios, which comes first."""
    shape, dtype = batch.shape, circuit.grid.data.r.dtype

    def rows(values: Array) -> Array:
        whole = jnp.broadcast_to(values, (*shape, values.shape[-1]))
        return whole.reshape(math.prod(shape), values.shape[-1])

    return Scenario(
        rows(batch.p.astype(dtype)),
        rows(batch.q.astype(dtype)),
        None if batch.generation is None else rows(batch.generation.astype(dtype)),
        settings_of(circuit.grid, varied, batch.settings, shape),
        rows(directions(circuit) if batch.in_reverse is None else batch.in_reverse),
    )


def directions(circuit: Circuit) -> Array:
    """Which regulators are in reverse in the network's own state."""
    regulators = None if circuit.controls is None else circuit.controls.regulators
    return jnp.zeros(0, bool) if regulators is None else regulators.in_reverse


def _loading(circuit: Circuit, results: Results) -> Float[Array, "scenarios branches"]:
    rating = lax.stop_gradient(jnp.where(circuit.rating > 0, circuit.rating, jnp.inf))
    by_power = safe_sqrt(results.p_from**2 + results.q_from**2) / rating
    return jnp.where(circuit.grid.current_limited(), results.loading, by_power)


def make_solver(circuit: Circuit, varied: Varied) -> Solver:
    grid = circuit.grid
    if not isinstance(grid, BalancedGrid):
        return MultiphaseSolver(grid, circuit.p, circuit.q, varied)
    grid = grid.energized()
    if varied.rows:
        return TapChangerSolver(grid, jnp.array(varied.rows))
    if isinstance(grid.topology, RadialTopology):
        return RadialSolver(grid.data, grid.topology)
    if grid.topology.clusters is not None and not grid.holds_voltage:
        return ImpedanceSolver(grid.data, grid.topology)
    if grid.holds_voltage and not grid.has_reactive_limits and grid.data.zip_shares is None:
        return ChordSolver(grid.data, grid.topology)
    return MeshedSolver(grid.data, grid.topology)


def make_laws(solver: Solver | None, circuit: Circuit, varied: Varied) -> Laws:
    """Without a solver, the laws tell whether a control would move, but settle slowly."""
    grid, controls = circuit.grid, circuit.controls
    assert controls is not None
    entries = impedance = None
    if isinstance(grid, MultiphaseGrid) and controls.varied.rows:
        data = grid.data
        entries = Entries(data.entry_node, data.admittances(), EntryChanges(data, varied))
    if (held := controls.generators) is not None:
        impedance = jnp.ones(len(held.names))
        if isinstance(solver, MultiphaseSolver):
            impedance = lax.stop_gradient(solver.impedances(held.ports, held.share))
            impedance = jnp.maximum(impedance * held.meter.scale[:, 0] ** 2, 1e-9)
    return Laws(controls, varied, own_settings(grid, varied), entries, impedance)
