"""The taps and capacitor states of a batch of scenarios: those given, and those reported."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypedDict, cast

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ALWAYS, is_concrete, staged
from jaxdist.errors import JaxdistError, UnsupportedError
from jaxdist.network.adjustable import Varied, checked_source_vm, checked_tap, checked_values
from jaxdist.network.labels import Names, pandas_labels
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.multiphase_data import MultiphaseData
from jaxdist.network.network import Grid, Network
from jaxdist.powerflow.solution import SettingNames

if TYPE_CHECKING:
    import pandas

ByName = Mapping[str, ArrayLike]
SourceVm = ArrayLike | ByName  # of all sources together, or of each by its name in `net.sources`


class Settings(TypedDict, total=False):
    """What `solve` takes beside the injections."""

    taps: ByName | None
    capacitors: ByName | None
    source_vm: SourceVm | None


class Layout(NamedTuple):
    """Which settings differ by scenario, and which a solution shows."""

    varied: Varied
    reported: Varied


def given_settings(
    net: Network, taps: ByName | None, capacitors: ByName | None, source_vm: SourceVm | None = None
) -> tuple[Varied, dict[int, Array]]:
    """Check the caller's settings, and key them by their row in the grid."""
    values: dict[int, Array] = {}
    rows: dict[str, list[int]] = {"transformer": [], "capacitor": []}
    for kind, argument, given in (
        ("transformer", "taps", taps),
        ("capacitor", "capacitors", capacitors),
    ):
        if not isinstance(given, Mapping | None):
            raise JaxdistError(f"{argument} must map names from net.{argument} to values.")
        for name, value in (given or {}).items():
            row = net.labels.setting_row(kind, name)
            if row in values:
                raise JaxdistError(f"{argument} names {name} twice.")
            try:
                values[row] = to_device(value, net.p.dtype)
            except (TypeError, ValueError) as error:
                raise JaxdistError(f"{argument}[{name!r}] must be numbers: {error}") from error
            check = checked_tap if kind == "transformer" else _checked_state
            values[row] = check(name, values[row])
            rows[kind].append(row)
    varied = Varied(tuple(sorted(rows["transformer"])), tuple(sorted(rows["capacitor"])))
    if source_vm is None:
        return varied, values
    return varied._replace(sources=net.labels.sources), values | _given_sources(net, source_vm)


def by_source(source_vm: SourceVm) -> SourceVm:
    """A DataFrame has a column for each source. A Series whose labels are text has a value each."""
    if pandas_labels(source_vm) is None:
        return source_vm
    table = cast("pandas.DataFrame", source_vm)
    is_named = table.ndim == 2 or table.index.inferred_type == "string"
    return (
        {str(name): np.asarray(x) for name, x in table.items()} if is_named else np.asarray(table)
    )


def _given_sources(net: Network, source_vm: SourceVm) -> dict[int, Array]:
    nodes, source_vm = net.labels.sources, by_source(source_vm)
    if not isinstance(source_vm, Mapping):
        return dict.fromkeys(
            (~node for node in nodes), _checked_magnitude(net, "source_vm", source_vm)
        )
    values, known = {}, Names(net.sources)
    own = grid_settings(net.grid, Varied(sources=nodes))
    for name, vm in source_vm.items():
        place = known.find("source", name)
        if ~nodes[place] in values:
            raise JaxdistError(f"source_vm names {name} twice.")
        if is_concrete(own) and not np.asarray(own)[place]:
            raise JaxdistError(f"source_vm names {name}, which no phase of a source is behind.")
        values[~nodes[place]] = _checked_magnitude(net, f"source_vm[{name!r}]", vm)
    return values


def _checked_magnitude(net: Network, argument: str, given: ArrayLike) -> Array:
    try:
        vm = to_device(given, net.p.dtype)
    except (TypeError, ValueError) as error:
        raise JaxdistError(f"{argument} must be numbers: {error}") from error
    return checked_source_vm(argument, vm)


def _checked_state(name: object, state: Array) -> Array:
    return checked_values(
        state,
        lambda values: abs(values - 0.5) <= 0.51,  # with room for a finite difference at either end
        lambda _: f"The state of capacitor {name} must be from 0 (off) to 1 (on).",
    )


def by_argument(net: Network, values: Mapping[int, Array]) -> dict[str, Array]:
    """The values of `given_settings`, by the names that a caller knows."""
    labels = net.labels
    names = {row: f"taps[{name!r}]" for name, row in labels.transformers.items()}
    names |= {row: f"capacitors[{name!r}]" for name, row in labels.capacitors.items()}
    by_size = sorted(values.items(), key=lambda item: item[1].size)  # the sources share one name
    return {names.get(row, "source_vm"): value for row, value in by_size}


def layout(net: Network, varied: Varied) -> Layout:
    grid, labels = net.grid, net.labels
    if isinstance(grid, MultiphaseGrid) and varied.elements:
        for row in sorted(set(varied.elements) - set(grid.adjustable.owners))[:1]:
            raise UnsupportedError(
                f"{labels.elements[row]} cannot differ by scenario: it is in series, or its star "
                "point floats. Set it for all scenarios, with net.with_capacitors."
            )
    shown = Varied(grid.regulated, tuple(labels.capacitors.values()))
    return Layout(varied, shown.joined(varied._replace(sources=())))


def setting_names(net: Network, reported: Varied) -> SettingNames:
    taps = set(reported.taps)
    named = tuple(name for name, row in net.labels.transformers.items() if row in taps)
    return SettingNames(named, tuple(net.labels.capacitors))


@staged(ALWAYS)
def grid_settings(grid: Grid, which: Varied) -> Float[Array, " settings"]:
    data = grid.data
    parts = [data.closed[np.array(which.capacitors, int)].astype(data.r.dtype)]
    if data.tap is not None:
        parts.insert(0, data.tap[np.array(which.taps, int)])
    if which.sources:
        is_multiphase = isinstance(data, MultiphaseData)
        parts.append(data.source_vm_behind(which.sources) if is_multiphase else data.source_vm)  # type: ignore[union-attr]
    return xp.concatenate(parts)


def own_settings(net: Network, which: Varied) -> Float[Array, " settings"]:
    return grid_settings(net.grid, which)


def settings_of(
    grid: Grid, which: Varied, values: Mapping[int, Array], batch: tuple[int, ...]
) -> Float[Array, "scenarios settings"]:
    """The network's own settings in every scenario, but for those in `values`."""
    settings = xp.broadcast_to(grid_settings(grid, which), (*batch, len(which.rows)))
    if values:
        given = xp.stack([xp.broadcast_to(value, batch) for value in values.values()], axis=-1)
        settings = settings.at[..., which.slots(tuple(values))].set(given)
    return settings.reshape(math.prod(batch), len(which.rows))


def movable(net: Network) -> Varied:
    """The regulators' taps, and the capacitors that may differ by scenario."""
    grid, (taps, capacitors, _) = net.grid, layout(net, Varied()).reported
    if not isinstance(grid, MultiphaseGrid):
        return Varied(taps)
    return Varied(
        *(tuple(x for x in rows if x in grid.adjustable.owners) for rows in (taps, capacitors))
    )  # type: ignore[arg-type]


def names_of(net: Network, which: Varied) -> SettingNames:
    labels = net.labels
    taps, capacitors = (
        {row: name for name, row in x.items()} for x in (labels.transformers, labels.capacitors)
    )
    return SettingNames(
        tuple(map(taps.__getitem__, which.taps)),
        tuple(map(capacitors.__getitem__, which.capacitors)),
    )


def taken_by(function: object, given: Settings) -> Settings:
    """The settings that are given, and that a function has a keyword for."""
    if not any(value is not None for value in given.values()):
        return {}
    try:
        keywords = inspect.signature(cast(Callable, function)).parameters
    except (TypeError, ValueError):
        return {}
    return cast(Settings, {key: x for key, x in given.items() if x is not None and key in keywords})
