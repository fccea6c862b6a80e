"""The entry points of the exact power flow."""

import warnings
from functools import partial
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ALWAYS, ANY_SIZE, is_eager, is_top_level, run_on_host, staged
from jaxdist.batching.promotion import promoting
from jaxdist.errors import JaxdistError, JaxdistWarning, listing
from jaxdist.limits import check_batch
from jaxdist.network.adjustable import Varied
from jaxdist.network.controls import Controls
from jaxdist.network.labels import in_rows_of
from jaxdist.network.network import Network
from jaxdist.powerflow import inputs, settings
from jaxdist.powerflow.controls import settling
from jaxdist.powerflow.program import (
    Batch,
    Circuit,
    Request,
    execute,
    flattened,
    make_laws,
)
from jaxdist.powerflow.settings import ByName, Settings, SourceVm
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solvers.base import Stopping

# Less than this is what OpenDSS's own tolerances leave at import.
_INVERTER_MOVE, _VOLTAGE_MOVE = 0.03, 1e-3


def solve(
    net: Network,
    p: Float[ArrayLike, "*batch ports"] | None = None,
    q: Float[ArrayLike, "*batch ports"] | None = None,
    taps: ByName | None = None,
    capacitors: ByName | None = None,
    controls: bool = False,
    *,
    source_vm: SourceVm | None = None,
    generation: Float[ArrayLike, "*batch ports"] | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Solution:
    """Solve the exact power flow for every scenario.

    Derivatives are implicit, of any order, with respect to `p`, `q`, the settings and the network's
    arrays. They pass through inverters and continuous regulators; discrete controls hold still.

    Args:
        net: The network. The results have its precision.
        p: The active injections `(..., ports)`, per unit, generation positive. Leading axes are
            scenarios. By default the network's own.
        q: The reactive injections, in the same unit and sign. They broadcast against `p`. By
            default the network's own.
        taps: For names in `net.taps`, the tap per unit, as one number or with the scenarios' axes.
            Other transformers keep the network's own tap.
        capacitors: For names in `net.capacitors`, how far each is on, from 0 to 1, like `taps`.
        controls: Whether `net.controls` act in each scenario. They start from `taps` and
            `capacitors`, or else from the network's own state. By default they are frozen.
        source_vm: In place of `net.source_vm`, per unit: one number, or an array with the
            scenarios' axes, for every source. A mapping from names in `net.sources` sets each
            source, or each phase, apart. An OpenDSS source has it behind its impedance.
        generation: For inverters from `net.with_inverters`, the part of `p` that they could
            generate, `(..., ports)`. Give it where a port also has load. By default it is all of
            `p` where that is positive.
        tolerance: The voltage error to stop at, per unit. The equations' mismatch, as a voltage, is
            checked to be at most 100 times this. By default 1e-10. In float32 it is 1e-5 on a
            balanced radial network, and 1e-8 on any other.
        max_iterations: The most steps of one iteration. By default 40 Newton steps, 100 with
            reactive limits, or 500 fixed-point steps if the network is multiphase. A balanced
            network that is not radial first tries up to 40 cheaper steps, with a shared matrix. A
            heavy load is raised from zero in stages, and each stage is one iteration.

    Returns:
        The voltages, flows and losses of the operable solution, with the scenarios' axes. A
        scenario that fails gets `converged=False`, a `reason` and NaN, and has no effect on the
        others. Under `jit`, so does one whose setting is out of range. Call `Solution.fill_failed`
        before such results enter a loss.

    Raises:
        UnsupportedError: `controls` is true, and the file has a control that cannot act here; or
            the batch cannot fit in memory.
    """
    circuit, batch, request = checked_call(
        net, p, q, taps, capacitors, controls, generation, tolerance, max_iterations, source_vm
    )
    if is_top_level(batch):
        require_room_for_all(net, batch)
    solution = as_solution(net, request, execute(circuit, batch, request))
    inputs.warn_of_mistakes(net, batch.p, batch.q, solution.converged)
    return solution


def solve_in_batch(net: Network, p: Array, q: Array) -> Solution:
    """`solve` for one scenario. An eager call shares the program for batches."""
    if not is_eager((net, p, q)):
        return solve(net, p, q)
    solution = solve(net, np.asarray(p)[None], np.asarray(q)[None])
    return run_on_host(jax.tree.map, lambda values: values[0], solution)


def solve_magnitudes(
    net: Network, p: npt.ArrayLike | None, q: npt.ArrayLike | None, **given: Unpack[Settings]
) -> tuple[Array, Array]:
    """`vm` and `converged` alone, which outside `jit` saves the time and memory of the rest."""
    circuit, batch, request = checked_call(net, p, q, **given)
    fields = execute(circuit, batch, request._replace(wanted=("vm", "converged")))
    return fields["vm"], fields["converged"]


def solve_at(net: Network, p: Array, q: Array, varied: Varied, table: Array) -> Solution:
    """`solve` with the controls frozen, at settings `(..., settings)` that need no checks."""
    circuit, batch, request = checked_call(net, p, q)
    request = request._replace(layout=settings.layout(net, varied))
    batch = batch._replace(settings=dict(zip(varied.rows, _columns(table), strict=True)))
    return as_solution(net, request, execute(circuit, batch, request))


@staged(ALWAYS)
def _columns(table: Array) -> list[Array]:
    return list(xp.moveaxis(table, -1, 0))


@promoting
def checked_call(
    net: Network,
    p: npt.ArrayLike | None,
    q: npt.ArrayLike | None,
    taps: ByName | None = None,
    capacitors: ByName | None = None,
    controls: bool = False,
    generation: npt.ArrayLike | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    source_vm: SourceVm | None = None,
) -> tuple[Circuit, Batch, Request]:
    """Check the arguments of `solve`, and turn them into those of the compiled program."""
    if not isinstance(net, Network):
        raise JaxdistError(f"solve takes a network, not {type(net).__name__}: use jd.load first.")
    generation = in_rows_of(p, generation, "generation")
    p, q = inputs.injections(net, p, q)
    varied, given = settings.given_settings(net, taps, capacitors, source_vm)
    if not isinstance(controls, bool | np.bool_):
        raise JaxdistError("controls must be True or False. Choose some with net.without_controls.")
    acting = net.control_settings if controls else None
    if acting is not None:
        acting.require_supported(net.name)
        inputs.require_no_outage(net, "Controls cannot act")
        varied = varied.joined(acting.varied)
        if acting.protection:
            warnings.warn(
                f"Protection ({listing(acting.protection, 3)}) never trips in jaxdist. Drop it "
                "with net.without_controls to silence this.",
                JaxdistWarning,
                stacklevel=4,
            )
    acting = acting if acting is not None and acting.groups else None
    batch = checked_batch(net, acting, Batch(p, q, given), generation)
    stopping = _stopping(net, tolerance, max_iterations)
    request = Request(settings.layout(net, varied), stopping, len(net.nodes), bool(controls))
    return Circuit(net.grid, net.p, net.q, net.rating, acting), batch, request


def checked_batch(
    net: Network, acting: Controls | None, batch: Batch, generation: npt.ArrayLike | None
) -> Batch:
    """The batch with its generation, if the scenarios' axes fit."""
    if generation is not None:
        if acting is None or acting.inverters is None:
            raise JaxdistError("generation is for net.with_inverters, and needs controls=True.")
        batch = batch._replace(generation=inputs.per_port(net, "generation", generation))
    try:
        shape = batch.shape
    except ValueError:
        start = "" if batch.start is None else f" The start has {batch.start.usable.shape}."
        raise JaxdistError(
            f"The scenarios' axes do not fit: p has {batch.p.shape[:-1]} and q has "
            f"{batch.q.shape[:-1]}.{start} Give each tap, capacitor and source_vm one number, or "
            "one for each scenario."
        ) from None
    check_batch(shape, len(net.nodes) * net.p.dtype.itemsize, partial(_arguments, net, batch))
    return batch


def require_room_for_all(net: Network, batch: Batch) -> None:
    """Outside `jit`, a solution holds every result, and not only those that are read."""
    numbers = 2 * len(net.nodes) + 7 * len(net.branches)
    check_batch(batch.shape, numbers * net.p.dtype.itemsize, partial(_arguments, net, batch))


def _arguments(net: Network, batch: Batch) -> dict[str, Array]:
    start = None if batch.start is None else batch.start.usable
    named = {"p": batch.p, "q": batch.q, "generation": batch.generation, "start": start}
    named |= settings.by_argument(net, batch.settings)
    return {name: values for name, values in named.items() if values is not None}


def _stopping(net: Network, tolerance: float | None, max_iterations: int | None) -> Stopping:
    if tolerance is None:
        single = 1e-5 if net.is_radial and not net.is_multiphase else 1e-8
        tolerance = 1e-10 if net.r.dtype == jnp.float64 else single
    if max_iterations is None:
        max_iterations = 500 if net.is_multiphase else 100 if net.grid.has_reactive_limits else 40
    if not (tolerance > 0 and max_iterations > 0):
        raise JaxdistError("tolerance and max_iterations must be positive.")
    return Stopping(tolerance, max_iterations)


def as_solution(net: Network, request: Request, fields: dict[str, Array]) -> Solution:
    names = settings.setting_names(net, request.layout.reported)
    return Solution(**fields, labels=net.labels, setting_names=names)


def pending_actions(net: Network, p: ArrayLike, q: ArrayLike, solution: Solution) -> list[str]:
    """The names of the controls that would act in any scenario of a frozen `solve(net, p, q)`."""
    controls = net.control_settings
    if controls is None or not controls.groups:
        return []
    circuit = Circuit(net.grid, net.p, net.q, net.rating, controls)
    batch = Batch(to_device(p), to_device(q), {})
    moves = _moves(circuit, batch, solution.vm, solution.va, controls.varied)
    found = [
        name
        for kind, group in controls.groups.items()
        for name, moving in zip(group.names, np.asarray(moves[kind]), strict=True)
        if moving
    ]
    return list(dict.fromkeys(found))


@staged(ANY_SIZE)
def _moves(
    circuit: Circuit, batch: Batch, vm: Array, va: Array, varied: Varied
) -> dict[str, Bool[Array, " controls"]]:
    laws = make_laws(None, circuit, varied)
    given = settling.transposed(flattened(circuit, batch, varied))
    voltage = (vm * xp.exp(1j * va)).reshape(-1, vm.shape[-1]).T
    solved = xp.isfinite(voltage).all(axis=0)
    moves = laws.would_move(given, voltage, _INVERTER_MOVE, _VOLTAGE_MOVE)
    return {kind: (moving & solved).any(axis=1) for kind, moving in moves.items()}
