"""Running a model's kernel over any batch of injections."""

from collections.abc import Callable
from typing import TypeVar

from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import is_concrete, per_scenario
from jaxdist.batching.scenario_map import map_scenarios
from jaxdist.errors import JaxdistError
from jaxdist.network.network import Network
from jaxdist.powerflow import inputs
from jaxdist.powerflow.settings import Settings

Injections = Float[ArrayLike, "*batch ports"]
Voltages = Float[Array, "*batch nodes"]
Flows = tuple[Float[Array, "*batch branches"], Float[Array, "*batch branches"]]
Chunk = tuple[Float[Array, "ports chunk"], Float[Array, "ports chunk"]]  # p and q
# Anything that maps p and q to squared voltages: a `Model`, or a user's plain module or function.
Predictor = Callable[[Array, Array], Array]

AnyPredictor = TypeVar("AnyPredictor", bound=Predictor)
Operator = TypeVar("Operator")
Result = TypeVar("Result")


def call_with(
    model: Callable[..., Array], p: Injections, q: Injections, given: Settings
) -> Voltages:
    """Only some models have keywords for settings, so their common type has none."""
    return model(p, q, **given)


def magnitude(squared: Array) -> Array:
    negative = squared <= 0
    return xp.where(negative, 0, xp.sqrt(xp.where(negative, 1, squared)))


def checked_network(net: object, model: object) -> Network:
    if not isinstance(net, Network):
        raise JaxdistError(
            f"{type(model).__name__} takes a network, not {type(net).__name__}: use jd.load first."
        )
    inputs.require_no_outage(net, f"{type(model).__name__} cannot be built")
    return net


def predict(
    net: Network,
    kernel: Callable[[Operator, Chunk], Result],
    operator: Operator,
    p: Injections | None,
    q: Injections | None,
    footprint: int = 0,
) -> Result:
    """`kernel(operator, (p, q))` over any batch shape; it sees the scenarios on the last axis."""
    p, q = inputs.injections(net, p, q)
    # A look at a large batch would hold up the device.
    if is_concrete((p, q)) and p.size + q.size < 2**16:
        inputs.warn_of_mistakes(net, p, q)
    nodes, usual = len(net.nodes), 6 * len(net.nodes)
    shared, cost = (kernel, operator, footprint or usual), max(footprint / usual, 1)
    return per_scenario(_in_chunks, shared, (p, q), net.p.dtype, nodes, cost=cost)


def _in_chunks(
    shared: tuple[Callable[[Operator, Chunk], Result], Operator, int], rows: tuple[Array, ...]
) -> Result:
    kernel, operator, footprint = shared
    return map_scenarios(kernel, operator, (rows[0], rows[1]), footprint, light=True)


def map_injections(
    net: Network,
    function: Callable[..., Result],
    shared: tuple[PyTree, ...],
    p: Injections,
    q: Injections,
) -> Result:
    """`function(*shared, p, q)`, for a function of `xp` that takes the scenarios as rows."""
    batch = inputs.injections(net, p, q)
    return per_scenario(_applied, (function, shared), batch, net.p.dtype, len(net.nodes))


def map_voltages(
    function: Callable[..., Result], shared: tuple[PyTree, ...], v: Voltages
) -> Result:
    """`function(*shared, v)`, likewise."""
    return per_scenario(_applied, (function, shared), (v,), v.dtype, v.shape[-1])


def _applied(
    shared: tuple[Callable[..., Result], tuple[PyTree, ...]], rows: tuple[Array, ...]
) -> Result:
    function, leading = shared
    return function(*leading, *rows)
