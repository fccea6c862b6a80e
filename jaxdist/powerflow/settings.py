"""The taps and capacitor states of a batch of scenarios: those given, and those reported."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import is_concrete
from jaxdist.errors import JaxdistError, UnsupportedError
from jaxdist.network.adjustable import Varied, check_tap
from jaxdist.network.multiphase import MultiphaseGrid
from jaxdist.network.network import Grid, Network
from jaxdist.powerflow.solution import SettingNames

ByName = Mapping[str, ArrayLike]


class Layout(NamedTuple):
    """Which settings differ by scenario, and which a solution shows."""

    varied: Varied
    reported: Varied


def given_settings(
    net: Network, taps: ByName | None, capacitors: ByName | None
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
            (check_tap if kind == "transformer" else _check_state)(name, values[row])
            rows[kind].append(row)
    return Varied(*(tuple(sorted(each)) for each in rows.values())), values


def _check_state(name: object, state: Array) -> None:
    # The margin leaves room for a finite difference at either end.
    if is_concrete(state) and not (np.abs(np.asarray(state) - 0.5) <= 0.51).all():
        raise JaxdistError(f"The state of capacitor {name} must be from 0 (off) to 1 (on).")


def layout(net: Network, varied: Varied) -> Layout:
    grid, labels = net.grid, net.labels
    if isinstance(grid, MultiphaseGrid) and varied.rows:
        for row in sorted(set(varied.rows) - set(grid.adjustable.owners))[:1]:
            raise UnsupportedError(
                f"{labels.elements[row]} cannot differ by scenario: it is in series, or its star "
                "point floats. Set it for all scenarios, with net.with_capacitors."
            )
    return Layout(varied, varied.joined(Varied(grid.regulated, tuple(labels.capacitors.values()))))


def setting_names(net: Network, reported: Varied) -> SettingNames:
    taps = set(reported.taps)
    named = tuple(name for name, row in net.labels.transformers.items() if row in taps)
    return SettingNames(named, tuple(net.labels.capacitors))


def own_settings(grid: Grid, which: Varied) -> Float[Array, " settings"]:
    data = grid.data
    states = data.closed[np.array(which.capacitors, int)].astype(data.r.dtype)
    if data.tap is None:
        return states
    return xp.concatenate([data.tap[np.array(which.taps, int)], states])


def settings_of(
    grid: Grid, which: Varied, values: Mapping[int, Array], batch: tuple[int, ...]
) -> Float[Array, "scenarios settings"]:
    """The network's own settings in every scenario, but for those in `values`."""
    settings = xp.broadcast_to(own_settings(grid, which), (*batch, len(which.rows)))
    if values:
        given = xp.stack([xp.broadcast_to(value, batch) for value in values.values()], axis=-1)
        settings = settings.at[..., which.slots(tuple(values))].set(given)
    return settings.reshape(math.prod(batch), len(which.rows))
