"""What the exact solvers return."""

import copy
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Int8

from jaxdist.errors import JaxdistError, unknown
from jaxdist.network.labels import Labels
from jaxdist.powerflow import phasors
from jaxdist.powerflow.reasons import Reasons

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
    current_squared: Array
    loading: Array  # a solver gives the share of the current limits alone


class SettingNames(NamedTuple):
    """What the columns of `Solution.settings` stand for."""

    taps: tuple[str, ...] = ()
    capacitors: tuple[str, ...] = ()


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
        converged: Whether each scenario's solution was checked to balance the power, and to be the
            operable one, `(...)`. Where it is false, `reason` says why.
        reason_code: The number of each scenario's `jd.Reason`, `(...)`.
        iterations: The number of steps that each scenario took, `(...)`.
        current_squared: The square of `current`. Use it in a loss, since its derivatives of every
            order are right at zero flow too.
        loading: The share of each branch's rating that is in use, `(..., branches)`; 0 where it
            has none. A current limit counts at every end and winding, and a limit on apparent
            power at the from end.
        p: With `controls=True`, the active injections `(..., ports)` once the inverters have
            acted. Otherwise None.
        q: The reactive injections, like `p`.
        hunting: With `controls=True`, whether a scenario failed because its controls never came
            to rest, `(...)`. Otherwise None.
        labels, settings, setting_names, across_ports: What `to_pandas`, `taps`, `capacitors` and
            `port_vm` read. Their layout is internal.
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
    current_squared: Float[Array, "*batch branches"] = None  # type: ignore[assignment]
    loading: Float[Array, "*batch branches"] = None  # type: ignore[assignment]
    p: Float[Array, "*batch ports"] | None = None
    q: Float[Array, "*batch ports"] | None = None
    hunting: Bool[Array, "*batch"] | None = None
    settings: Float[Array, "*batch settings"] | None = None
    setting_names: SettingNames = eqx.field(static=True, default=SettingNames())
    across_ports: Float[Array, "*batch ports"] | None = None
    reason_code: Int8[Array, "*batch"] = None  # type: ignore[assignment]

    @property
    def reason(self) -> Reasons:
        """Why each scenario failed, or `jd.Reason.converged`. It prints as a sentence."""
        return Reasons(self.reason_code)

    @property
    def port_vm(self) -> Float[Array, "*batch ports"]:
        """The voltage magnitude across each port, which is what its meter reads.

        It is per unit of its node's `base_kv`, and so near √3 between two phases. On a balanced
        network it is `vm`.
        """
        return self.vm if self.across_ports is None else self.across_ports

    @property
    def line_to_line(self) -> Float[Array, "*batch pairs"]:
        """The voltage magnitude between the phases of each bus, for each of `net.phase_pairs`.

        It is per unit of the nominal line-to-line voltage. On a balanced network it is `vm`.
        """
        if self.labels.is_balanced:
            return self.vm
        return phasors.line_to_line(self.vm, self.va, self.labels.phase_pairs.nodes)

    @property
    def unbalance(self) -> Float[Array, "*batch buses"]:
        """The negative-sequence voltage over the positive one, at each of `net.three_phase_buses`.

        0.02 is the usual limit of 2%. On a balanced network it is 0.
        """
        if self.labels.is_balanced:
            return phasors.no_unbalance(self.vm)
        return phasors.unbalance(self.vm, self.va, self.labels.three_phase_buses.nodes)

    @property
    def taps(self) -> dict[str, Float[Array, "*batch"]]:
        """The tap of each regulator, and of each transformer that `solve` was given one for.

        They are per unit, by name, with one value for each scenario. A scenario that failed has
        the settings that it started from.
        """
        return self._settings(self.setting_names.taps, 0)

    @property
    def capacitors(self) -> dict[str, Float[Array, "*batch"]]:
        """How far each capacitor is on, from 0 to 1, by name, with one value for each scenario."""
        return self._settings(self.setting_names.capacitors, len(self.setting_names.taps))

    def _settings(self, names: tuple[str, ...], first: int) -> dict[str, Array]:
        if self.settings is None:
            return {}
        return dict(zip(names, self._columns(self.settings)[first:], strict=False))

    def _columns(self, table: Array) -> tuple[Array, ...]:
        return jnp.unstack(table, axis=-1)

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
        current_squared: ArrayLike = 0.0,
        loading: ArrayLike = 0.0,
        port_vm: ArrayLike = 1.0,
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
            current_squared: Its squared currents, per unit.
            loading: The share of each rating that it uses.
            port_vm: Its voltage across each port of a multiphase network, per unit.

        Returns:
            A copy with these values in the failed scenarios. The other scenarios, `converged`
            and `iterations` are unchanged. `p` and `q` become 0 there.
        """
        values = (vm, va, p_from, q_from, p_to, q_to, current, losses, current_squared, loading)
        given = dict(zip(Results._fields, values, strict=True)) | {"p": 0.0, "q": 0.0}
        given["across_ports"] = port_vm
        own, filled = vars(self), copy.copy(self)
        vars(filled).update({k: self._filled(k, x) for k, x in given.items() if own[k] is not None})
        return filled

    def _filled(self, name: str, value: ArrayLike) -> Array:
        results, converged = getattr(self, name), self.converged
        try:
            fill = jnp.broadcast_to(jnp.asarray(value, results.dtype), results.shape)
        except (TypeError, ValueError) as error:
            raise JaxdistError(
                f"The value to fill {name} with must be a number, or an array that broadcasts to "
                f"{results.shape}: {error}"
            ) from error
        per_scenario = converged.shape + (1,) * (results.ndim - converged.ndim)
        return jnp.where(converged.reshape(per_scenario), results, fill)

    def to_pandas(self, quantity: str = "vm") -> "pandas.DataFrame":
        """Give one quantity as a table.

        Args:
            quantity: One of "vm", "va", "p_from", "q_from", "p_to", "q_to", "current",
                "current_squared", "loading", "port_vm", "line_to_line" and "unbalance".

        Returns:
            A table in the attribute's own unit, with a column for each place and a row for
            each scenario. Several batch axes are flattened into one.
        """
        import pandas

        labels = self.labels
        by_quantity = {name: labels.branches for name in Results._fields if name != "losses"} | {
            "vm": labels.nodes,
            "va": labels.nodes,
            "port_vm": labels.ports,
            "line_to_line": labels.phase_pairs.names,
            "unbalance": labels.three_phase_buses.names,
        }
        if quantity not in by_quantity:
            raise unknown("quantity", quantity, list(by_quantity))
        columns = by_quantity[quantity]
        values = np.asarray(getattr(self, quantity)).reshape(self.converged.size, len(columns))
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


def wrapped(angle: Array) -> Array:
    """The same angle between -π and π."""
    return angle - 2 * np.pi * jnp.round(angle / (2 * np.pi))
