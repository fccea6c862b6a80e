"""A balanced grid whose taps differ by scenario: Newton's method, mapped over the scenarios."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array, Float, Int

from jaxdist.batching.schedule import schedule
from jaxdist.network.balanced import BalancedGrid, RadialTopology
from jaxdist.network.balanced_data import BalancedData
from jaxdist.powerflow.solution import Results
from jaxdist.powerflow.solvers.base import (
    Attempt,
    Completed,
    Injection,
    LinearSolver,
    LinearSolvers,
    Solver,
    Stage,
)
from jaxdist.powerflow.solvers.distflow_newton import RadialSolver
from jaxdist.powerflow.solvers.polar_newton import MeshedSolver

Result = TypeVar("Result")


class TapChangerSolver(Solver):
    grid: BalancedGrid
    rows: Int[Array, " settings"]
    changes: Float[Array, "settings chunk"] | None = None

    def _newton(self, data: BalancedData) -> Solver:
        topology = self.grid.topology
        if isinstance(topology, RadialTopology):
            return RadialSolver(data, topology)
        return MeshedSolver(data, topology)

    def _each(self, method: Callable[..., Result], *arguments: object) -> Result:
        """`method(solver, *arguments)` with each scenario's own solver."""
        data = self.grid.data

        def one(change: Array, arguments: tuple[object, ...]) -> Result:
            assert data.tap is not None
            of_taps, of_sources = change[: len(self.rows)], change[len(self.rows) :]
            own = data.with_tap(data.tap.at[self.rows].add(of_taps))
            if len(of_sources):
                own = dataclasses.replace(own, source_vm=own.source_vm + of_sources)
            solver = self._newton(own)
            results = method(solver, *jax.tree.map(lambda x: x[..., None], arguments))
            return jax.tree.map(lambda x: x[..., 0], results)

        assert self.changes is not None
        with schedule("levels"):  # the loops that are compiled natively cannot be mapped
            return jax.vmap(one, in_axes=-1, out_axes=-1)(self.changes, arguments)

    @property
    def footprint(self) -> int:
        return 40 * len(self.grid.data.r)

    def adjusted(self, changes: Array) -> "TapChangerSolver":
        return dataclasses.replace(self, changes=changes)

    def start(self, p: Injection) -> Array:
        return self._newton(self.grid.data).start(p)

    def state_at(self, vm: Array, va: Array) -> Array:
        return self._newton(self.grid.data).state_at(vm, va)

    def attempt(self, p: Injection, q: Injection, stage: Stage, max_iterations: int) -> Attempt:
        return self._each(lambda solver, *at: solver.attempt(*at, max_iterations), p, q, stage)

    @property
    def takes_a_start(self) -> bool:
        return not self.grid.has_reactive_limits

    def flat_injections(self) -> tuple[Injection, Injection] | None:
        return self._newton(self.grid.data).flat_injections()

    def complete(self, p: Injection, q: Injection, state: Array) -> Completed:
        return self._each(lambda solver, *point: solver.complete(*point), p, q, state)

    def residual(self, p: Injection, q: Injection, unknowns: Array) -> Array:
        return self._each(lambda solver, *point: solver.residual(*point), p, q, unknowns)

    def linear_solvers(
        self, p: Injection, q: Injection, unknowns: Array, reused: tuple[Array, ...]
    ) -> LinearSolvers:
        def mapped(which: int) -> LinearSolver:
            return lambda _, right: self._each(
                lambda solver, right, *point: solver.linear_solvers(*point)[which](None, right),
                *(right, p, q, unknowns, reused),
            )

        return LinearSolvers(mapped(0), mapped(1))

    def results(self, p: Injection, q: Injection, unknowns: Array) -> Results:
        return self._each(lambda solver, *point: solver.results(*point), p, q, unknowns)
