"""The exact power flow's own slopes, centred on a training set."""

from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ANY_SIZE, is_concrete, staged
from jaxdist.errors import JaxdistError
from jaxdist.fitting.data import with_unmetered_solved
from jaxdist.fitting.task import (
    FitResult,
    FitTask,
    beyond_noise,
    direct_result,
    refuse_options,
)
from jaxdist.linear.linear_form import LinearForm, LinearRows
from jaxdist.linear.linearization import (
    Linearization,
    linearization_at,
    linearization_over,
    tangent_of,
)
from jaxdist.linear.parameters import parameters, with_parameters, with_saved_parameters
from jaxdist.linear.prediction import (
    Chunk,
    Flows,
    Injections,
    Voltages,
    checked_network,
    predict,
)
from jaxdist.linear.tangent import Tangent
from jaxdist.models.model import AffineModel, SavedState, assembled, predicts_as
from jaxdist.network.network import Network
from jaxdist.powerflow import inputs

# The flows and the ports' slopes are means over solved scenarios; more than this adds little.
_MOST_SOLVED = 256


class FittedTangent(AffineModel):
    """v = v0 + gain ∘ J (s - s0) + gamma, with J the exact slopes around the mean injection s0.

    It is about as accurate as any affine model can be, and stays right in directions in which
    the data never moved. J is kept as the sparse circuit equations, so time and memory are O(n).
    Until it is fitted, it is the tangent at the feeder's own load.

    Args:
        net: The network, of any kind.

    Attributes:
        gain: A factor on each node's slopes, `(nodes,)`. It is 1 unless the data asks for more.
        gamma: The bias of each squared voltage, `(nodes,)`, per unit.
    """

    linearization: Linearization
    tangent: Tangent
    gain: Float[Array, " nodes"]
    gamma: Float[Array, " nodes"]

    def __init__(self, net: Network) -> None:
        self.net = checked_network(net, self)
        for level in (1, 0.5, 0.1, 0):  # a lighter load, if the feeder cannot carry its own
            self.linearization = linearization_at(net, net.p, net.q, level)
            if _is_solved(self.linearization):
                break
        self.tangent = tangent_of(net.grid, self.linearization)
        self.gain, self.gamma = _neutral_parameters(net).values()

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        return predict(self.net, _voltages, self._parts(), p, q)

    def flows(self, p: Injections, q: Injections) -> Flows:
        """Predict the flows.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.

        Returns:
            The active and the reactive power into the from end of each branch, `(..., branches)`,
            per unit.
        """
        return self._branches(p, q)[:2]

    def losses(self, p: Injections, q: Injections) -> Float[Array, "*batch"]:
        """Predict the losses. They are affine here, so they hold only near the training set's mean.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.

        Returns:
            The active power lost in the branches, `(...)`, per unit.
        """
        return self._branches(p, q)[2]

    def fit_directly(self, task: FitTask) -> FitResult[Self]:
        name, advice = type(self).__name__, "Its slopes are the exact solver's."
        refuse_options(
            name, advice, regularization=task.regularization, slope_weight=task.slope_weight
        )
        data = task.scenarios
        solved = data[:: -(-len(data) // _MOST_SOLVED)]
        linearization = linearization_over(self.net, solved.p, solved.q)
        if not _is_solved(linearization):
            cause = inputs.why_failed(self.net, data.p, data.q)
            raise JaxdistError(f"The power flow has no solution around these scenarios. {cause}")
        plain = with_parameters(self._around(linearization), _neutral_parameters(self.net))
        gain, gamma = _gain_and_bias(
            plain(data.p, data.q),
            linearization.point.vm,
            with_unmetered_solved(self.net, data),
            None if task.trains("gain") else self.gain,
        )
        values = {"gain": gain, "gamma": gamma if task.trains("gamma") else self.gamma}
        return direct_result(self, with_parameters(plain, values), task)

    def saved_state(self) -> SavedState:
        return SavedState({}, self.linearization.arrays() | parameters(self))

    @classmethod
    def from_saved_state(cls, net: Network, state: SavedState) -> Self:
        at = Linearization.from_arrays(state.arrays)
        fields = {"linearization": at, "tangent": tangent_of(net.grid, at)}
        model = assembled(cls, FittedTangent, net, **fields, **_neutral_parameters(net))
        return with_saved_parameters(model, state.arrays)

    def linear_form(self) -> LinearForm:
        if not predicts_as(self, FittedTangent):
            return super().linear_form()
        rows, count = self.tangent.rows(self.net), len(self.net.branches)
        zero = np.zeros(len(self.net.ports), self.net.p.dtype)
        *flows, losses = self._branches(zero, zero)
        total_loss = sparse.csr_array(np.ones((1, count))) @ rows.branches[2 * count :]
        return LinearForm(
            index=LinearRows(
                sparse.diags_array(np.asarray(self.gain, float)) @ rows.voltages,
                np.asarray(self(zero, zero)),
            ),
            flows=LinearRows(rows.branches[: 2 * count], np.concatenate(flows)),
            losses=LinearRows(total_loss, np.reshape(losses, 1)),
            states=LinearRows(rows.states, np.zeros(len(rows.state_names))),
            state_names=rows.state_names,
        )

    def _around(self, linearization: Linearization) -> Self:
        new = linearization, tangent_of(self.net.grid, linearization)
        return eqx.tree_at(lambda model: (model.linearization, model.tangent), self, new)

    def _parts(self) -> "_Parts":
        return _Parts(self.linearization, self.tangent, self.gain, self.gamma)

    def _branches(self, p: Injections, q: Injections) -> tuple[Array, Array, Array]:
        return predict(self.net, _branches, self._parts(), p, q, 30 * len(self.net.nodes))


class _Parts(NamedTuple):
    linearization: Linearization
    tangent: Tangent
    gain: Array
    gamma: Array

    def changes(self, chunk: Chunk) -> Chunk:
        point = self.linearization.point
        return chunk[0] - point.p[:, None], chunk[1] - point.q[:, None]


def _voltages(parts: _Parts, chunk: Chunk) -> Array:
    centre = parts.linearization.point.vm**2 + parts.gamma
    return centre[:, None] + parts.gain[:, None] * parts.tangent.voltages(parts.changes(chunk))


def _branches(parts: _Parts, chunk: Chunk) -> tuple[Array, Array, Array]:
    values = parts.linearization.branches[..., None] + parts.tangent.branches(parts.changes(chunk))
    return values[:, 0], values[:, 1], values[:, 2].sum(axis=0)


def _neutral_parameters(net: Network) -> dict[str, Array]:
    ones = np.ones(len(net.nodes), net.p.dtype)
    return {"gain": to_device(ones), "gamma": to_device(0 * ones)}


def _is_solved(linearization: Linearization) -> bool:
    """Under `jit` that cannot be known, and a failure shows as NaN."""
    vm = linearization.point.vm
    return not is_concrete(vm) or bool(np.isfinite(vm).all())


@staged(ANY_SIZE)
def _gain_and_bias(
    tangent: Float[Array, "scenarios nodes"], vm0: Array, true: Array, fixed_gain: Array | None
) -> tuple[Array, Array]:
    """Regress each node's true squared voltage on the tangent's, leaving out gaps."""
    known = ~xp.isnan(true)
    count = known.sum(axis=0, dtype=tangent.dtype)

    def mean(values: Array) -> Array:
        return xp.where(known, values, 0).sum(axis=0) / xp.maximum(count, 1)

    change, error = tangent - vm0**2, xp.nan_to_num(true).astype(tangent.dtype) - tangent
    centred, residual = change - mean(change), error - mean(error)
    variance = mean(centred**2) + (100 * xp.finfo(tangent.dtype).eps) ** 2
    excess = mean(centred * residual) / variance
    excess = beyond_noise(excess, mean((residual - excess * centred) ** 2) / variance, count)
    gain = xp.clip(1 + excess, 0.1, 10) if fixed_gain is None else fixed_gain
    return gain, mean(error - (gain - 1) * change)
