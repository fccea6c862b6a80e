"""Parameterized linear power flow (Marković and Hodge), equations (13) and (27)."""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple, Self

import equinox as eqx
from jaxtyping import Array

from jaxdist.batching.arrays import to_device, xp
from jaxdist.errors import JaxdistError, UnsupportedError
from jaxdist.fitting.gaussian_process import GaussianProcesses, fit_process, line_inputs
from jaxdist.fitting.task import FitResult, FitTask, reached_minimum, refuse_options
from jaxdist.linear.linear_form import LinearForm
from jaxdist.linear.parameters import fields_of
from jaxdist.linear.prediction import Chunk, Injections, Voltages, magnitude, predict
from jaxdist.linear.radial_circuit import radial_circuit
from jaxdist.linear.tree_map import TreeMap, linearize
from jaxdist.models.model import Model, SavedState, with_training_range
from jaxdist.models.optimized import OptimizedLinDistFlow
from jaxdist.network.network import Network


class ParameterizedLinearPowerFlow(Model):
    """Each line's drop is (2 - α)(rP + xQ), with α from a Gaussian process that `fit` trains.

    Unfitted, it is LinDistFlow. On multiphase feeders α scales each phase's whole drop, mutual
    terms included.

    Args:
        net: A radial network, balanced or multiphase.
        pooled: Let all lines share one process, on the injection at their far end, as in the
            paper. By default every line has its own, on its flow (P, Q).
    """

    physical: TreeMap
    process: GaussianProcesses | None
    pooled: bool = eqx.field(static=True)

    def __init__(self, net: Network, *, pooled: bool = False) -> None:
        self.net, self.process, self.pooled = net, None, pooled
        self.physical = linearize(radial_circuit(net, self))

    def __call__(self, p: Injections, q: Injections) -> Voltages:
        return self._predict(_voltages, p, q)

    def interval(
        self, p: Injections, q: Injections, probability: float = 0.95
    ) -> tuple[Voltages, Voltages]:
        """Give the Gaussian process's posterior interval. It has no coverage guarantee.

        The lines' deviations add along each path.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.
            probability: The posterior mass of the interval, between 0 and 1.

        Returns:
            The lowest and the highest magnitudes, `(..., nodes)`, per unit.
        """
        if self.process is None or not 0 < probability < 1:
            raise JaxdistError("interval needs a fitted model and a probability between 0 and 1.")
        margin = NormalDist().inv_cdf((1 + probability) / 2) * self._predict(_deviation, p, q)
        mean = self(p, q)
        return magnitude(mean - margin), magnitude(mean + margin)

    def freeze(
        self, p: Injections | None = None, q: Injections | None = None
    ) -> OptimizedLinDistFlow:
        """Hold α at its value in one scenario.

        Args:
            p, q: That scenario's injections `(ports,)`, per unit. By default the feeder's own.

        Returns:
            The affine model that agrees with this one there.
        """
        alpha = self._predict(_alpha, p, q)
        if alpha.ndim != 1:
            raise JaxdistError("freeze takes one scenario. Use jax.vmap for several.")
        model = OptimizedLinDistFlow(self.net)
        scaled = tuple((d.T * (1 - alpha / 2)).T for d in (model.d_r, model.d_x))
        frozen = eqx.tree_at(lambda model: (model.d_r, model.d_x), model, scaled)
        return with_training_range(frozen, self.training_range)

    def parameter_count(self) -> int:
        process = self.process
        return (
            0 if process is None else process.log_hyperparameters.size + process.coefficients.size
        )

    def fits_directly(self, method: str) -> bool:
        return method == "tnc"

    def fit_directly(self, task: FitTask) -> FitResult[Self]:
        advice = "It is trained by marginal likelihood."
        refuse_options(type(self).__name__, advice, weights=task.weighted or None, train=task.train)
        process, state = fit_process(
            self.physical, self.pooled, self.net.labels.scored, task.scenarios, task.steps
        )
        return FitResult(self._with(process), to_device(state.history), reached_minimum(state))

    def saved_state(self) -> SavedState:
        arrays = {} if self.process is None else fields_of(self.process)
        return SavedState({"pooled": self.pooled}, arrays)

    @classmethod
    def from_saved_state(cls, net: Network, state: SavedState) -> Self:
        model = cls(net, pooled=bool(state.options["pooled"]))
        return model._with(GaussianProcesses(**state.arrays)) if state.arrays else model

    def linear_form(self) -> LinearForm:
        raise UnsupportedError(
            "A convex program needs a model that is affine in squared voltage, and "
            f"{type(self).__name__} is not. Call its freeze(), or use a jd.AffineModel such as "
            "LinDistFlow."
        )

    def _with(self, process: GaussianProcesses) -> Self:
        return eqx.tree_at(lambda model: model.process, self, process, is_leaf=lambda x: x is None)

    def _predict(
        self,
        kernel: "Callable[[_ProcessParts, Chunk], Array]",
        p: Injections | None,
        q: Injections | None,
    ) -> Array:
        points = 1 if self.process is None else self.process.inputs.shape[1]
        operator = _ProcessParts(self.physical, self.process, self.pooled)
        return predict(self.net, kernel, operator, p, q, (6 + points) * len(self.net.nodes))


class _ProcessParts(NamedTuple):
    physical: TreeMap
    process: GaussianProcesses | None
    pooled: bool


def _ask(
    parts: _ProcessParts, method: Callable[[GaussianProcesses, Array], Array], chunk: Chunk
) -> tuple[Array, Array]:
    """Per node: what `method` of the process gives for α, and the line's rP + xQ."""
    seen, half_drop = line_inputs(parts.physical, parts.pooled, chunk)
    if parts.process is None:
        return xp.zeros_like(half_drop), half_drop
    queries = seen.swapaxes(0, 1).reshape(1, 2, -1) if parts.pooled else seen
    return method(parts.process, queries).reshape(half_drop.shape), half_drop


def _alpha(parts: _ProcessParts, chunk: Chunk) -> Array:
    return _ask(parts, GaussianProcesses.mean, chunk)[0]


def _voltages(parts: _ProcessParts, chunk: Chunk) -> Array:
    alpha, half_drop = _ask(parts, GaussianProcesses.mean, chunk)
    physical = parts.physical
    return physical.voltages(chunk) - physical.spread(physical.buses.to_blocks(alpha * half_drop))


def _deviation(parts: _ProcessParts, chunk: Chunk) -> Array:
    variance, half_drop = _ask(parts, GaussianProcesses.variance, chunk)
    per_line = xp.sqrt(variance) * xp.abs(half_drop)
    return xp.abs(parts.physical.spread(parts.physical.buses.to_blocks(per_line)))
