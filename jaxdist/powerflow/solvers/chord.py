"""The chord method, for balanced grids whose generators hold their voltage.

See Kelley, "Iterative Methods for Linear and Nonlinear Equations". It is x ← x - J₀⁻¹ F(x), with F
the mismatch of `polar_newton`, and J₀ the Jacobian of the unloaded grid, which all scenarios share.
It converges linearly, and the scenarios that it leaves go to Newton's method.
"""

from functools import partial

from jaxtyping import Array

from jaxdist.batching.arrays import lax, xp
from jaxdist.batching.schedule import rows
from jaxdist.linalg.sparse_lu import Pairs, SparseLU, as_blocks, product_in_kernel
from jaxdist.network.balanced import MeshedTopology
from jaxdist.network.balanced_data import BalancedData
from jaxdist.powerflow.solvers.base import Injection, Iterate, Outcome, Stopping, iterate, largest
from jaxdist.powerflow.solvers.fixed_point import MOST_STEPS, error_left, or_else
from jaxdist.powerflow.solvers.polar_newton import MeshedSolver, polar, rectangular


class ChordSolver(MeshedSolver):
    unloaded: SparseLU  # the Jacobian

    def __init__(self, data: BalancedData, topology: MeshedTopology) -> None:
        assert data.held_q is None and data.zip_shares is None
        super().__init__(data, topology)
        constant = lax.stop_gradient(MeshedSolver(data, topology))
        none = xp.zeros((len(self.guess), 1))
        at = none, none, constant.start(none)
        self.unloaded = constant.jacobian_at(*at, constant.held_at(*at))

    @property
    def footprint(self) -> int:
        return 16 * len(self.guess)

    def iterate(self, p: Injection, q: Injection, state: Array, stopping: Stopping) -> Outcome:
        fixed, given = self.fixed[..., None], self.with_sources(self.given)
        per_held_v = xp.exp(-2 * given[:, 1])

        def step(voltage: Pairs) -> Pairs:
            current = product_in_kernel(self.admittance.plan, as_blocks(self.matrix), voltage)
            # The voltage is e + jf, and the current a + jb.
            (e, f), (a, b) = voltage.swapaxes(0, 1), current.swapaxes(0, 1)
            v = e * e + f * f
            active = xp.where(fixed[:, 0], 0, e * a + f * b - p)
            reactive = xp.where(fixed[:, 1], (v * per_held_v - 1) / 2, f * a - e * b - q)
            angle, log = self.unloaded.solve_in_kernel(rows(active, reactive)).swapaxes(0, 1)
            # Near exp(-log - j angle), but with no sine or cosine, which XLA does not vectorize.
            quarter = angle * angle / 4
            scale = (1 - log) / (1 + quarter)
            real, imaginary = scale * (1 - quarter), -scale * angle
            return rows(e * real - f * imaginary, e * imaginary + f * real)

        def advance(voltage: Pairs, last_size: Array, _: Array) -> Iterate[Array]:
            new = step(voltage)
            size = largest(new - voltage)
            return Iterate(new, error_left(size, last_size, stopping), size)

        few = stopping._replace(max_iterations=min(stopping.max_iterations, MOST_STEPS))
        start = rectangular(xp.where(fixed, given, state))
        quick, _ = iterate(advance, start, few, xp.full(p.shape[1], xp.inf, p.dtype))
        quick = quick._replace(state=xp.where(fixed, given, polar(quick.state)))
        return or_else(quick, partial(MeshedSolver.iterate, self, p, q, state, stopping))
