"""Fitted parameters on other topologies (Taheri et al., V-F), and one fit for many."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdist.errors import JaxdistError, UnsupportedError
from jaxdist.fitting.data import Scenarios, TrainingRange, aligned, scored_nodes
from jaxdist.linear.parameters import Fixed, with_parameters
from jaxdist.linear.prediction import Injections, Voltages, magnitude
from jaxdist.linear.sparse_form import feeding_lines
from jaxdist.models.calibrated import Calibrated, without_bands
from jaxdist.models.model import with_training_range
from jaxdist.models.optimized import PARAMETERS, OptimizedLinDistFlow
from jaxdist.network.network import Network
from jaxdist.network.stacking import stack
from jaxdist.training.fit import fit


class LineKey(NamedTuple):
    branches: tuple[str, ...]
    row_phase: str
    column_phase: str


def line_keys(model: OptimizedLinDistFlow) -> list[LineKey]:
    """What each number of d_r belongs to, whichever way the line points: branches and phases."""
    net, buses = model.net, model.physical.buses
    feeding = feeding_lines(net, model.physical)
    phase = [node.rpartition(".")[2] if net.is_multiphase else "" for node in net.nodes] + ["none"]
    members, blocks = np.asarray(buses.node), np.asarray(buses.slot) // buses.k
    return [
        LineKey(feeding[node] or ("source", net.nodes[node]), phase[node], phase[mate])
        for node, block in enumerate(blocks)
        for mate in members[block]
    ]


class SharedParameters(eqx.Module):
    """One parameter set for several topologies. Lines hold changes from their physical values."""

    change_r: Float[Array, " keys"]
    change_x: Float[Array, " keys"]
    gamma: Float[Array, " nodes"]
    rho: Float[Array, " ports"]
    varrho: Float[Array, " ports"]

    @classmethod
    def of(
        cls,
        fitted: OptimizedLinDistFlow,
        physical: OptimizedLinDistFlow,
        index: Int[Array, " entries"],
        size: int,
    ) -> Self:
        def spread(change: Array) -> Array:
            return jnp.zeros(size, change.dtype).at[index].set(change.ravel())

        changes = spread(fitted.d_r - physical.d_r), spread(fitted.d_x - physical.d_x)
        return cls(*changes, fitted.gamma, fitted.rho, fitted.varrho)

    def on(
        self, physical: OptimizedLinDistFlow, index: Int[Array, " entries"]
    ) -> OptimizedLinDistFlow:
        d_r = physical.d_r + self.change_r[index].reshape(physical.d_r.shape)
        d_x = physical.d_x + self.change_x[index].reshape(physical.d_x.shape)
        values = d_r, d_x, self.gamma, self.rho, self.varrho
        return with_parameters(physical, dict(zip(PARAMETERS, values, strict=True)))


def number_lines(
    models: Sequence[OptimizedLinDistFlow],
) -> tuple[Int[Array, "models entries"], int]:
    """Each model's entries as indices into one list of all their lines, and its length."""
    if len({(model.net.nodes, model.net.ports, model.net.branches) for model in models}) != 1:
        raise JaxdistError("These are not topologies of one feeder. Make them with net.switch.")
    numbers: dict[LineKey, int] = {}
    rows = [[numbers.setdefault(key, len(numbers)) for key in line_keys(m)] for m in models]
    return jnp.asarray(np.array(rows, np.int32)), len(numbers)


def carry_over(model: OptimizedLinDistFlow | Calibrated, net: Network) -> OptimizedLinDistFlow:
    """Put a fitted model on another topology of its feeder.

    Lines that stay closed keep their fitted corrections, newly closed ones take their physical
    values, and the biases are unchanged.

    Args:
        model: The fitted model. Its error bands are dropped.
        net: The same feeder with other lines open, from `net.switch`.

    Returns:
        The model on `net`.
    """
    fitted = without_bands(model)
    if not isinstance(fitted, OptimizedLinDistFlow):
        raise JaxdistError(
            f"carry_over takes an OptimizedLinDistFlow, not {type(fitted).__name__}."
        )
    old, new = OptimizedLinDistFlow(fitted.net), OptimizedLinDistFlow(net)
    index, size = number_lines([old, new])
    carried = SharedParameters.of(fitted, old, index[0], size).on(new, index[1])
    return with_training_range(carried, fitted.training_range)


class _Topologies(Fixed):
    physical: OptimizedLinDistFlow
    index: Int[Array, "topologies entries"]


class _Joint(eqx.Module):
    """Predicts the scenarios of all topologies, laid end to end."""

    shared: SharedParameters
    topologies: _Topologies

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        def one(each: tuple[_Topologies, Array, Array]) -> Array:
            return self.shared.on(each[0].physical, each[0].index)(*each[1:])

        split = (jnp.reshape(x, (len(self.topologies.index), -1, jnp.shape(x)[-1])) for x in (p, q))
        return jnp.concatenate(jax.lax.map(one, (self.topologies, *split)))


def fit_jointly(
    nets: Sequence[Network], scenarios: Sequence[Scenarios], *, steps: int = 30
) -> list[OptimizedLinDistFlow]:
    """Fit one parameter set to several topologies, by TNC.

    Each topology's squared error counts relative to LinDistFlow's there, so that the heavily
    loaded ones do not decide the fit alone.

    Args:
        nets: Radial configurations of one feeder.
        scenarios: The training set of each.
        steps: The most iterations.

    Returns:
        That parameter set as a model on each network.
    """
    if len(nets) != len(scenarios) or not len(nets):
        raise JaxdistError(f"Give scenarios for each network: {len(nets)} and {len(scenarios)}.")
    models = [OptimizedLinDistFlow(net) for net in nets]
    scenarios = [aligned(model, data) for model, data in zip(models, scenarios, strict=True)]
    if any(getattr(data, "source_vm", None) is not None for data in scenarios):
        raise UnsupportedError("A joint fit takes no source_vm. Draw the scenarios without it.")
    scored = [scored_nodes(model, data) for model, data in zip(models, scenarios, strict=True)][0]
    index, size = number_lines(models)
    longest = max(map(len, scenarios))

    def joined(name: str, fill: float) -> np.ndarray:
        parts = (np.asarray(getattr(data, name)) for data in scenarios)
        pad = (np.pad(x, ((0, longest - len(x)), (0, 0)), constant_values=fill) for x in parts)
        return np.concatenate(list(pad))

    data = Scenarios(joined("p", 0), joined("q", 0), joined("vm", np.nan), labels=nets[0].labels)
    shared = SharedParameters.of(models[0], models[0], index[0], size)
    joint = _Joint(shared, _Topologies(stack(models), index))
    errors = np.asarray(magnitude(eqx.filter_jit(joint)(data.p, data.q)) - data.vm)[:, scored]
    baseline = np.nanmean(errors.reshape(len(nets), -1) ** 2, axis=1) + 1e-30

    def relative(predicted: Array, true: Array) -> Array:
        return (((predicted - true) ** 2).reshape(len(nets), -1).mean(axis=1) / baseline).mean()

    shared = fit(joint, data, loss=relative, steps=steps).model.shared
    return [
        with_training_range(shared.on(model, row), TrainingRange.of(own.p, own.q))
        for model, row, own in zip(models, index, scenarios, strict=True)
    ]
