"""Preconditioned conjugate gradients, which minimize x·A x - 2 b·x + c.

See Hestenes and Stiefel, "Methods of Conjugate Gradients for Solving Linear Systems". With r the
residual b - A x, and z = M⁻¹ r:

    α = r·z / d·A d        x ← x + α d        d ← z' + (r'·z' / r·z) d
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array

from jaxdist.batching.arrays import lax, xp


class EarlyStop(NamedTuple):
    """After `steps`, stop once the quadratic can fall by no more than `share` of itself."""

    steps: int
    share: float


class _ConjugateIterate(NamedTuple):
    step: Array
    x: Array
    value: Array  # of the quadratic
    residual: Array
    direction: Array
    energy: Array  # the residual's squared size, as the preconditioner measures it


def conjugate_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    steps: int,
    tolerance: Array | float,
    constant: Array,
    early: EarlyStop,
) -> tuple[Array, Array]:
    """The solution of A x = b, and an estimate of how much further the quadratic could fall.

    `tolerance` is on that estimate, relative to the first one. If `constant` is 0, only it counts.
    """

    def step(search: _ConjugateIterate) -> _ConjugateIterate:
        index, x, value, residual, direction, energy = search
        pushed = product(direction)
        length = energy / xp.vdot(direction, pushed)
        residual = residual - length * pushed
        preferred = precondition(residual)
        new = xp.vdot(residual, preferred)
        turned = preferred + new / energy * direction
        return _ConjugateIterate(
            index + 1, x + length * direction, value - length * energy, residual, turned, new
        )

    def goes_on(search: _ConjugateIterate) -> Array:
        matters = (search.step < early.steps) | (search.energy > early.share * search.value)
        return (search.step < steps) & (search.energy > tolerance * energy) & matters

    direction = precondition(right)
    energy, value = xp.vdot(right, direction), xp.asarray(constant, right.dtype)
    start = _ConjugateIterate(xp.array(0), xp.zeros_like(right), value, right, direction, energy)
    found = lax.while_loop(goes_on, step, start)
    return found.x, found.energy
