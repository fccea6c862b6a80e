"""The power flow, and any fitted model, on PyTorch's tensors. It needs the extra `torch`."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Unpack

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxdist.batching.arrays import evaluating_on_host
from jaxdist.batching.packed import Packed
from jaxdist.batching.recent import Recent
from jaxdist.batching.torch_bridge import Hints, Later, register_container, through_jax, values_of
from jaxdist.batching.torch_tensors import is_plain, torch, uncompiled
from jaxdist.errors import FLOAT64_ADVICE, JaxdistError, JaxdistWarning
from jaxdist.linear.prediction import Predictor, magnitude
from jaxdist.models.arguments import predict_checked
from jaxdist.network.network import Network
from jaxdist.powerflow import inputs, solution
from jaxdist.powerflow.prepared import Factored
from jaxdist.powerflow.settings import (
    ByName,
    Settings,
    SourceVm,
    by_source,
    given_settings,
    setting_names,
)
from jaxdist.powerflow.solve import checked_call
from jaxdist.powerflow.solvers.base import Start

if TYPE_CHECKING:
    import pandas
    from torch import Tensor

__all__ = ["Model", "Solution", "solve"]

_FLOWS = tuple(name for name in solution.Results._fields if name != "vm")
_FEWEST_FOR_LATER = 2**14  # voltages; with fewer, the flows cost less than a call of their own
_recent = Recent[Packed[Factored]]()


class Solution(solution.Solution):
    """A `jd.Solution` with the same attributes and methods, whose arrays are tensors."""

    def __getattribute__(self, name: str) -> object:
        value = super().__getattribute__(name)
        return value.tensor if isinstance(value, Later) else value

    @property
    @uncompiled
    def line_to_line(self) -> "Tensor":  # type: ignore[override]
        return through_jax(_line_to_line, Packed.of(()), self._voltages_only())

    @property
    @uncompiled
    def unbalance(self) -> "Tensor":  # type: ignore[override]
        return through_jax(_unbalance, Packed.of(()), self._voltages_only())

    def _columns(self, table: "Tensor") -> tuple["Tensor", ...]:  # type: ignore[override]
        return table.unbind(-1)

    def _voltages_only(self) -> solution.Solution:
        return solution.Solution(self.vm, self.va, *[None] * 8, self.labels)  # type: ignore[arg-type, call-arg]

    fill_failed = uncompiled(solution.Solution.fill_failed)

    def _filled(self, name: str, value: ArrayLike) -> "Tensor | Later":  # type: ignore[override]
        def filled() -> "Tensor":
            results, converged = getattr(self, name), torch.as_tensor(self.converged)
            fill = torch.as_tensor(value, dtype=results.dtype).to(results.device)
            per_scenario = converged.shape + (1,) * (results.ndim - converged.ndim)
            return torch.where(converged.reshape(per_scenario), results, fill.expand(results.shape))

        return Later(filled) if isinstance(vars(self)[name], Later) else filled()

    def _detached(self) -> solution.Solution:
        fields = {x.name: getattr(self, x.name) for x in dataclasses.fields(self)}
        return jax.tree.map(lambda x: x.numpy(force=True), solution.Solution(**fields))

    def to_pandas(self, quantity: str = "vm") -> "pandas.DataFrame":
        return self._detached().to_pandas(quantity)

    def __repr__(self) -> str:
        if not (isinstance(self.vm, torch.Tensor) and is_plain(self.vm.detach())):
            return f"Solution(vm={self.vm})"
        return repr(self._detached())


register_container(Solution)


def _line_to_line(_: object, given: solution.Solution, hints: Hints) -> tuple[Array, Hints]:
    return given.line_to_line, ()


def _unbalance(_: object, given: solution.Solution, hints: Hints) -> tuple[Array, Hints]:
    return given.unbalance, ()


@uncompiled
def solve(
    net: Network,
    p: "Tensor | None" = None,
    q: "Tensor | None" = None,
    taps: ByName | None = None,
    capacitors: ByName | None = None,
    controls: bool = False,
    *,
    source_vm: SourceVm | None = None,
    generation: "Tensor | None" = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Solution:
    """Solve the exact power flow as `jd.solve` does, from and to tensors.

    Derivatives of every order pass to each argument that is a tensor, by autograd or by
    `torch.func`. It compiles once for each shape of the arguments, and remembers the factors of
    the last two networks. In a large batch, angles, flows and losses are computed when one of them
    is first read. Under `torch.compile` it breaks the graph.

    Args:
        net: The network. It sets the precision of the arithmetic.
        p, q, generation: The injections `(..., ports)`, per unit and generation positive.
        taps, capacitors, source_vm: The settings, as for `jd.solve`. Values may be tensors.
        controls, tolerance, max_iterations: As for `jd.solve`.

    Returns:
        The solution, on the tensors' device, and in float32 if they or the network are. A scenario
        that fails is NaN and has no effect on the others; call `fill_failed` before it enters a
        loss.
    """
    settings = tuple(map(_as_dict, (taps, capacitors, source_vm)))
    p_seen, q_seen, generation_seen, seen = _arrays_for(net, (p, q, generation, settings))
    with evaluating_on_host():  # the values cannot be checked once they are traced
        circuit, batch, request = checked_call(
            net,
            p_seen,
            q_seen,
            seen[0],
            seen[1],
            controls,
            generation_seen,
            tolerance,
            max_iterations,
            seen[2],
        )
    tensors = [
        mine if isinstance(mine, torch.Tensor) else checked
        for mine, checked in ((p, batch.p), (q, batch.q), (generation, batch.generation))
    ]
    request = request._replace(with_state=True)
    call = circuit, batch._replace(settings={}), request
    flow = _recent.get((net,), request, lambda: Packed.joined(Factored.for_call(net, *call)))
    is_large = math.prod(batch.shape) * len(net.nodes) >= _FEWEST_FOR_LATER and not controls
    later = (*_FLOWS, *["across_ports"] * net.is_multiphase) if is_large else ()
    fields = through_jax(_fields, flow, (*tensors[:2], *settings, tensors[2]), later)
    inputs.warn_of_mistakes(net, batch.p, batch.q, values_of(fields["converged"]))
    names = setting_names(net, request.layout.reported)
    found = Solution(**fields | dict.fromkeys(later), labels=net.labels, setting_names=names)
    vars(found).update(fields)  # the constructor would read them
    return found


def _as_dict(settings: PyTree) -> PyTree:
    """So that JAX finds the tensors in any mapping."""
    settings = by_source(settings)
    return {str(k): x for k, x in settings.items()} if isinstance(settings, Mapping) else settings


def _arrays_for(net: Network, given: PyTree) -> PyTree:
    """The arguments with arrays for their tensors, and a warning if precision is lost."""
    kinds = {x.dtype for x in jax.tree.leaves(given) if isinstance(x, torch.Tensor)}
    if torch.float64 in kinds and isinstance(net, Network) and net.p.dtype != np.float64:
        advice = f"The tensors are float64, but {net.name} is float32, as the results will be."
        warnings.warn(f"{advice} {FLOAT64_ADVICE}", JaxdistWarning, stacklevel=4)
    return jax.tree.map(lambda x: values_of(x) if isinstance(x, torch.Tensor) else x, given)


def _fields(flow: Factored, given: PyTree, hints: Hints) -> tuple[dict[str, Array], Hints]:
    # From its start, a backward pass finds the solution again in one step.
    start = Start(hints[0], None, hints[1]) if hints else None
    fields = flow.fields(flow.checked(*given)._replace(start=start))
    state = fields.pop("state")
    return fields, (state, fields["converged"])


class Model(torch.nn.Module):
    """A fitted model as a PyTorch module. Its own parameters stay as they were fitted.

    Args:
        model: A `jd.Model`, or any JAX function of `p` and `q` that gives squared voltages. It is
            kept as the attribute `model`, which may be replaced.
    """

    model: Predictor
    _packed: Packed[Predictor]

    def __init__(self, model: Predictor) -> None:
        super().__init__()
        self.model = model

    def __setattr__(self, name: str, value: object) -> None:
        if name == "model":
            if not callable(value) or isinstance(value, torch.nn.Module | type):
                raise JaxdistError(
                    "jd.torch.Model takes a model such as jd.LinDistFlow(net), or a JAX function, "
                    f"and not a {type(value).__module__}.{type(value).__name__}."
                )
            vars(self)["_packed"] = Packed.of(value)
        super().__setattr__(name, value)  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in super().__getstate__().items() if name != "_packed"}

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state | {"_packed": Packed.of(state["model"])})

    def forward(self, p: "Tensor", q: "Tensor", **settings: Unpack[Settings]) -> "Tensor":
        """Predict the squared voltage magnitudes.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.
            settings: `source_vm`, `taps` and `capacitors`, if the model takes them.

        Returns:
            Squared magnitudes `(..., nodes)`, per unit.
        """
        return self._predict(_squared, p, q, settings)

    def vm(self, p: "Tensor", q: "Tensor", **settings: Unpack[Settings]) -> "Tensor":
        """Predict the voltage magnitudes.

        Args:
            p, q: Injections `(..., ports)`, per unit and generation positive.
            settings: `source_vm`, `taps` and `capacitors`, if the model takes them.

        Returns:
            Magnitudes `(..., nodes)`, per unit; 0 where the squared one is negative.
        """
        return self._predict(_magnitudes, p, q, settings)

    @uncompiled
    def _predict(self, function: Callable, p: "Tensor", q: "Tensor", given: Settings) -> "Tensor":
        settings = {kind: _as_dict(values) for kind, values in given.items()}
        if isinstance(net := getattr(self.model, "net", None), Network):
            seen = _arrays_for(net, (p, q, settings))[2]
            with evaluating_on_host():
                given_settings(net, *map(seen.get, ("taps", "capacitors", "source_vm")))
        return through_jax(function, self._packed, (p, q, settings))


def _squared(model: Predictor, given: PyTree, hints: Hints) -> tuple[Array, Hints]:
    return predict_checked(model, *given), ()


def _magnitudes(model: Predictor, given: PyTree, hints: Hints) -> tuple[Array, Hints]:
    return magnitude(predict_checked(model, *given)), ()
