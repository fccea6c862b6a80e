"""Random radial feeders, for tests and benchmarks."""

import numpy as np

from jaxdist.errors import JaxdistError
from jaxdist.network.arrays import from_arrays
from jaxdist.network.network import Network


def random_feeder(buses: int, *, seed: int = 0, reach: int | None = None) -> Network:
    """Make a random balanced radial feeder.

    Args:
        buses: The number of buses, two or more. Bus "0" is the source.
        seed: The seed of the topology, the impedances and the loads.
        reach: Each bus hangs on one of this many buses before it. 1 gives a chain; None allows
            all of them, which gives a bushy tree.

    Returns:
        A network with about 1 p.u. of load in all, at which its lowest voltage is near 0.95 p.u.
    """
    if buses < 2 or (reach is not None and reach < 1):
        raise JaxdistError("A feeder needs two or more buses, and a reach of one or more.")
    rng = np.random.default_rng(seed)
    child = np.arange(1, buses)
    parent = rng.integers(np.maximum(child - (reach or buses), 0), child)
    r, x = rng.uniform(0.2, 1.0, (2, buses - 1))
    load = np.r_[0, rng.uniform(0.2, 1.8, buses - 1)] / buses
    flow, drop = load.tolist(), [0.0] * buses
    lines = list(zip(child.tolist(), parent.tolist(), (r + 0.4 * x).tolist(), strict=True))
    for below, above, _ in reversed(lines):
        flow[above] += flow[below]
    for below, above, impedance in lines:
        drop[below] = drop[above] + impedance * flow[below]
    scale = 0.048 / max(drop)
    return from_arrays(
        parent,
        child,
        r * scale,
        x * scale,
        -load,
        -0.4 * load,
        buses=range(buses),
        name=f"random{buses}",
    )
