"""Optimized LinDistFlow (Taheri, Gupta and Molzahn), equations (4) and (8)."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Array, Float
from scipy.sparse.linalg import splu

from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ALWAYS, ANY_SIZE, staged
from jaxdist.errors import UnsupportedError
from jaxdist.fitting.data import Scenarios
from jaxdist.fitting.least_squares import LinearProblem
from jaxdist.fitting.slope_penalty import choose_slope_penalty
from jaxdist.fitting.slope_probes import Pair, SlopeTarget, slope_target
from jaxdist.fitting.task import FitResult, FitSpace, FitTask, squared_error
from jaxdist.fitting.whitening import Changes, Trained, Whitening
from jaxdist.linear.parameters import with_parameters, with_saved_parameters
from jaxdist.linear.prediction import AnyPredictor, Predictor
from jaxdist.linear.radial_circuit import radial_circuit
from jaxdist.linear.setting_slopes import SettingSlopes, only_sources
from jaxdist.linear.sparse_form import sparse_form
from jaxdist.linear.tree_map import TreeMap, linearize
from jaxdist.models.bases import TreeModel
from jaxdist.models.model import SavedState, predicts_as
from jaxdist.network.network import Network
from jaxdist.powerflow.settings import own_settings

PARAMETERS = ("d_r", "d_x", "gamma", "rho", "varrho")
_MOST_ON_HOST = 200_000  # numbers in a model whose map is rebuilt in NumPy, at each prediction


class OptimizedLinDistFlow(TreeModel):
    """v = v0 + 2 A⁻¹ D_r A⁻ᵀ (p + ρ) + 2 A⁻¹ D_x A⁻ᵀ (q + ϱ) + γ. It starts as LinDistFlow.

    The parameters correct voltages only: `flows` stays LinDistFlow's.

    Args:
        net: A radial network, balanced or multiphase.

    Attributes:
        d_r, d_x: Per node, the coefficient of the line that feeds it, per unit; unused at a
            source. Multiphase: `(nodes, k)`, the node's row of ℍ^P / 2 and ℍ^Q / 2 for injections.
        gamma: The bias of each squared voltage, `(nodes,)`.
        rho, varrho: The bias of each port's active and reactive injection, `(ports,)`.
    """

    physical: TreeMap
    d_r: Float[Array, " nodes *k"]
    d_x: Float[Array, " nodes *k"]
    gamma: Float[Array, " nodes"]
    rho: Float[Array, " ports"]
    varrho: Float[Array, " ports"]

    def __init__(self, net: Network) -> None:
        self.net = net
        self.physical = linearize(radial_circuit(net, self))
        self.d_r, self.d_x, self.gamma, self.rho, self.varrho = initial_parameters(self.physical)

    def tree_map(self) -> TreeMap:
        return _fitted(self.physical, *(getattr(self, name) for name in PARAMETERS))

    def blocks(self) -> dict[tuple[str, ...], tuple[np.ndarray, np.ndarray]]:
        """Give the coefficients line by line.

        Returns:
            ℍ^P and ℍ^Q of each line, per unit and signed for injections, keyed by the nodes that
            the line feeds.
        """
        buses, size = self.physical.buses, len(self.net.nodes)
        active, reactive = (2 * np.asarray(d).reshape(size, -1) for d in (self.d_r, self.d_x))
        members = (row[row < size] for row in np.asarray(buses.node)[buses.tree.depth > 0])
        return {
            tuple(self.net.nodes[node] for node in nodes): (
                active[nodes, : len(nodes)],
                reactive[nodes, : len(nodes)],
            )
            for nodes in members
        }

    def fits_directly(self, method: str) -> bool:
        return method == "lstsq" and predicts_as(self, TreeModel)

    def fit_directly(self, task: FitTask) -> FitResult[Self]:
        trained = _linear_parameters(task)
        if not (trained.gamma or set(task.train or ()) <= {"d_r", "d_x"}):
            raise UnsupportedError(
                'method="lstsq" fits d_r, d_x and gamma. For rho and varrho without gamma, use '
                '"tnc" or an optax optimizer.'
            )
        values, history, converged = _least_squares(self, _linear_problem(self, task))
        return FitResult(with_parameters(self, values), history, converged)

    def fit_space(self, task: FitTask) -> FitSpace:
        if not any(_linear_parameters(task)):
            return FitSpace()
        predicted = self(task.scenarios.p, task.scenarios.q)
        return _fit_space(_linear_problem(self, task), self.physical, predicted)

    def saved_state(self) -> SavedState:
        r, x, *_ = initial_parameters(self.physical)
        fitted = {name: getattr(self, name) for name in PARAMETERS}
        return self._and_slopes(SavedState({}, fitted | {"physical_r": r, "physical_x": x}))

    @classmethod
    def from_saved_state(cls, net: Network, state: SavedState) -> Self:
        model, saved = cls(net), state.arrays
        # An ungrounded winding has huge coefficients, which cancel only with this machine's own
        # rounding of the no-load voltages. So what carries over is the change from physical.
        d_r = _rebased(saved["d_r"], saved["physical_r"], model.d_r)
        d_x = _rebased(saved["d_x"], saved["physical_x"], model.d_x)
        model = with_saved_parameters(model, {**saved, "d_r": d_r, "d_x": d_x})
        return model._with_saved_slopes(state)

    def _recentred(self, slopes: SettingSlopes) -> Self:
        """Its ridge holds it near where it starts, so the start follows the source."""
        own = self.setting_slopes
        before = own_settings(self.net, only_sources(self.net)) if own is None else own.centre
        gamma = _bias_at_centre(self.gamma, slopes, before)
        return with_parameters(self._with_slopes(slopes), {"gamma": gamma})


@staged(ALWAYS)
def _bias_at_centre(gamma: Array, slopes: SettingSlopes, before: Array) -> Array:
    return gamma + slopes.voltages @ (slopes.centre**2 - before**2)


class _Space(FitSpace):
    """The parameters themselves, with a penalty on the error of their slopes."""

    target: SlopeTarget | None
    slope_weights: Pair
    error_size: Array  # the root mean square error of v at the start

    def penalty(self, model: Predictor, variables: Array | None) -> Array | float:
        if self.target is None:
            return 0.0
        assert isinstance(model, OptimizedLinDistFlow)
        response = model.tree_map().of_changes().voltages(self.target.changes)
        return self.slope_weights @ self.target.mismatch(response) / self.error_size**2


class _WhitenedSpace(_Space):
    whitening: Whitening
    bias_step: Array | None

    def start(self) -> Array:
        return to_device(np.zeros(self.whitening.used.shape, self.whitening.used.dtype))

    def step_sizes(self, trained: dict[str, Array]) -> dict[str, Array | None]:
        return {
            name: self.bias_step if name in ("rho", "varrho") else None
            for name in trained
            if name not in Trained._fields
        }

    @staged(ANY_SIZE)
    def moved(self, model: AnyPredictor, variables: Array) -> AnyPredictor:
        assert isinstance(model, OptimizedLinDistFlow)
        changes = self.error_size * self.whitening.changes(variables)
        return with_parameters(model, _changed(model, changes))

    def penalty(self, model: Predictor, variables: Array | None) -> Array:
        assert variables is not None
        ridge = self.whitening.penalty(self.whitening.changes(variables))
        return ridge + super().penalty(model, variables)


@staged(ANY_SIZE)
def _fit_space(problem: LinearProblem, physical: TreeMap, predicted: Array) -> _Space:
    task, data = problem.task, problem.task.scenarios
    first_loss = squared_error(predicted, task)
    error_size = xp.sqrt(first_loss) + xp.finfo(first_loss.dtype).eps
    slope_weights = choose_slope_penalty(problem, physical).weights
    if task.bounded:
        return _Space(problem.target, slope_weights, error_size)
    # γ can do all that ρ and ϱ can, so they need only small steps.
    bias_step = 1e-3 * xp.abs(xp.stack([data.p, data.q])).mean() if problem.trained.gamma else None
    return _WhitenedSpace(
        problem.target, slope_weights, error_size, problem.whitening(slope_weights), bias_step
    )


def _linear_parameters(task: FitTask) -> Trained:
    return Trained(*map(task.trains, Trained._fields))


def _linear_problem(model: OptimizedLinDistFlow, task: FitTask) -> LinearProblem:
    trained = _linear_parameters(task)
    has_slopes = (trained.d_r or trained.d_x) and predicts_as(model, TreeModel)
    target = slope_target(model.net, task) if has_slopes else None
    return _staged_problem(model.tree_map(), task, trained, target)


@staged()
def _staged_problem(
    tree_map: TreeMap, task: FitTask, trained: Trained, target: SlopeTarget | None
) -> LinearProblem:
    return LinearProblem(tree_map, task, trained, target)


@staged(ANY_SIZE)
def _rebased(fitted: Array, saved_physical: Array, physical: Array) -> Array:
    return fitted + (physical - saved_physical)


def _changed(model: OptimizedLinDistFlow, changes: Changes) -> dict[str, Array]:
    physical, k = model.physical, model.physical.buses.k
    slopes = physical.buses.to_nodes(changes)
    return {
        "d_r": model.d_r + slopes[:, :k].reshape(model.d_r.shape),
        "d_x": model.d_x + slopes[:, k:-1].reshape(model.d_x.shape),
        "gamma": model.gamma + physical.spread(changes[..., -1:])[:, 0],
    }


@staged(ANY_SIZE)
def _least_squares(
    model: OptimizedLinDistFlow, problem: LinearProblem
) -> tuple[dict[str, Array], Array, Array]:
    """The new parameters, the loss before and after, and whether it converged."""
    found = problem.fit(*choose_slope_penalty(problem, model.physical))
    values = _changed(model, found.changes)
    return values | {"gamma": values["gamma"] + found.offset}, found.history, found.converged


@staged()
def initial_parameters(physical: TreeMap) -> tuple[Array, ...]:
    buses = physical.buses
    d_r, d_x = xp.split(buses.to_nodes(physical.drop[:, : buses.k]) / 2, 2, axis=1)
    if physical.inject is None:
        d_r, d_x = d_r[:, 0], d_x[:, 0]
    return d_r, d_x, xp.zeros_like(physical.v0), *xp.zeros_like(physical.s0)


@staged(_MOST_ON_HOST)
def _fitted(
    physical: TreeMap, d_r: Array, d_x: Array, gamma: Array, rho: Array, varrho: Array
) -> TreeMap:
    buses = physical.buses
    rows = buses.to_blocks(2 * xp.column_stack([d_r, d_x]))
    rows = xp.where(buses.tree.depth[:, None, None] > 0, rows, physical.drop[:, : buses.k])
    biased = physical.through(-rho, -varrho, physical.v0 + gamma)
    return dataclasses.replace(biased, drop=physical.drop.at[:, : buses.k].set(rows))


def analytic_gradient(model: OptimizedLinDistFlow, scenarios: Scenarios) -> dict[str, np.ndarray]:
    """Differentiate the mean squared error of the squared voltages, without autodiff.

    It uses SciPy's sparse solves with the incidence matrices, in place of the tree sweeps.

    Args:
        model: The model, at the parameters of interest.
        scenarios: The data, with no gaps.

    Returns:
        The gradient by parameter name, each shaped like its parameter.
    """
    form, scored = sparse_form(model.tree_map()), model.net.labels.scored
    up, down = splu(form.up.tocsc()), splu(form.down.tocsc())
    power = np.hstack([scenarios.p + model.rho, scenarios.q + model.varrho]).T
    flows = up.solve(form.inject @ power)  # A⁻ᵀ (p + ρ) and A⁻ᵀ (q + ϱ)
    v = form.v0[:, None] + form.readout @ down.solve(form.drop @ flows)
    error = (v - np.asarray(scenarios.vm).T ** 2) * scored[:, None]
    error *= 2 / (scored.sum() * power.shape[1])  # (7a)
    at_lines = down.solve(form.readout.T @ error, trans="T")  # A⁻ᵀ of the errors
    by_bias = form.inject.T @ up.solve(form.drop.T @ at_lines.sum(axis=1), trans="T")  # (7e), (7f)

    buses, nodes = model.physical.buses, len(scored)
    mates = np.asarray(buses.node)[np.asarray(buses.slot) // buses.k]
    by_line = []
    for part in np.split(flows, 2):  # (7b), (7c)
        padded = np.vstack([part, np.zeros(part.shape[1])])
        gradient = 2 * np.einsum("ns,nks->nk", at_lines[:nodes], padded[mates])
        by_line.append((gradient * np.asarray(buses.fed)[:, None]).reshape(model.d_r.shape))
    rho, varrho = np.split(by_bias, 2)
    gamma = error.sum(axis=1)  # (7d)
    return {"d_r": by_line[0], "d_x": by_line[1], "gamma": gamma, "rho": rho, "varrho": varrho}
