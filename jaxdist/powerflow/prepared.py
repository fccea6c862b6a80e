"""The power flow with its set-up done once, for loops that solve one network again and again."""

from collections.abc import Iterable
from typing import Unpack, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdist.batching.arrays import evaluating_on_host
from jaxdist.batching.packed import Packed
from jaxdist.batching.programs import is_eager
from jaxdist.batching.promotion import promoting
from jaxdist.errors import JaxdistError
from jaxdist.network.adjustable import PLAUSIBLE_TAPS
from jaxdist.network.controls import Controls
from jaxdist.network.labels import as_list, in_rows_of
from jaxdist.network.network import Network
from jaxdist.powerflow import inputs
from jaxdist.powerflow.program import (
    Batch,
    Circuit,
    Factors,
    Request,
    execute,
    run_with,
    shared_solver,
)
from jaxdist.powerflow.settings import ByName, Settings, SourceVm, given_settings
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import as_solution, checked_batch, checked_call, require_room_for_all
from jaxdist.powerflow.solvers.base import Start


class Factored(eqx.Module):
    """A network with all that its scenarios share. `settings` hold wherever a call gives none."""

    net: Network
    solver: Factors
    controls: Controls | None
    settings: dict[int, Array]
    request: Request = eqx.field(static=True)

    @staticmethod
    def of(
        net: Network,
        controls: bool = False,
        *,
        tolerance: float | None = None,
        **given: Unpack[Settings],
    ) -> "Factored":
        call = checked_call(net, None, None, controls=controls, tolerance=tolerance, **given)
        return Factored.for_call(net, *call)

    @staticmethod
    def for_call(net: Network, circuit: Circuit, batch: Batch, request: Request) -> "Factored":
        solver = shared_solver(circuit, request.layout.varied)
        return Factored(net, solver, circuit.controls, batch.settings, request)

    def __getstate__(self) -> tuple[dict[str, object], np.dtype]:
        return vars(self), self.net.p.dtype

    def __setstate__(self, state: tuple[dict[str, object], np.dtype]) -> None:
        """Where float64 is off, it arrives in float32, which needs other factors and tolerances."""
        vars(self).update(state[0])
        if self.net.p.dtype != state[1]:
            request, usual = self.request, checked_call(self.net, None, None)[2].stopping
            tolerance = max(request.stopping.tolerance, usual.tolerance)
            vars(self).update(
                solver=shared_solver(self.circuit, request.layout.varied),
                request=request._replace(stopping=request.stopping._replace(tolerance=tolerance)),
            )

    @property
    def circuit(self) -> Circuit:
        net = self.net
        return Circuit(net.grid, net.p, net.q, net.rating, self.controls)

    def __call__(self, p: Array, q: Array) -> Solution:
        return self.at(p, q, {})

    def at(self, p: Array, q: Array, moved: dict[int, Array]) -> Solution:
        """With some settings replaced, by their row."""
        batch = Batch(*inputs.injections(self.net, p, q), self.settings | moved)
        return as_solution(self.net, self.request, self.fields(batch))

    @promoting
    def checked(
        self,
        p: ArrayLike | None,
        q: ArrayLike | None,
        taps: ByName | None,
        capacitors: ByName | None,
        source_vm: SourceVm | None,
        generation: ArrayLike | None,
        start: Start | None = None,
    ) -> Batch:
        """The arguments of a call, which may give only the settings that were prepared."""
        net, allowed = self.net, self.request.layout.varied
        asked, settings = given_settings(net, taps, capacitors, source_vm)
        if asked.sources and not allowed.sources:
            raise JaxdistError("To give source_vm, call jd.prepare with source_vm=True.")
        for kind, rows in (
            ("taps", net.labels.transformers),
            ("capacitors", net.labels.capacitors),
        ):
            if missing := set(getattr(asked, kind)) - set(getattr(allowed, kind)):
                name = next(name for name, row in rows.items() if row in missing)
                raise JaxdistError(
                    f"{name} was not prepared. Name it in jd.prepare(net, {kind}=...)."
                )
        batch = Batch(*inputs.injections(net, p, q), settings, start=start)
        return checked_batch(net, self.controls, batch, in_rows_of(p, generation, "generation"))

    def fields(self, batch: Batch, wanted: tuple[str, ...] | None = None) -> dict[str, Array]:
        """The results by name, traced into the caller's program."""
        return run_with(self.solver, self.circuit, batch, self.request._replace(wanted=wanted))


class PreparedSolver(eqx.Module):
    """`solve` for one network, whose matrix is factored already. `prepare` makes one.

    It is a pytree, so pass it through `jit`, `vmap` and `scan` as an argument.

    Attributes:
        packed: The network and its factors. Their layout is internal.
    """

    packed: Packed[Factored]

    @property
    def net(self) -> Network:
        """The network that it solves."""
        return self.packed.value.net

    def __call__(
        self,
        p: Float[ArrayLike, "*batch ports"] | None = None,
        q: Float[ArrayLike, "*batch ports"] | None = None,
        taps: ByName | None = None,
        capacitors: ByName | None = None,
        *,
        source_vm: SourceVm | None = None,
        generation: Float[ArrayLike, "*batch ports"] | None = None,
        start: Solution | None = None,
    ) -> Solution:
        """Solve the exact power flow, with the same results and derivatives as `solve`.

        Args:
            p, q, generation: The injections, as for `solve`.
            taps, capacitors, source_vm: As for `solve`, for any of those that were named to
                `prepare`. The others keep the network's own.
            start: An earlier solution, whose voltages the iteration starts from. That saves steps
                and changes no result; controls still start from `taps` and `capacitors`. A
                scenario whose start has failed starts afresh.

        Returns:
            What `solve` returns.
        """
        packed = self.packed
        flow = packed.value
        given = p, q, taps, capacitors, source_vm, generation, _voltages_of(start, flow.net)
        eager, in_blocks = is_eager((packed.arrays[0], given)), False
        batch = _plain_step(flow, *given) if eager else flow.checked(*given)
        if batch is None:
            with evaluating_on_host():  # the arguments' transfers would take as long as the solve
                batch = flow.checked(*given)
            batch = jax.tree.map(np.asarray, batch)
            in_blocks = bool(batch.shape)
        if in_blocks:
            require_room_for_all(flow.net, batch)
            fields = execute(flow.circuit, batch, flow.request, flow.solver)
            solution = as_solution(flow.net, flow.request, fields)
        else:
            solution = _solution(packed, batch)
        inputs.warn_of_mistakes(flow.net, batch.p, batch.q, solution.converged)
        return solution

    def __repr__(self) -> str:
        return f"PreparedSolver({self.net.name})"


def prepare(
    net: Network,
    taps: Iterable[str] = (),
    capacitors: Iterable[str] = (),
    controls: bool = False,
    *,
    source_vm: bool = False,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> PreparedSolver:
    """Factor a network once, for a loop that solves it at every step.

    Call the result like `solve`, inside or outside `jit`, as
    `prepared(p, q, taps=..., capacitors=..., start=last_solution)`. For derivatives in the
    network's own arrays, call `prepare` inside the function that you differentiate.

    Args:
        net: The network.
        taps: The names in `net.taps` whose taps a call may give.
        capacitors: The names in `net.capacitors` whose states a call may give.
        controls: Whether `net.controls` act, as for `solve`.
        source_vm: Whether a call may give the sources' voltages.
        tolerance, max_iterations: As for `solve`.

    Returns:
        The solver.
    """
    if not isinstance(source_vm, bool):
        raise JaxdistError("prepare takes source_vm=True. Give the voltages with each call.")
    call = checked_call(
        net,
        None,
        None,
        dict.fromkeys(map(str, as_list(taps)), 1.0),
        dict.fromkeys(map(str, as_list(capacitors)), 1.0),
        controls,
        tolerance=tolerance,
        max_iterations=max_iterations,
        source_vm=1.0 if source_vm else None,
    )
    circuit, batch, request = call
    return PreparedSolver(
        Packed.joined(Factored.for_call(net, circuit, batch._replace(settings={}), request))
    )


def _voltages_of(start: Solution | None, net: Network) -> Start | None:
    if start is None:
        return None
    if not isinstance(start, Solution) or start.labels.nodes != net.nodes:
        raise JaxdistError(f"start must be a Solution of {net.name}, such as the last call's.")
    return Start(start.vm, start.va, start.converged)


def _plain_step(
    flow: Factored,
    p: ArrayLike | None,
    q: ArrayLike | None,
    taps: ByName | None,
    capacitors: ByName | None,
    source_vm: SourceVm | None,
    generation: ArrayLike | None,
    start: Start | None,
) -> Batch | None:
    """One scenario that is plainly right, or None. The full checks take longer than its solve."""
    net, varied, settings = flow.net, flow.request.layout.varied, {}
    own, labels = net.p, net.labels
    plain = all(isinstance(x, np.ndarray | Array) and x.shape == own.shape for x in (p, q))
    if not plain or source_vm is not None or generation is not None:
        return None
    for given, rows, prepared, lowest, highest in (
        (taps, labels.transformers, varied.taps, *PLAUSIBLE_TAPS),
        (capacitors, labels.capacitors, varied.capacitors, 0, 1),
    ):
        if not isinstance(given, dict | None):
            return None
        for name, value in (given or {}).items():
            value, row = np.asarray(value), rows.get(name, -1)
            is_number = value.shape == () and value.dtype.kind in "fib"
            if not (row in prepared and is_number and lowest <= float(value) <= highest):
                return None
            settings[row] = np.asarray(value, own.dtype)
    batch = Batch(cast(Array, p), cast(Array, q), cast(dict[int, Array], settings), start=start)
    is_single = start is None or start.usable.shape == ()
    return batch if is_single and batch.p.dtype.kind == batch.q.dtype.kind == "f" else None


@jax.jit
def _solution(packed: Packed[Factored], batch: Batch) -> Solution:
    flow = packed.value
    return as_solution(flow.net, flow.request, flow.fields(batch))
