"""What the exact solvers return."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxdist.errors import JaxdistError, unknown
from jaxdist.network.labels import Labels

if TYPE_CHECKING:
    import pandas


class Results(NamedTuple):
    """The differentiable part of a `Solution`."""

    vm: Array
    va: Array
    p_from: Array
    q_from: Array
    p_to: Array
    q_to: Array
    current: Array
    losses: Array


class Solution(eqx.Module):
    """The exact power flow of a batch of scenarios, whose axes are the `...` of each shape.

    The results of a scenario that did not converge are NaN, until `fill_failed` replaces them.

    Attributes:
        vm: The voltage magnitude `(..., nodes)`, per unit.
        va: The voltage angle `(..., nodes)`, in radians from -π to π.
        p_from: The active power into each branch at its from end, `(..., branches)`, per unit.
        q_from: The reactive power into each branch at its from end, like `p_from`.
        p_to: The active power into each branch at its to end, like `p_from`. It is negative
            where power flows from the from end to the to end.
        q_to: The reactive power into each branch at its to end, like `p_from`.
        current: The current magnitude at the from end, `(..., branches)`, per unit.
        losses: The active power lost in all branches together, `(...)`, per unit.
        converged: Whether each scenario met the tolerance, `(...)`.
        iterations: The number of steps that each scenario took, `(...)`.
        labels: The network's names, for `to_pandas`. Their layout is internal.
    """

    vm: Float[Array, "*batch nodes"]
    va: Float[Array, "*batch nodes"]
    p_from: Float[Array, "*batch branches"]
    q_from: Float[Array, "*batch branches"]
    p_to: Float[Array, "*batch branches"]
    q_to: Float[Array, "*batch branches"]
    current: Float[Array, "*batch branches"]
    losses: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    labels: Labels = eqx.field(static=True)

    def fill_failed(
        self,
        *,
        vm: ArrayLike = 1.0,
        va: ArrayLike = 0.0,
        p_from: ArrayLike = 0.0,
        q_from: ArrayLike = 0.0,
        p_to: ArrayLike = 0.0,
        q_to: ArrayLike = 0.0,
        current: ArrayLike = 0.0,
        losses: ArrayLike = 0.0,
    ) -> "Solution":
        """Replace the NaN results of failed scenarios, so that they can enter a loss.

        Masking a loss afterwards is not enough: the gradient of
        `jnp.where(converged, k * losses, 0)` in `k` is 0 times NaN. This works under `jit`, `vmap`
        and `grad`. Each value is a number, or an array that broadcasts to its attribute's shape.

        Args:
            vm: The voltage magnitude that a failed scenario gets, per unit.
            va: Its voltage angle, in radians.
            p_from: Its active power into each branch at the from end, per unit.
            q_from: Its reactive power into each branch at the from end, per unit.
            p_to: Its active power into each branch at the to end, per unit.
            q_to: Its reactive power into each branch at the to end, per unit.
            current: Its current magnitude at the from end of each branch, per unit.
            losses: Its active losses, per unit.

        Returns:
            A copy with these values in the failed scenarios. The other scenarios, `converged`
            and `iterations` are unchanged.
        """
        values = (vm, va, p_from, q_from, p_to, q_to, current, losses)
        filled = {
            name: _filled(name, getattr(self, name), self.converged, value)
            for name, value in zip(Results._fields, values, strict=True)
        }
        return Solution(
            **filled, converged=self.converged, iterations=self.iterations, labels=self.labels
        )

    def to_pandas(self, quantity: str = "vm") -> "pandas.DataFrame":
        """Give one quantity as a table.

        Args:
            quantity: One of "vm", "va", "p_from", "q_from", "p_to", "q_to" and "current".

        Returns:
            A table in the attribute's own unit, with a column for each node or branch and a row
            for each scenario. Several batch axes are flattened into one.
        """
        import pandas

        quantities = Results._fields[:-1]
        if quantity not in quantities:
            raise unknown("quantity", quantity, quantities)
        columns = self.labels.nodes if quantity in ("vm", "va") else self.labels.branches
        values = np.asarray(getattr(self, quantity)).reshape(-1, len(columns))
        return pandas.DataFrame(values, columns=list(columns)).rename_axis("scenario")

    def __repr__(self) -> str:
        if isinstance(self.vm, jax.core.Tracer) or not eqx.is_array(self.vm):
            return f"Solution(vm={self.vm})"
        converged = np.asarray(self.converged, bool)
        text = f"{converged.sum():,} of {converged.size:,} converged"
        if converged.any():
            vm = np.asarray(self.vm)[converged]
            kw = np.asarray(self.losses)[converged].mean() * self.labels.base_mva * 1e3
            text += f", vm {vm.min():.4f} to {vm.max():.4f} p.u., mean losses {kw:.2f} kW"
        return f"Solution({text})"


def _filled(name: str, results: Array, converged: Bool[Array, "*batch"], value: ArrayLike) -> Array:
    try:
        fill = jnp.broadcast_to(jnp.asarray(value, results.dtype), results.shape)
    except (TypeError, ValueError) as error:
        raise JaxdistError(
            f"The value to fill {name} with must be a number, or an array that broadcasts to "
            f"{results.shape}: {error}"
        ) from error
    per_scenario = converged.shape + (1,) * (results.ndim - converged.ndim)
    return jnp.where(converged.reshape(per_scenario), results, fill)


def safe_sqrt(values: Array) -> Array:
    """The square root, with a zero derivative at zero."""
    zero = values == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, values)))


def wrapped(angle: Array) -> Array:
    """The same angle between -π and π."""
    return angle - 2 * np.pi * jnp.round(angle / (2 * np.pi))
