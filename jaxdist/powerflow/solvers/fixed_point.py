"""The fixed point x = offset + R local(x), and the fall back to a surer method.

R is the grid's response between the ports, and `local` acts on each port alone. A power flow has
this form, with the ports' currents as `local`. So have its derivatives, with their slopes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdist.batching.schedule import ALL, as_native_call, by_schedule, count, put, rows, take
from jaxdist.linalg.ladder import Parts, PortResponse
from jaxdist.linalg.sparse_lu import Pairs
from jaxdist.powerflow.solvers.base import (
    FARTHEST,
    Iterate,
    Outcome,
    Stage,
    Stopping,
    iterate,
    largest,
    largest_of,
)

# local(port, real part, imaginary part), for one port or a vector of them; see `schedule.take`
Local = Callable[[Array, Array, Array], Parts]
Carry = TypeVar("Carry")
PerScenario = Float[Array, " chunk"]

# A scenario that needs more is near voltage collapse, where the fall-back method is quicker.
MOST_STEPS = 40
_SLOW, _TOO_SLOW = 0.7, 0.8  # ratios of one step to the last
_SHORTENING, _SHORTEST = 0.7, 0.05
# An iteration has failed after this many steps with no new shortest one, or this share of its most.
_LEAST_PATIENCE, _PATIENCE = 20, 0.04
_GAIN = 0.99  # a step must be shorter by this much, since those of a cycle may shrink for ever
_NEUTRAL = 0.05  # a voltage below this, per unit, may move as far as one of this size


class Response(NamedTuple):
    """R, as the sum of a ladder's and of any other linear map."""

    ladder: PortResponse | None
    other: Callable[[Pairs], Pairs] | None = None

    def __call__(self, current: Pairs) -> Pairs:
        first, *rest = (part(current) for part in self if part is not None)
        return sum(rest, first)

    @property
    def transposed(self) -> "Response":
        return Response(
            self.ladder and self.ladder.transposed, self.other and transpose(self.other)
        )


def transpose(linear: Callable[[Pairs], Pairs]) -> Callable[[Pairs], Pairs]:
    return lambda values: jax.linear_transpose(linear, values)(values)[0]


class _Tables(NamedTuple):
    x: Parts
    driven: Parts | None  # the ladder's tables, ready for a sweep with local(x)
    current: Parts | None  # local(x), if another map needs it


class _FixedPointStep(NamedTuple):
    tables: _Tables
    change: Parts | None  # of the last step, kept only while some scenario is slow
    length: PerScenario  # of the steps
    size: PerScenario  # the largest change in the last step


class _History(NamedTuple):
    work: _FixedPointStep
    slow_steps: Int[Array, " chunk"]  # in a row
    shortest: PerScenario  # step since the damping last grew
    since_shortest: Int[Array, " chunk"]
    started: Bool[Array, ""]


def everywhere(local: Local, x: Pairs) -> Pairs:
    return jnp.stack(local(ALL, x[:, 0], x[:, 1]), axis=1)


def _tabulated(rows_at: Callable[[Array], Sequence[Array]], ports: int) -> Sequence[Array]:
    """`rows_at(port)` for every port, with no derivative. In bulk XLA would not vectorize it."""

    def visit(port: Array, tables: Sequence[Array]) -> Sequence[Array]:
        return [put(table, port, row) for table, row in zip(tables, rows_at(port), strict=True)]

    def sequential() -> Sequence[Array]:
        empty = [jnp.zeros(x.shape, x.dtype) for x in jax.eval_shape(lambda: rows_at(ALL))]
        return as_native_call(lambda zero: count(zero, ports, 1, visit, empty))

    return by_schedule(sequential, lambda: list(rows_at(ALL))) if ports else rows_at(ALL)


def find(
    local: Local,
    response: Response,
    offset: Float[Array, "ports 2 #chunk"],
    start: Pairs,
    stopping: Stopping,
    if_slow: Literal["damp", "fail"],
) -> Outcome:
    """Iterate. With "damp", the steps of a scenario that swings back and forth are shortened.

    No step is ever lengthened: extrapolation could settle on an unstable, low-voltage solution.
    With "fail", a scenario whose steps stop shrinking is left to another method. Each step is the
    mismatch of the equations, as a voltage, so the last one checks them.
    """
    ports, _, chunk = start.shape
    if ports == 0:
        return Outcome(start, jnp.ones(chunk, bool), jnp.ones(chunk, jnp.int32))
    damped, ones = if_slow == "damp", jnp.ones(chunk, start.dtype)
    patience = max(_LEAST_PATIENCE, round(_PATIENCE * stopping.max_iterations))

    def run(one_by_one: bool) -> Outcome:
        parts = response if one_by_one else Response(None, response.__call__)
        advance = partial(_advance, local, parts, offset, one_by_one)

        def step(none: Array, last: _History, active: Array) -> Iterate[_History]:
            # The first pass only evaluates `local`, so that the program holds it once.
            work, last_size = advance(last, active & last.started), last.work.size
            error = (error_if_damped if damped else error_left)(work.size, last_size, stopping)
            size = jnp.where(last.started, work.size, jnp.inf)
            slow_steps = jnp.where(active & (size > _SLOW * last_size), last.slow_steps + 1, 0)
            gains = (size < _GAIN * last.shortest) | (work.length < last.work.length)
            shortest = jnp.where(gains, size, last.shortest)
            since = jnp.where(gains, 0, last.since_shortest + 1)
            error = jnp.where(since > patience, jnp.inf, error)
            now = _History(work._replace(size=size), slow_steps, shortest, since, jnp.array(True))
            return Iterate(none, jnp.where(last.started, error, jnp.finfo(ones.dtype).max), now)

        blank = jnp.zeros_like(start[:, 0]), jnp.zeros_like(start[:, 0])
        tables = _Tables(
            x=(start[:, 0], start[:, 1]),
            driven=None if parts.ladder is None else parts.ladder.empty_tables(start),
            current=None if parts.other is None else blank,
        )
        work = _FixedPointStep(tables, blank if damped else None, length=ones, size=jnp.inf * ones)
        most = stopping.max_iterations if damped else min(stopping.max_iterations, MOST_STEPS)
        none = jnp.zeros(chunk, jnp.int32)
        first = _History(work, none, work.size, none, jnp.array(False))
        outcome, last = iterate(step, ones, Stopping(stopping.tolerance, most + 1), first)
        return Outcome(rows(*last.work.tables.x), outcome.converged, outcome.iterations - 1)

    return by_schedule(partial(run, True), partial(run, False))


def _advance(
    local: Local, response: Response, offset: Array, one_by_one: bool, last: _History, active: Array
) -> _FixedPointStep:
    """One step. A CPU takes it port by port, while each one's values are in its nearest cache."""
    (ladder, other), ports, current = response, len(offset), last.work.tables.current
    given = offset if other is None or current is None else offset + other(rows(*current))
    moves, any_slow = active.astype(offset.dtype), (last.slow_steps > 0).any()

    def over_ports(
        first: Array,
        read: Callable[[Array, Carry], tuple[Sequence[Array], Array]],
        write: Callable[[Array, Carry, Sequence[Array]], Carry],
        tables: Carry,
        total: Callable[[Array, Array], Array],
    ) -> tuple[Carry, Array]:
        """`read` gives a port's values for `write`, and a term of the total."""
        if not one_by_one:
            values, terms = read(ALL, tables)
            return write(ALL, tables, values), largest(
                terms
            ) if total is jnp.maximum else terms.sum(0)

        def visit(port: Array, carry: tuple[Carry, Sequence[Array], Array]) -> tuple:
            # Write this port's rows first and read the next after: the other order copies tables.
            tables = write(port, carry[0], carry[1])
            values, term = read(port + 1, tables)
            return tables, values, total(carry[2], jnp.where(port + 1 < ports, term, 0))

        tables, _, found = count(first, ports, 1, visit, (tables, *read(first, tables)))
        return tables, found

    def written(tables: Parts, port: Array, values: Sequence[Array]) -> Parts:
        if port is ALL:
            return values[0], values[1]
        return put(tables[0], port, values[0]), put(tables[1], port, values[1])

    def change_at(port: Array, tables: _Tables) -> list[Array]:
        change = [take(given, port, part) - take(tables.x[part], port) for part in range(2)]
        return (
            [d + take(tables.driven[k], port) for k, d in enumerate(change)]
            if tables.driven
            else change
        )

    def product_with(before: Parts, tables: _Tables, zero: Array) -> tuple[Parts, Array]:
        def read(port: Array, before: Parts) -> tuple[list[Array], Array]:
            change = change_at(port, tables)
            return change, change[0] * take(before[0], port) + change[1] * take(before[1], port)

        first = zero + jnp.where(any_slow, 0, ports)
        return over_ports(
            first, read, lambda port, old, new: written(old, port, new), before, jnp.add
        )

    def moved(step_length: Array, port: Array, tables: _Tables) -> tuple[list[Array], Array]:
        change = change_at(port, tables)
        x = [take(x, port) + step_length * d for x, d in zip(tables.x, change, strict=True)]
        return x, change[0] ** 2 + change[1] ** 2

    def evaluated(port: Array, tables: _Tables, x: Sequence[Array]) -> _Tables:
        current = local(port, x[0], x[1])
        driven = tables.driven
        return tables._replace(
            x=written(tables.x, port, x),
            driven=ladder.driven(driven, port, *current) if ladder and driven else None,
            current=tables.current and written(tables.current, port, current),
        )

    def compiled(loop: Callable[[Array], Carry]) -> Carry:
        """Each loop by itself: XLA copies a table that passes through two in one native call."""
        return as_native_call(loop) if one_by_one else loop(jnp.int32(0))

    tables, change, length, _ = last.work
    if ladder is not None and (driven := tables.driven) is not None:
        skipped = jnp.where(last.started, 0, len(ladder.ladder.target))
        tables = tables._replace(driven=compiled(lambda zero: ladder.sweep(zero + skipped, driven)))
    if change is not None:
        change, along = compiled(partial(product_with, change, tables))
        shorter = jnp.maximum(_SHORTENING * length, _SHORTEST)
        length = jnp.where((last.slow_steps > 1) & (along < 0), shorter, length)
    read = partial(moved, moves * length)
    new, squared = compiled(lambda zero: over_ports(zero, read, evaluated, tables, jnp.maximum))
    return _FixedPointStep(new, change, length, jnp.sqrt(squared))


def error_if_damped(size: PerScenario, last_size: PerScenario, _: Stopping) -> PerScenario:
    """Where steps shrink fast, the error that is left is a small part of the last one."""
    share = jnp.clip(2 * size / last_size, 0.1, 1) ** 2
    return size * jnp.where(jnp.isfinite(last_size) & (size > 0), share, 1)


def error_left(size: PerScenario, last_size: PerScenario, stopping: Stopping) -> PerScenario:
    """The rest of a geometric series of steps; infinite if they hardly shrink."""
    known = jnp.isfinite(last_size) & (size > 1e-3 * stopping.tolerance)
    ratio = jnp.where(known, size / last_size, 0.5)
    return jnp.where(ratio < _TOO_SLOW, size * jnp.maximum(ratio, 0.1) / (1 - ratio), jnp.inf)


def are_near(
    voltage: Pairs, stage: Stage, counts: Callable[[Array, Array], Array] | None = None
) -> Bool[Array, " chunk"]:
    """Whether the phasors are near the anchor. `counts(port, squared magnitude)` may skip some."""
    anchor = stage.anchor

    def excess(port: Array) -> Array:
        x, y = take(voltage, port, 0), take(voltage, port, 1)
        squared = x * x + y * y
        moved = (x - take(anchor, port, 0)) ** 2 + (y - take(anchor, port, 1)) ** 2
        beyond = jnp.maximum(moved - FARTHEST**2 * jnp.maximum(squared, _NEUTRAL**2), 0)
        return beyond if counts is None else beyond * counts(port, squared).astype(x.dtype)

    return ~stage.anchored | (largest_of(excess, voltage) == 0)


def or_else(quick: Outcome, surer: Callable[[], Outcome]) -> Outcome:
    """`quick`, with the scenarios that it left taken from `surer`, which runs only if need be."""
    return lax.cond(
        quick.converged.all(),
        lambda: quick,
        lambda: jax.tree.map(partial(jnp.where, quick.converged), quick, surer()),
    )


@dataclass(frozen=True)
class LocalSlopes:
    """The 2 x 2 block [[a, b], [c, d]] of each port."""

    a: Float[Array, "ports chunk"]
    b: Float[Array, "ports chunk"]
    # Without these, c = b and d = -a: the map is a multiple of the conjugate.
    c: Float[Array, "ports chunk"] | None = None
    d: Float[Array, "ports chunk"] | None = None

    def entries(self, port: Array = ALL) -> tuple[Array, Array, Array, Array]:
        a, b = take(self.a, port), take(self.b, port)
        if self.c is None or self.d is None:
            return a, b, b, -a
        return a, b, take(self.c, port), take(self.d, port)

    def __call__(self, port: Array, x: Array, y: Array) -> Parts:
        a, b, c, d = self.entries(port)
        return a * x + b * y, c * x + d * y

    @property
    def transposed(self) -> "LocalSlopes":
        return self if self.c is None else LocalSlopes(self.a, self.c, self.b, self.d)


def local_slopes(local: Local, voltage: Pairs, *, of_conjugate: bool = False) -> LocalSlopes:
    """`of_conjugate` says that `local` follows the conjugate alone, as a constant power does."""

    def slopes_at(port: Array) -> Sequence[Array]:
        x, y = take(voltage, port, 0), take(voltage, port, 1)
        _, linear = jax.linearize(partial(local, port), x, y)
        one, zero = jnp.ones_like(x), jnp.zeros_like(x)
        a, c = linear(one, zero)
        if of_conjugate:
            return a, c
        b, d = linear(zero, one)
        return a, b, c, d

    return LocalSlopes(*_tabulated(slopes_at, len(voltage)))


def find_linear(
    slopes: LocalSlopes,
    response: Response,
    offset: Pairs,
    stopping: Stopping,
    if_slow: Literal["damp", "fail"],
) -> Outcome:
    """`find` for a linear `local`, to a tolerance relative to the offset."""
    scale = largest(offset)
    scale = jnp.where(scale > 0, scale, 1)
    unit = offset / scale
    outcome = find(slopes, response, unit, unit, stopping, if_slow)
    return outcome._replace(state=outcome.state * scale)
