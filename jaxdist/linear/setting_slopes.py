"""How a model follows the taps, the capacitors and the sources' voltage.

It adds S (φ - φ0) to the squared voltages. Here φ holds the taps, the capacitors' states and the
sources' squared voltages, φ0 is their mean in the training set, and S has the exact power flow's
slopes there. S has a column for each setting, so it stays small.
"""

import dataclasses
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdist.batching.arrays import xp
from jaxdist.batching.programs import ALWAYS, ANY_SIZE, staged
from jaxdist.errors import JaxdistError, listing
from jaxdist.limits import check_batch
from jaxdist.linear.linear_form import LinearForm, with_further_columns
from jaxdist.linear.parameters import Fixed
from jaxdist.network.adjustable import Varied
from jaxdist.network.multiphase_data import MultiphaseData
from jaxdist.network.network import Grid, Network
from jaxdist.powerflow.settings import Settings, given_settings, names_of, own_settings
from jaxdist.powerflow.solution import Solution
from jaxdist.powerflow.solve import solve_at

Table = Float[Array, "*batch settings"]  # as `Varied` orders them, with the sources' magnitudes

# Of the central differences. The voltages are nearly linear in the settings, so a long step costs
# no accuracy, and stays clear of the solver's tolerance. It needs no program for a derivative.
_STEP = 4e-3
_SAVED_AS = "settings."


@jax.tree_util.register_pytree_node_class
class ElseOwn(dict[str, ArrayLike]):
    """Settings by name. Those that it leaves out are the network's own, not a model's default."""

    def tree_flatten(self) -> tuple[tuple[ArrayLike, ...], tuple[str, ...]]:
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: tuple[ArrayLike, ...]) -> Self:
        return cls(zip(names, values, strict=True))


class SettingSlopes(Fixed):
    """Its arrays are part of the saved format."""

    varied: Varied = eqx.field(static=True)
    centre: Float[Array, " settings"]
    voltages: Float[Array, "nodes settings"]
    branches: Float[Array, "branches 3 settings"] | None  # as `Tangent.branches` has them
    # How controls move the taps and capacitors, per change of the squared voltages without them.
    feedback: Float[Array, "elements nodes"] | None = None
    source_moved: bool = eqx.field(static=True, default=False)  # whether the data recorded it

    @classmethod
    def at(cls, net: Network, p: Array, q: Array, varied: Varied, centre: Table) -> Self:
        """The exact slopes at one scenario."""
        exact = solve_at(net, p, q, varied, _steps(centre))
        return cls(varied, centre, *_differences(exact, centre, varied))

    def changes(self, net: Network, given: Settings) -> Table:
        """φ - φ0."""
        named, _ = given_settings(net, given.get("taps"), given.get("capacitors"))
        others = (tuple(set(named[kind]) - set(self.varied[kind])) for kind in (0, 1))
        if refused := sum(names_of(net, Varied(*others)), ()):
            taken = (
                listing(sum(names_of(net, self.varied), ())) or "none; build it with settings=True"
            )
            raise JaxdistError(f"The model does not take {listing(refused)}. It takes {taken}.")
        return _changes(
            setting_table(net, self.varied, given, self.centre), self.centre, self.varied
        )

    def answer(self, slopes: Array, change: Float[Array, "nodes columns"]) -> Array:
        """What the controls add to a quantity with these slopes, after a change of the voltages."""
        assert self.feedback is not None
        moves = xp.matmul(self.feedback, change, precision="highest")
        return xp.matmul(slopes[..., : len(moves)], moves, precision="highest")

    @property
    def inputs(self) -> Float[np.ndarray, " settings"]:
        """φ0."""
        centre = np.asarray(self.centre, float)
        return np.where(_is_source(self.varied), centre**2, centre)

    def widened(self, form: LinearForm) -> LinearForm:
        """The form with a last column for each entry of φ."""
        branches = None if self.branches is None else np.asarray(self.branches, float)
        return with_further_columns(form, np.asarray(self.voltages, float), branches, self.inputs)

    def grid(self, net: Network) -> Grid:
        """The network's grid at φ0, where a capacitor may be partly on."""
        return _grid_at(net.grid, self.varied, self.centre)

    def saved(self, net: Network) -> tuple[dict[str, list[str] | bool], dict[str, Array]]:
        """Options and arrays for a `SavedState`."""
        names = {
            f"{_SAVED_AS}{kind}": list(x)
            for kind, x in names_of(net, self.varied)._asdict().items()
        }
        arrays = {key: x for key, x in vars(self).items() if eqx.is_array(x)}
        return names | {f"{_SAVED_AS}source_moved": self.source_moved}, {
            f"{_SAVED_AS}{key}": x for key, x in arrays.items()
        }

    @classmethod
    def from_saved(cls, net: Network, options: Mapping, arrays: Mapping[str, Array]) -> Self | None:
        if f"{_SAVED_AS}centre" not in arrays:
            return None
        taps, capacitors = (
            tuple(net.labels.setting_row(kind, name) for name in options[f"{_SAVED_AS}{key}"])
            for kind, key in (("transformer", "taps"), ("capacitor", "capacitors"))
        )
        varied = Varied(taps, capacitors, net.labels.sources)
        centre, voltages = (arrays[f"{_SAVED_AS}{key}"] for key in ("centre", "voltages"))
        if (*centre.shape, *voltages.shape) != (len(varied.rows), len(net.nodes), len(varied.rows)):
            raise ValueError("the slopes of the settings do not match the network")
        branches, feedback = (arrays.get(f"{_SAVED_AS}{key}") for key in ("branches", "feedback"))
        return cls(
            varied, centre, voltages, branches, feedback, options[f"{_SAVED_AS}source_moved"]
        )


def without_saved(saved: Mapping) -> dict:
    return {key: value for key, value in saved.items() if not key.startswith(_SAVED_AS)}


def only_sources(net: Network) -> Varied:
    return Varied(sources=net.labels.sources)


def setting_table(
    net: Network, varied: Varied, given: Settings, default: Table | None = None
) -> Table:
    """The given settings as one array. The others are `default`, or else the network's own."""
    _, values = given_settings(
        net, given.get("taps"), given.get("capacitors"), given.get("source_vm")
    )
    kinds = given.get("taps"), given.get("capacitors"), given.get("source_vm")
    is_own = np.repeat(
        [default is None or isinstance(x, ElseOwn) for x in kinds], list(map(len, varied))
    )
    try:
        np.broadcast_shapes(*(value.shape for value in values.values()))
    except ValueError:
        raise JaxdistError("Give each setting one number, or one for each scenario.") from None
    columns = [values.get(row) for row in varied.rows]
    return _stacked(columns, own_settings(net, varied), default, is_own)


@staged(ALWAYS)
def _stacked(
    columns: list[Array | None], own: Table, default: Table | None, is_own: np.ndarray
) -> Table:
    rest = own if default is None else xp.where(is_own, own, default)
    filled = (rest[k] if column is None else column for k, column in enumerate(columns))
    return xp.stack(xp.broadcast_arrays(*filled), axis=-1)


def _is_source(varied: Varied) -> np.ndarray:
    return np.array(varied.rows) < 0


@staged(ALWAYS)
def _changes(table: Table, centre: Table, varied: Varied) -> Table:
    return xp.where(_is_source(varied), table**2 - centre**2, table - centre)


@staged(ALWAYS)
def _steps(centre: Table) -> Table:
    steps = _STEP * xp.eye(len(centre), dtype=centre.dtype)
    return centre + xp.concatenate([steps, -steps])


@staged(ANY_SIZE)
def _differences(exact: Solution, centre: Table, varied: Varied) -> tuple[Array, Array]:
    width = 2 * _STEP * xp.where(_is_source(varied) & (centre > 0), 2 * centre, 1)
    branches = xp.stack([exact.p_from, exact.q_from, exact.p_from + exact.p_to], axis=-1)
    ahead, behind = zip(*(xp.split(values, 2) for values in (exact.vm**2, branches)), strict=True)
    voltages, branches = (
        xp.moveaxis(a - b, 0, -1) / width for a, b in zip(ahead, behind, strict=True)
    )
    return voltages, branches


@staged(ANY_SIZE)
def shifted(values: Array, slopes: Array, changes: Table) -> Array:
    """`values + changes @ slopes.T`, with the scenarios' axes of both."""
    try:
        shape = np.broadcast_shapes(values.shape[:-1], changes.shape[:-1])
    except ValueError:
        raise JaxdistError("Give each setting one number, or one for each scenario.") from None
    given = {"the prediction for p and q": values, "the table of settings": changes}
    check_batch(shape, len(slopes) * values.dtype.itemsize, lambda: given)
    return values + xp.matmul(changes, slopes.T, precision="highest")


@staged(ALWAYS)
def _grid_at(grid: Grid, varied: Varied, centre: Table) -> Grid:
    data, (taps, states, sources) = (
        grid.data,
        xp.split(centre, np.cumsum(list(map(len, varied[:2])))),
    )
    if varied.taps and data.tap is not None:
        data = data.with_tap(data.tap.at[np.array(varied.taps)].set(taps))
    if not isinstance(data, MultiphaseData):
        data = dataclasses.replace(data, source_vm=sources)
    elif varied.capacitors:
        rows = np.array(varied.capacitors)
        share = xp.ones_like(data.tap).at[rows].set(states)[data.pin_element[data.entry_pin]]
        y = data.y_closed + (share - 1) * (data.y_closed - data.y_open)
        data = dataclasses.replace(data, y_closed=y, closed=data.closed.at[rows].set(True))
    return eqx.tree_at(lambda grid: grid.data, grid, data)
