"""Newton's method on DistFlow, for balanced radial grids.

The equations are those of Baran and Wu, "Optimal Sizing of Capacitors Placed on a Radial
Distribution System", with a shunt y and a squared ratio a added.
With S = P + jQ the power that arrives at node i, and v its squared voltage:

    ℓ = (P² + Q²) / v
    S = -s + conj(y) v + Σ_children (S + z ℓ)
    a v_parent = v + 2 (r P + x Q) + |z|² ℓ

Going up the tree, each line's flow becomes an affine function of its parent's voltage. Going
down gives the voltages. That is one Newton step, in O(n), with no division by an impedance.
Its pivots are the lines' slopes, which are positive from no load up to the nose.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Literal, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Complex, Float

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.schedule import ALL, take
from jaxdist.linalg import sweeps
from jaxdist.network.balanced import RadialTopology
from jaxdist.network.balanced_data import BalancedData, zip_factor
from jaxdist.powerflow.phasors import square_root
from jaxdist.powerflow.solution import Results, wrapped
from jaxdist.powerflow.solvers.base import (
    FARTHEST,
    Attempt,
    Completed,
    Injection,
    Iterate,
    LinearSolvers,
    Solver,
    Stage,
    contracts,
    iterate,
)
from jaxdist.powerflow.solvers.equivalent_lines import (
    EndCurrent,
    balanced_results,
    dangling_losses,
    equivalent_lines,
)

Column = Float[Array, "n 1"]
Unknowns = Float[Array, "3 n chunk"]  # v, P, Q

_ROUNDING = 16  # times the precision: what is left of an exact solution's mismatch


class _Shunt(NamedTuple):
    """The power drawn at each node per unit of v."""

    active: Column
    reactive: Column


class _LineFlow(NamedTuple):
    """A line's power, and its derivative in the squared voltage of the node that it feeds."""

    P: Array
    Q: Array
    dP: Array
    dQ: Array


class _LinearizedLine(NamedTuple):
    arriving: _LineFlow  # at the node
    sent: _LineFlow  # from its parent: with the line's losses
    needed_v: Array  # the value of a v_parent that the voltage law asks for
    slope: Array  # the derivative of `needed_v` in the node's own v


class LineSlopes(NamedTuple):
    """What the linearized equations need of each line, at a solution."""

    r: Column
    x: Column
    wP: Array  # the derivatives of ℓ in P and Q
    wQ: Array
    sP: Array  # the derivatives of the sent power in v
    sQ: Array
    slope: Array  # the change of a v_parent that a unit change of v needs


class _NewtonTables(NamedTuple):
    """Newton's tables, carried from step to step so that they are allocated once."""

    v: Array
    steps: sweeps.Tables  # v's own step, and its gain from the parent's
    size: Array  # of the last step


def _error_left(size: Array, last_size: Array) -> Array:
    """Where steps shrink quadratically, a lighter sweep than the next one confirms the solution."""
    is_quadratic = xp.isfinite(last_size) & (size < 0.01 * last_size)
    error = xp.where(is_quadratic, size * (size / last_size) ** 2, size)
    # Next to the nose, rounding can keep the steps above the tolerance. The check then decides.
    error = xp.where(size < last_size, error, 0)
    return xp.where(contracts(size, last_size), error, xp.inf)


class RadialSolver(Solver):
    """All that depends on r, x or the sources' voltage is a column, so `vmap` can vary it."""

    data: BalancedData  # with zeros for those three
    topology: RadialTopology
    turns: Complex[Array, " n"]
    ends: tuple[EndCurrent, EndCurrent]  # from and to
    hanging: Complex[Array, "branches 2 1"] | None
    r: Column
    x: Column
    a: Column  # the squared turns ratio; 0 at a source
    source_v: Column
    no_load_v: Column
    shunt: _Shunt | None
    zip_shares: Float[Array, "2 2 n 1"] | None  # in tree order

    by_columns = magnitudes_fix_state = is_light = True

    def __init__(self, data: BalancedData, topology: RadialTopology) -> None:
        data = topology.equivalent(data)
        blank = {name: xp.zeros_like(getattr(data, name)) for name in ("r", "x", "source_vm")}
        self.data, self.topology = dataclasses.replace(data, **blank), topology  # type: ignore[arg-type]
        lines = equivalent_lines(data, topology)
        self.turns = lines.turns
        self.ends = jax.tree.map(lambda part: part[:, None], (lines.from_end, lines.to_end))
        self.hanging = None if data.live_end is None else data.hanging_admittance()[..., None]
        self.r, self.x = lines.z.real[:, None], lines.z.imag[:, None]
        self.a = (lines.turns * lines.turns.conj()).real[:, None]
        self.source_v = lines.source_v[:, None]
        if data.ratio is None and len(data.source) == 1:
            no_load_v = xp.broadcast_to(data.source_vm**2, self.a.shape)
        else:
            gain = self.a[:, None, None]
            no_load_v = sweeps.propagate(topology.tree, gain, self.source_v[:, None])[:, 0]
        self.no_load_v = lax.stop_gradient(no_load_v)
        y = lines.shunt
        self.shunt = None if y is None else _Shunt(y.real[:, None], -y.imag[:, None])
        shares = data.zip_shares
        self.zip_shares = None if shares is None else shares[..., topology.tree.order, None]

    @property
    def footprint(self) -> int:
        return 20 * self.topology.tree.size

    def adjusted(self, changes: Array) -> "RadialSolver":
        at = self.topology.tree.position[self.data.source]
        own = self.source_v[at]
        new = (xp.sqrt(own) + changes) ** 2
        source_v = xp.zeros((len(self.source_v), new.shape[1]), new.dtype).at[at].set(new)
        guess = self.no_load_v * lax.stop_gradient((new / own).mean(axis=0))
        return eqx.tree_at(lambda x: (x.source_v, x.no_load_v), self, (source_v, guess))

    def start(self, p: Injection) -> Array:
        return xp.broadcast_to(self.no_load_v, p.shape)

    def _line(
        self, i: Array, below: Sequence[Array], p: Array, q: Array, v: Array
    ) -> _LinearizedLine:
        """Linearize line i in its node's own v. `below` is the sum of its children's flows."""
        r, x = take(self.r, i), take(self.x, i)
        P, Q, dP, dQ = below
        if self.zip_shares is not None:
            of_p, of_q = (
                zip_factor(take(impedance, i), take(current, i), v)
                for impedance, current in self.zip_shares.swapaxes(0, 1)
            )
            p, q, dP, dQ = p * of_p.value, q * of_q.value, dP - p * of_p.slope, dQ - q * of_q.slope
        P, Q = P - p, Q - q
        if self.shunt is not None:
            g, b = (take(part, i) for part in self.shunt)
            P, Q, dP, dQ = P + g * v, Q + b * v, dP + g, dQ + b
        # Quotients, since XLA would compute a product again in each of its users.
        current, z2 = (P * P + Q * Q) / v, r * r + x * x
        d_current = (2 * (P * dP + Q * dQ) - current) / v
        sent = _LineFlow(P + r * current, Q + x * current, dP + r * d_current, dQ + x * d_current)
        needed_v = v + 2 * (r * P + x * Q) + z2 * current
        slope = 1 + 2 * (r * dP + x * dQ) + z2 * d_current
        return _LinearizedLine(_LineFlow(P, Q, dP, dQ), sent, needed_v, slope)

    def state_at(self, vm: Array, va: Array) -> Array:
        return vm[self.topology.tree.order] ** 2

    def attempt(self, p: Injection, q: Injection, stage: Stage, max_iterations: int) -> Attempt:
        tree, walk = self.topology.tree, self.topology.walk

        def line_at(i: Array, below: Sequence[Array], v: Array) -> _LinearizedLine:
            own_p, own_q = (stage.share * take(values, take(tree.order, i)) for values in (p, q))
            return self._line(i, below, own_p, own_q, take(v, i))

        def offered_v(i: Array, v: Array) -> Array:
            return take(self.a, i) * take(v, take(tree.parent, i)) + take(self.source_v, i)

        def newton(none: Array, last: _NewtonTables, active: Array) -> Iterate[_NewtonTables]:
            def up(i: Array, below: Sequence[Array]) -> Sequence[Array]:
                line = line_at(i, below, last.v)
                P, Q, dP, dQ = line.sent
                mismatch = offered_v(i, last.v) - line.needed_v
                step, gain = mismatch / line.slope, take(self.a, i) / line.slope
                return P + dP * step, Q + dQ * step, dP * gain, dQ * gain, step, gain

            step, gain = sweeps.sweep_up(tree, walk, up, last.steps, passed=4)
            v, size = sweeps.add_down(tree, walk, step, gain, last.v, active)
            return Iterate(none, _error_left(size, last.size), _NewtonTables(v, (step, gain), size))

        first = _NewtonTables(
            stage.guess, sweeps.empty_tables(2, p), xp.full_like(stage.share, xp.inf)
        )
        outcome, last = iterate(newton, stage.share, stage.stopping(max_iterations), first)
        allowed = 2 * xp.maximum(stage.tolerance, _ROUNDING * float(xp.finfo(p.dtype).eps))
        # The magnitudes suffice: too large an angle across a line makes its slope negative.
        lowest = xp.where(stage.anchored, (1 + FARTHEST) ** -2, 0).astype(p.dtype)

        def check(i: Array, below: Sequence[Array]) -> Sequence[Array]:
            none, new, old = xp.zeros_like(below[0]), take(last.v, i), take(stage.anchor, i)
            line = line_at(i, (*below, none, none), last.v)
            balanced = abs(offered_v(i, last.v) - line.needed_v) < allowed * new
            near = (lowest * old < new) & (lowest * new < old)
            return line.sent.P, line.sent.Q, balanced & near

        return Attempt(outcome._replace(state=last.v), sweeps.holds_up(tree, walk, check, p, 2))

    def flows_of(
        self, i: Array, below: Sequence[Array], p: Array, q: Array, v: Array
    ) -> Sequence[Array]:
        """The `_LineFlow` that line i passes up, and then the one that arrives, as eight values."""
        line = self._line(i, below, take(p, i), take(q, i), take(v, i))
        P, Q, dP, dQ = line.sent
        gain = take(self.a, i) / line.slope
        return P, Q, dP * gain, dQ * gain, *line.arriving

    def complete(self, p: Injection, q: Injection, state: Array) -> Completed:
        tree = self.topology.tree
        up = partial(self.flows_of, p=p[tree.order], q=q[tree.order], v=state)
        P, Q, dP, dQ = sweeps.sweep_up(tree, self.topology.walk, up, sweeps.empty_tables(4, p), 4)
        return Completed(xp.stack([state, P, Q]), reused=(dP, dQ))

    def residual(self, p: Injection, q: Injection, unknowns: Unknowns) -> Unknowns:
        tree, r, x = self.topology.tree, self.r, self.x
        v, P, Q = unknowns
        current = (P * P + Q * Q) / v
        g, b = self.shunt or (0, 0)
        p, q = (sweeps.reordered(values, tree.order, tree.position) for values in (p, q))
        if self.zip_shares is not None:
            of_p, of_q = zip_factor(self.zip_shares[0], self.zip_shares[1], v).value
            p, q = p * of_p, q * of_q
        offered_v = self.a * sweeps.of_parent(tree, v) + self.source_v
        equations = (
            v + 2 * (r * P + x * Q) + (r * r + x * x) * current - offered_v,
            P + p - g * v - sweeps.sum_of_children(tree, P + r * current),
            Q + q - b * v - sweeps.sum_of_children(tree, Q + x * current),
        )
        return xp.stack(equations)

    def slopes(
        self, unknowns: Iterable[Array], reused: tuple[Array, ...], i: Array = ALL
    ) -> LineSlopes:
        r, x, v, P, Q, dP, dQ = (take(x, i) for x in (self.r, self.x, *unknowns, *reused))
        wP, wQ = 2 * P / v, 2 * Q / v
        d_current = wP * (dP - 0.25 * wP) + wQ * (dQ - 0.25 * wQ)
        slope = 1 + 2 * (r * dP + x * dQ) + (r * r + x * x) * d_current
        return LineSlopes(r, x, wP, wQ, dP + r * d_current, dQ + x * d_current, slope)

    def linear_solvers(
        self, p: Injection, q: Injection, unknowns: Unknowns, reused: tuple[Array, ...]
    ) -> LinearSolvers:
        """Newton's elimination again, with dS = α + (dP, dQ) dv on every line; α is (aP, aQ)."""
        (v, P, Q), (dP, dQ) = unknowns, reused
        route = self.topology.tree, self.topology.walk
        line = partial(self.slopes, (v, P, Q), reused)

        def solve(_: object, stacked: Unknowns) -> Unknowns:
            right = tuple(stacked)

            def up(i: Array, below: Sequence[Array]) -> Sequence[Array]:
                r, x, wP, wQ, sP, sQ, slope = line(i)
                aP, aQ = below[0] + take(right[1], i), below[1] + take(right[2], i)
                current = wP * aP + wQ * aQ
                drop = 2 * (r * aP + x * aQ) + (r * r + x * x) * current
                step = (take(right[0], i) - drop) / slope
                sent = aP + r * current + sP * step, aQ + x * current + sQ * step
                return *sent, aP, aQ, step, take(self.a, i) / slope

            def down(i: Array, above: Sequence[Array]) -> Sequence[Array]:
                return [take(step, i) + take(gain, i) * above[0]] * 2

            aP, aQ, step, gain = sweeps.sweep_up(*route, up, sweeps.empty_tables(4, v), passed=2)
            (dv,) = sweeps.sweep_down(*route, down, sweeps.empty_tables(1, v), passed=1)
            return xp.stack([dv, aP + dP * dv, aQ + dQ * dv])

        def transposed(_: object, stacked: Unknowns) -> Unknowns:
            right = tuple(stacked)

            def up(i: Array, below: Sequence[Array]) -> Sequence[Array]:
                of_v, of_P, of_Q, by_P, by_Q = (take(x, i) for x in (*right, dP, dQ))
                own = of_v + by_P * of_P + by_Q * of_Q + below[0]
                return take(self.a, i) * own / line(i).slope, own

            def down(i: Array, above: Sequence[Array]) -> Sequence[Array]:
                r, x, wP, wQ, sP, sQ, slope = line(i)
                step = (take(adjoint, i) + sP * above[0] + sQ * above[1]) / slope
                current = r * above[0] + x * above[1] - (r * r + x * x) * step
                of_P = take(right[1], i) + above[0] + wP * current - 2 * r * step
                of_Q = take(right[2], i) + above[1] + wQ * current - 2 * x * step
                return of_P, of_Q, step, of_P, of_Q

            (adjoint,) = sweeps.sweep_up(*route, up, sweeps.empty_tables(1, v), passed=1)
            return xp.stack(sweeps.sweep_down(*route, down, sweeps.empty_tables(3, v), passed=2))

        return LinearSolvers(solve, transposed)

    def results(self, p: Injection, q: Injection, unknowns: Unknowns) -> Results:
        tree, data, r, x = self.topology.tree, self.data, self.r, self.x
        v, P, Q = unknowns
        in_phase, across = v + r * P + x * Q, x * P - r * Q
        offset = xp.angle(xp.where(self.turns == 0, 1, self.turns))
        offset = offset.at[tree.position[data.source]].set(data.source_va)
        step = offset[:, None] - xp.arctan2(across, in_phase)
        va = sweeps.propagate(tree, None, step[:, None])[:, 0]

        p_from, q_from = self.end_power(unknowns, 0)
        p_to, q_to = self.end_power(unknowns, 1)
        if self.shunt is None:
            losses = (r * (P * P + Q * Q) / v).sum(axis=0)
        else:
            losses = (p_from + p_to).sum(axis=0)
        if (couplings := self.topology.couplings) is not None:
            p_from = couplings.folded(couplings.with_detours(p_from, p_to))
            q_from = couplings.folded(couplings.with_detours(q_from, q_to))
            p_to = xp.where(couplings.ideal[:, None], -p_from, p_to)
            q_to = xp.where(couplings.ideal[:, None], -q_from, q_to)
        v = sweeps.reordered(v, tree.position, tree.order)
        losses += dangling_losses(data, v)
        flows = p_from, q_from, p_to, q_to
        return balanced_results(data, square_root(v), wrapped(va)[tree.position], flows, losses)

    def end_power(self, unknowns: Unknowns, side: Literal[0, 1]) -> tuple[Array, Array]:
        """The active and reactive power into every branch, at its from (0) or to (1) side."""
        tree, data, line = self.topology.tree, self.data, self.topology.line
        v, P, Q = (take(values, line) for values in unknowns)
        r, x, end = take(self.r, line), take(self.x, line), self.ends[side]
        at_parent = (self.topology.backward == side)[:, None]
        if self.shunt is None and data.ratio is None and not self.topology.has_parallel:
            current = xp.where(data.closed[:, None], (P * P + Q * Q) / v, 0)
            sign = xp.where(at_parent, 1, -1) * data.closed[:, None]
            return sign * P + at_parent * r * current, sign * Q + at_parent * x * current
        # Phasors in the frame where the child's voltage is real.
        child = xp.sqrt(v)
        arriving = lax.complex(P, -Q) / child
        turns = xp.where(data.closed, take(self.turns, line), 1)[:, None]
        parent = (child + lax.complex(r, x) * arriving) / turns
        current = end.per_line_current * arriving + end.per_parent_voltage * parent
        power = xp.where(at_parent, parent, child) * current.conj()
        if self.hanging is not None:
            node = tree.position[(data.from_node, data.to_node)[side]]
            power += self.hanging[:, side].conj() * unknowns[0][node]
        return power.real, power.imag
