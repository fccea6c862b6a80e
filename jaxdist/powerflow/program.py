"""The compiled program behind `solve`. It holds no labels, so networks of one size share it."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import jax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxdist.batching.arrays import as_float32, as_float64, evaluating_on_host, lax, on_host, xp
from jaxdist.batching.devices import over_cores
from jaxdist.batching.programs import (
    MOST_FOR_QUICK_CALLS,
    VOLTAGES_WORTH_A_PROGRAM,
    as_rows,
    block_size,
    bound_program,
    in_blocks,
    is_eager,
    is_top_level,
    run_on_host,
    staged,
)
from jaxdist.batching.promotion import promoting
from jaxdist.batching.recent import Recent
from jaxdist.batching.scenario_map import map_scenarios
from jaxdist.batching.words import InWords
from jaxdist.network.adjustable import Varied
from jaxdist.network.balanced import BalancedGrid, RadialTopology
from jaxdist.network.controls import Controls
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.network import Grid
from jaxdist.powerflow.controls import settling
from jaxdist.powerflow.controls.laws import Laws, Scenario
from jaxdist.powerflow.controls.sensing import Entries
from jaxdist.powerflow.phasors import across, safe_sqrt
from jaxdist.powerflow.reasons import Reason
from jaxdist.powerflow.settings import Layout, grid_settings, settings_of
from jaxdist.powerflow.solution import Results
from jaxdist.powerflow.solvers.balanced_zbus import ImpedanceSolver
from jaxdist.powerflow.solvers.base import Solver, Start, Stopping
from jaxdist.powerflow.solvers.chord import ChordSolver
from jaxdist.powerflow.solvers.compensation import EntryChanges
from jaxdist.powerflow.solvers.distflow_newton import RadialSolver
from jaxdist.powerflow.solvers.implicit import Problem, solve_batch
from jaxdist.powerflow.solvers.multiphase_zbus import MultiphaseSolver
from jaxdist.powerflow.solvers.polar_newton import MeshedSolver
from jaxdist.powerflow.solvers.tap_changers import TapChangerSolver

_WIDENED_CHUNK = 1024  # large, since under `jit` each chunk of float32 factors the matrix again
_MOST_FACTORED_ON_HOST = 200_000  # numbers in the network, which NumPy factors in about 0.1 s


# What all scenarios share. A float32 network's is in float64, and None leaves it to the program.
Factors = Solver | InWords[Solver] | None
_recent_solvers = Recent[Factors]()


class Circuit(NamedTuple):
    """The arrays of a network. `controls` holds those that are to act."""

    grid: Grid
    p: Array
    q: Array
    rating: Array
    controls: Controls | None

    def settings_of(self, which: Varied, values: dict[int, Array], batch: tuple[int, ...]) -> Array:
        return settings_of(self.grid, which, values, batch)

    @property
    def must_be_widened(self) -> bool:
        """Whether it is in float32, which cannot hold the admittance matrix that it needs."""
        has_matrix = self.grid.is_multiphase or bool(self.grid.why_not_radial)
        return has_matrix and self.grid.data.r.dtype != xp.float64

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
    start: Start | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        tables = self.p, self.q, self.generation, None if self.start is None else self.start.vm
        per_port = (x.shape[:-1] for x in tables if x is not None)
        return jax.numpy.broadcast_shapes(*per_port, *(x.shape for x in self.settings.values()))


class Request(NamedTuple):
    layout: Layout
    stopping: Stopping
    nodes: int
    controlled: bool
    in_turn: bool = False  # whether each scenario's controls start where the last one's ended
    wanted: tuple[str, ...] | None = None  # by default the fields of a `Solution`
    with_state: bool = False  # whether they include the solver's "state", for a `Start`


def execute(
    circuit: Circuit, batch: Batch, request: Request, solver: Factors = None
) -> dict[str, Array]:
    """`run`, but an eager call takes any number of scenarios from one program."""
    shape, dtype = batch.shape, circuit.grid.data.r.dtype
    if not is_eager((circuit, batch, solver)) or 0 in shape:
        return run(circuit, batch, request, solver)
    # One program with all results serves every caller, until the others cost more than compiling.
    few = math.prod(shape) * request.nodes < VOLTAGES_WORTH_A_PROGRAM
    compiled_for = request._replace(wanted=None) if few else request

    def wanted(fields: dict[str, Array]) -> dict[str, Array]:
        return {name: fields[name] for name in request.wanted or fields}

    if not shape:
        given = solver, circuit, compiled_for
        return wanted(bound_program(_solve, given, MOST_FOR_QUICK_CALLS)(batch))
    with evaluating_on_host():
        p, q, generation = jax.tree.map(
            lambda values: as_rows(values, shape, dtype), (batch.p, batch.q, batch.generation)
        )
        settings = {row: as_rows(x, shape, dtype, 0) for row, x in batch.settings.items()}
        rows = Batch(p, q, settings, generation, start=_start_rows(batch.start, shape, dtype))
    solver = solver or shared_solver(circuit, request.layout.varied)
    size = block_size(request.nodes)
    program = bound_program(_solve, (solver, circuit, compiled_for))
    fields = in_blocks(lambda block: wanted(program(block)), rows, shape, size)
    return fields if request.wanted else over_cores(fields, shape[0])


def _solve(given: tuple[Factors, Circuit, Request], batch: Batch) -> dict[str, Array]:
    solver, circuit, request = given
    return run_with(solver, circuit, batch, request)


@promoting
def shared_solver(circuit: Circuit, varied: Varied) -> Factors:
    """`make_solver`. Ordinary calls remember the last few, since a network never changes."""
    circuit = circuit._replace(controls=None)
    if not (on_host() or is_top_level(circuit)):
        return None if circuit.must_be_widened else make_solver(circuit, varied)
    make = partial(_eager_solver, circuit, varied)
    return make() if on_host() else _recent_solvers.get(circuit, varied, make)


def _eager_solver(circuit: Circuit, varied: Varied) -> Factors:
    if not circuit.must_be_widened:
        return _staged_solver(circuit, varied)
    with evaluating_on_host(False):
        with jax.enable_x64(True):
            solver = _staged_solver(run_on_host(Circuit.in_float64, circuit), varied)
        return InWords(solver)


@partial(jax.jit, static_argnames="request")
def run(
    circuit: Circuit, batch: Batch, request: Request, solver: Factors = None
) -> dict[str, Array]:
    return run_with(solver, circuit, batch, request)


@promoting
def run_with(solver: Factors, circuit: Circuit, batch: Batch, request: Request) -> dict[str, Array]:
    """The wanted results by name, with the scenarios back in the caller's shape."""
    varied = request.layout.varied
    now = flattened(circuit, batch, varied)
    if not circuit.must_be_widened:
        assert not isinstance(solver, InWords)
        return _shaped(
            _solved(solver or make_solver(circuit, varied), circuit, now, request), batch
        )

    def widened(given: tuple[InWords[Solver] | None, Circuit], chunk: Scenario) -> dict[str, Array]:
        circuit, now = given[1].in_float64(), as_float64(settling.transposed(chunk))
        solver = make_solver(circuit, varied) if given[0] is None else given[0].restored()
        fields = _solved(solver, circuit, now, request)
        return {name: values.T for name, values in as_float32(fields).items()}

    assert not isinstance(solver, Solver)
    sizes = 10 * request.nodes, _WIDENED_CHUNK
    return _shaped(map_scenarios(widened, (solver, circuit), now, *sizes, float64=True), batch)


def _shaped(fields: dict[str, Array], batch: Batch) -> dict[str, Array]:
    return {name: values.reshape(batch.shape + values.shape[1:]) for name, values in fields.items()}


def _solved(solver: Solver, circuit: Circuit, now: Scenario, request: Request) -> dict[str, Array]:
    grid, (varied, reported), stopping = circuit.grid, request.layout, request.stopping
    valid = xp.isfinite(now.settings).all(axis=1) & _has_valid_inverters(circuit)
    # Why a scenario failed before its last power flow, which then sees only NaN.
    early = xp.where(valid, Reason.converged.code, Reason.invalid_setting.code)
    outage = grid.outage if isinstance(grid, BalancedGrid) else None
    if outage is not None:
        now = now._replace(p=xp.where(outage.dead, 0, now.p), q=xp.where(outage.dead, 0, now.q))
    if circuit.controls is not None:
        now = now._replace(p=xp.where(valid[:, None], now.p, xp.nan))
        laws = make_laws(solver, circuit, varied)
        search = settling.settle_in_turn if request.in_turn else settling.settle
        rest = search(solver, laws, now, request.nodes, stopping)
        if request.in_turn:  # a step that failed keeps the settings of the one before
            now = now._replace(settings=rest.settings)
        now = settling.at_rest(solver, laws, now, rest, stopping)
        early = xp.where(valid, rest.reason, early)
    changes = now.settings - grid_settings(grid, varied) if varied.rows else None
    problem = Problem(solver, now.p, now.q, changes, lax.stop_gradient(now.start))
    results, outcome = solve_batch(problem, stopping=stopping)
    if outage is not None:
        results = results._replace(vm=results.vm * ~outage.dead, va=results.va * ~outage.dead)
    fields = results._asdict() | {"converged": outcome.converged, "iterations": outcome.iterations}
    reason = xp.where(early == Reason.converged.code, outcome.reason, early)
    fields["reason_code"], fields["loading"] = reason, _loading(circuit, results)
    if isinstance(grid, MultiphaseGrid):
        fields["across_ports"] = across(results.vm, results.va, grid.data.port_nodes)
    if reported.rows:
        own = settings_of(grid, reported, {}, now.p.shape[:1])
        fields["settings"] = own.at[:, reported.slots(varied.elements)].set(
            now.settings[:, : len(varied.elements)]
        )
    if request.controlled:
        fields |= {"p": now.p, "q": now.q, "hunting": reason == Reason.hunting.code}
    wanted, fields["in_reverse"] = request.wanted or tuple(fields), now.in_reverse
    if request.with_state:
        flat = outcome.state.reshape(len(now.p), math.prod(outcome.state.shape[1:]))
        wanted, fields["state"] = (*wanted, "state"), lax.stop_gradient(flat)
    return {name: fields[name] for name in wanted}


def _has_valid_inverters(circuit: Circuit) -> Array | bool:
    """A traced rating or curve that is out of range is NaN, which their laws would clip."""
    group = None if circuit.controls is None else circuit.controls.inverters
    if group is None:
        return True
    given = group.rating, group.watt_base, group.var_curve, group.watt_curve
    return ~xp.isnan(xp.concatenate([values.ravel() for values in given])).any()


def flattened(circuit: Circuit, batch: Batch, varied: Varied) -> Scenario:
    """Everything with one axis of scenarios, which comes first."""
    shape, dtype = batch.shape, circuit.grid.data.r.dtype

    return Scenario(
        as_rows(batch.p, shape, dtype),
        as_rows(batch.q, shape, dtype),
        None if batch.generation is None else as_rows(batch.generation, shape, dtype),
        settings_of(circuit.grid, varied, batch.settings, shape),
        as_rows(directions(circuit) if batch.in_reverse is None else batch.in_reverse, shape, bool),
        _start_rows(batch.start, shape, dtype),
    )


def _start_rows(start: Start | None, shape: tuple[int, ...], dtype: DTypeLike) -> Start | None:
    if start is None:
        return None
    vm, va = jax.tree.map(lambda values: as_rows(values, shape, dtype), start[:2])
    return Start(vm, va, as_rows(start.usable, shape, bool, 0))


def directions(circuit: Circuit) -> Array:
    """Which regulators are in reverse in the network's own state."""
    regulators = None if circuit.controls is None else circuit.controls.regulators
    return xp.zeros(0, bool) if regulators is None else regulators.in_reverse


def _loading(circuit: Circuit, results: Results) -> Float[Array, "scenarios branches"]:
    rating = lax.stop_gradient(xp.where(circuit.rating > 0, circuit.rating, xp.inf))
    by_power = safe_sqrt(results.p_from**2 + results.q_from**2) / rating
    return xp.where(circuit.grid.current_limited(), results.loading, by_power)


def make_solver(circuit: Circuit, varied: Varied) -> Solver:
    grid = circuit.grid
    if not isinstance(grid, BalancedGrid):
        return MultiphaseSolver(grid, circuit.p, circuit.q, varied)
    grid = grid.energized()
    if varied.taps:
        return TapChangerSolver(grid, xp.array(varied.taps))
    if isinstance(grid.topology, RadialTopology):
        return RadialSolver(grid.data, grid.topology)
    if grid.topology.ladder is not None and not grid.holds_voltage:
        return ImpedanceSolver(grid.data, grid.topology)
    if grid.holds_voltage and not grid.has_reactive_limits and grid.data.zip_shares is None:
        return ChordSolver(grid.data, grid.topology)
    return MeshedSolver(grid.data, grid.topology)


_staged_solver = staged(_MOST_FACTORED_ON_HOST)(make_solver)


def make_laws(solver: Solver | None, circuit: Circuit, varied: Varied) -> Laws:
    """Without a solver, the laws tell whether a control would move, but settle slowly."""
    grid, controls = circuit.grid, circuit.controls
    assert controls is not None
    entries = impedance = None
    if isinstance(grid, MultiphaseGrid) and controls.varied.rows:
        data = grid.data
        entries = Entries(data.entry_node, data.admittances(), EntryChanges(data, varied))
    if isinstance(grid, BalancedGrid) and (group := controls.regulators) is not None:
        assert grid.data.tap_branch is not None
        # No tap moves on a transformer that is out of service.
        in_service = grid.data.closed[grid.data.tap_branch[xp.array(group.transformers)]]
        group = dataclasses.replace(group, tap_per_volt=group.tap_per_volt * in_service)
        controls = dataclasses.replace(controls, regulators=group)
    if (held := controls.generators) is not None:
        impedance = xp.ones(len(held.names))
        if isinstance(solver, MultiphaseSolver):
            impedance = lax.stop_gradient(solver.impedances(held.ports, held.share))
            impedance = xp.maximum(impedance * held.meter.scale[:, 0] ** 2, 1e-9)
    return Laws(controls, varied, grid_settings(grid, varied), entries, impedance)
