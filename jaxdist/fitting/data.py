"""Data sets: injections with the voltages that they cause, and the range that they span."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ALWAYS, is_concrete, staged, take_rows
from jaxdist.errors import JaxdistError, listing
from jaxdist.linalg.tree import host_array
from jaxdist.linear.parameters import Fixed
from jaxdist.linear.prediction import Injections, Predictor, call_with
from jaxdist.network.labels import Labels, Names, by_label, in_rows_of, label_order, pandas_labels
from jaxdist.network.network import Network
from jaxdist.powerflow.settings import ByName, Settings, SourceVm, by_source, taken_by
from jaxdist.powerflow.solve import solve_magnitudes


class Scenarios(eqx.Module):
    """Training or test data, one row a scenario. Index it to take some of the rows.

    Args:
        p, q: Injections `(scenarios, ports)`, per unit and generation positive.
        vm: Voltage magnitudes `(scenarios, nodes)`, per unit. NaN marks a node with no meter, or
            a gap.
        labels: The names of the network that the data is of. The scenario builders set it, so
            that a model of another network is refused.
        taps, capacitors, source_vm: The settings that each scenario had, as `solve` takes them.
            What is not given was the network's own.
        controls: Whether the controls chose those taps and capacitors, in answer to the injections.
        port_vm: What meters read across the ports, `(scenarios, ports)`, like `Solution.port_vm`.
            `estimate` reads it, since such a reading stays with a customer whose phase is wrong.
    """

    p: Float[Array, "scenarios ports"]
    q: Float[Array, "scenarios ports"]
    vm: Float[Array, "scenarios nodes"]
    taps: dict[str, Float[Array, " scenarios"]] | None
    capacitors: dict[str, Float[Array, " scenarios"]] | None
    source_vm: Float[Array, " scenarios"] | dict[str, Float[Array, " scenarios"]] | None
    port_vm: Float[Array, "scenarios ports"] | None
    controls: bool = eqx.field(static=True)
    labels: Labels | None = eqx.field(static=True)
    # The labels of p and vm, if they were pandas objects and the network's order is not yet known.
    _columns: tuple[Names | None, Names | None] = eqx.field(static=True)

    def __init__(
        self,
        p: ArrayLike,
        q: ArrayLike,
        vm: ArrayLike,
        *,
        labels: Labels | None = None,
        taps: ByName | None = None,
        capacitors: ByName | None = None,
        source_vm: SourceVm | None = None,
        controls: bool = False,
        port_vm: ArrayLike | None = None,
    ) -> None:
        q, vm = in_rows_of(p, q, "q"), in_rows_of(p, vm, "vm")
        self._columns = pandas_labels(p) or pandas_labels(q), pandas_labels(vm)
        if labels is not None:
            p, q = by_label(p, labels.ports, "port", "p"), by_label(q, labels.ports, "port", "q")
            vm, self._columns = by_label(vm, labels.nodes, "node", "vm"), (None, None)
        elif self._columns[0] is not None:
            q = by_label(q, self._columns[0], "port", "q")
        arrays = (x if isinstance(x, Array) else to_device(x, float) for x in (p, q, vm))
        self.p, self.q, self.vm = (x[None] if x.ndim == 1 else x for x in arrays)
        self.labels = labels
        shapes = self.p.shape, self.q.shape, self.vm.shape
        if self.p.ndim < 2 or shapes[0] != shapes[1] or shapes[0][:-1] != shapes[2][:-1]:
            raise JaxdistError(
                "p and q must both be (scenarios, ports), and vm (scenarios, nodes); "
                f"they are {listing(shapes)}."
            )
        self.taps, self.capacitors, self.source_vm = (
            for_each_scenario(given, self.p.shape[:-1]) for given in (taps, capacitors, source_vm)
        )
        self.controls = bool(controls)
        if port_vm is not None:
            ports = labels.ports if labels else self._columns[0]
            port_vm = by_label(port_vm, ports, "port", "port_vm") if ports else port_vm
            port_vm = port_vm if isinstance(port_vm, Array) else to_device(port_vm, float)
            port_vm = port_vm[None] if port_vm.ndim == 1 else port_vm
            if port_vm.shape != self.p.shape:
                raise JaxdistError(f"port_vm is {port_vm.shape}; it must be shaped like p.")
        self.port_vm = port_vm
        if is_concrete((self.p, self.q)):
            broken = np.flatnonzero(~(np.isfinite(self.p) & np.isfinite(self.q)).all(axis=-1))
            if len(broken):
                raise JaxdistError(
                    f"p or q is NaN or infinite in scenario {listing(broken)}. Only vm may have "
                    "gaps; fill or drop those rows."
                )

    def __len__(self) -> int:
        return len(self.p)

    def __getitem__(self, rows: int | slice | list[int] | ArrayLike) -> "Scenarios":
        if isinstance(rows, int) and not -len(self) <= rows < len(self):
            raise IndexError(f"scenario {rows} of {len(self)}")
        rows = np.asarray(rows) if isinstance(rows, list) else rows
        (p, q, vm, *others), structure = jax.tree.flatten(self)
        p, q, vm, *others = take_rows([p, q, vm, *others], rows)
        known = jax.tree.unflatten(structure, [p, q, vm, *others])
        taken = Scenarios(
            p,
            q,
            vm,
            labels=self.labels,
            controls=self.controls,
            port_vm=known.port_vm,
            **settings_in(known),
        )
        object.__setattr__(taken, "_columns", self._columns)
        return taken

    def __repr__(self) -> str:
        recorded = "".join(f", {name}" for name in settings_in(self))
        return f"Scenarios(p and q {np.shape(self.p)}, vm {np.shape(self.vm)}{recorded})"


def for_each_scenario(given: SourceVm | None, shape: tuple[int, ...]) -> Any:  # noqa: ANN401
    """Settings as `solve` takes them, with every value in the scenarios' shape. None for none."""
    given = None if given is None else by_source(given)
    if isinstance(given, Mapping):
        return {str(name): for_each_scenario(x, shape) for name, x in given.items()} or None
    try:
        return None if given is None else _broadcast(to_device(given, float), shape)
    except (TypeError, ValueError):
        raise JaxdistError("Give each setting one number, or one for each scenario.") from None


@staged(ALWAYS)
def _broadcast(values: Array, shape: tuple[int, ...]) -> Array:
    return xp.broadcast_to(values, shape)


def settings_in(data: Scenarios) -> Settings:
    """Those that are recorded."""
    every = {"taps": data.taps, "capacitors": data.capacitors, "source_vm": data.source_vm}
    return cast(Settings, {name: given for name, given in every.items() if given is not None})


def inputs_for(model: Predictor, given: Settings) -> Settings:
    """The keywords with which a model predicts at these settings. It may take none of them."""
    return getattr(model, "_inputs_for", partial(taken_by, model))(given)


def predicted(model: Predictor, data: Scenarios) -> Float[Array, "scenarios nodes"]:
    return call_with(model, data.p, data.q, inputs_for(model, settings_in(data)))


def aligned(model: Predictor, data: Scenarios) -> Scenarios:
    return in_order_of(getattr(getattr(model, "net", None), "labels", None), data)


def in_order_of(ours: Labels | None, data: Scenarios) -> Scenarios:
    """Scenarios that were built from pandas objects, in the order of a network."""
    if ours is None or not isinstance(data, Scenarios) or data._columns == (None, None):
        return data
    ports, nodes = (
        slice(None) if given is None else label_order(given, *wanted)
        for given, wanted in zip(
            data._columns, ((ours.ports, "port", "p"), (ours.nodes, "node", "vm")), strict=True
        )
    )
    p, q, vm = data.p[..., ports], data.q[..., ports], data.vm[..., nodes]
    port_vm = None if data.port_vm is None else data.port_vm[..., ports]
    return Scenarios(p, q, vm, controls=data.controls, port_vm=port_vm, **settings_in(data))


def scored_nodes(model: Predictor, scenarios: Scenarios) -> np.ndarray:
    """Which nodes count, after a check that the model and the data are of one network."""
    if not callable(model) or isinstance(model, type):
        raise JaxdistError(
            f"Expected a model, such as jd.LinDistFlow(net) or a fit's .model, not {model!r}."
        )
    return checked_nodes(getattr(getattr(model, "net", None), "labels", None), scenarios)


def checked_nodes(ours: Labels | None, scenarios: Scenarios) -> np.ndarray:
    if not isinstance(scenarios, Scenarios):
        raise JaxdistError(
            f"Expected jd.Scenarios, not {type(scenarios).__name__}. Build them with jd.scenarios."
        )
    if scenarios.p.ndim != 2 or len(scenarios) == 0:
        raise JaxdistError(
            f"Need one or more scenarios as rows; p has shape {scenarios.p.shape}. "
            "Use jax.vmap for several data sets."
        )
    theirs = scenarios.labels
    if ours is None:
        return np.ones(scenarios.vm.shape[1], bool) if theirs is None else theirs.scored
    if scenarios._columns != (None, None):
        raise JaxdistError("Give jd.Scenarios labels=net.labels, so that it can order its columns.")
    sizes = scenarios.p.shape[1], scenarios.vm.shape[1]
    renamed = theirs is not None and (theirs.nodes, theirs.ports) != (ours.nodes, ours.ports)
    if renamed or sizes != (len(ours.ports), len(ours.nodes)):
        raise JaxdistError(
            f"The model is of {ours.name}, with {len(ours.ports)} ports and {len(ours.nodes)} "
            f"nodes, but the scenarios are of another network, with {sizes[0]} and {sizes[1]}"
            f"{' under other names' * renamed}. Build them from model.net, with NaN in vm at "
            "nodes that have no meter."
        )
    return ours.scored


@staged(ALWAYS)
def mean_injections(data: Scenarios) -> tuple[Array, Array]:
    return data.p.mean(axis=0), data.q.mean(axis=0)


def with_unmetered_solved(net: Network, data: Scenarios) -> Float[Array, "scenarios nodes"]:
    """The squared voltages, with the exact power flow's at the nodes that were never measured."""
    if is_concrete(data.vm) and not np.isnan(data.vm).all(axis=0).any():
        return _squared(data.vm, data.vm)
    return _squared(data.vm, solve_magnitudes(net, data.p, data.q, **settings_in(data))[0])


@staged(ALWAYS)
def _squared(measured: Array, solved: Array) -> Array:
    return xp.where(xp.isnan(measured).all(axis=0), solved, measured) ** 2


class TrainingRange(Fixed):
    """The lowest and the highest injection at each port in a model's training set.

    Attributes:
        p, q: `(2, ports)`, per unit and generation positive: the lowest, and then the highest. In
            a model that was never fitted, the lowest is above the highest.
    """

    p: Float[Array, "2 ports"]
    q: Float[Array, "2 ports"]

    @classmethod
    def empty(cls, net: Network) -> Self:
        ends = np.broadcast_to(np.array([[1], [-1]], net.p.dtype), (2, len(net.ports)))
        return cls(host_array(ends), host_array(ends))

    @classmethod
    def of(cls, p: Float[Array, "*batch ports"], q: Float[Array, "*batch ports"]) -> Self:
        return cls(*_extremes(p, q))

    @staged(ALWAYS)
    def contains(self, p: Injections, q: Injections, margin: float) -> Bool[Array, "*batch"]:
        # Rounding alone must not put a port that never moved outside.
        rounding = 1e-6 * xp.abs(xp.stack([self.p, self.q])).mean()

        def within(ends: Array, values: Injections) -> Array:
            slack = margin * (ends[1] - ends[0]) + rounding
            return ((ends[0] - slack <= values) & (values <= ends[1] + slack)).all(axis=-1)

        return within(self.p, p) & within(self.q, q)


@staged(ALWAYS)
def _extremes(*injections: Array) -> list[Array]:
    rows = (values.reshape(-1, values.shape[-1]) for values in injections)
    return [xp.stack([values.min(axis=0), values.max(axis=0)]) for values in rows]
