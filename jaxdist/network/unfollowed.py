"""What acts over time in a feeder's own tool, and would stand still in a time series here."""

import warnings
from collections.abc import Collection

from jaxdist.errors import JaxdistWarning, listing
from jaxdist.network.controls import UNSAVED
from jaxdist.network.network import Network


def warn_of_frozen_controls(net: Network, but: Collection[str] = ()) -> tuple[str, ...]:
    """Name the controls that cannot act even if they are asked to, and return them."""
    if (controls := net.control_settings) is None:
        return ()
    every = (*dict(controls.refused), *controls.protection)
    if frozen := tuple(name for name in every if name != UNSAVED and name not in but):
        warnings.warn(
            f"{net.name}: {listing(frozen)} may act over time, but cannot in jaxdist, so results "
            "may differ from the feeder's own tool. If you accept that, use "
            f"net.without_controls({frozen[0]!r}).",
            JaxdistWarning,
            stacklevel=4,
        )
    return frozen


def unfollowed_schedules(net: Network, driven: Collection[str]) -> list[str]:
    """A sentence for each kind of schedule that sets more than what is `driven`, as "load 3 p"."""
    by_effect: dict[str, list[str]] = {}
    for name, effect, targets in net.labels.schedules:
        if not targets or not all(target in driven for target in targets):
            by_effect.setdefault(effect, []).append(name)
    return [
        f"{listing(found)} {effect}, which these profiles do not follow."
        for effect, found in by_effect.items()
    ]
