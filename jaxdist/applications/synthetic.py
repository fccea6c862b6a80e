"""A made-up day of load and sunshine. It is synthetic: no measurement is behind it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdist.errors import JaxdistError
from jaxdist.network.network import Network


class Day(NamedTuple):
    """A day of load and sunshine, in even steps from midnight.

    Attributes:
        p: Active injections `(steps, ports)`, per unit, generation positive.
        q: Reactive injections, likewise.
        sun: The sunshine `(steps,)`, from 0 to 1, as a share of a PV system's peak output.
    """

    p: Float[np.ndarray, "steps ports"]
    q: Float[np.ndarray, "steps ports"]
    sun: Float[np.ndarray, " steps"]


def synthetic_day(net: Network, steps: int = 1440, *, seed: int = 0) -> Day:
    """Make up a day of load and sunshine. No measurement is behind it.

    Load has a morning and an evening peak, the latter at the feeder's own load, and each load
    wanders by 10% over about half an hour. The sun is up from 6 to 18 h, behind passing clouds.

    Args:
        net: The network whose own injections are scaled.
        steps: The number of even steps from midnight, two or more. The default is one a minute.
        seed: The seed of the wandering and of the clouds.

    Returns:
        The injections `(steps, ports)`, per unit with generation positive, and the sunshine
        `(steps,)`. The injections do not depend on the sunshine.
    """
    from scipy.signal import lfilter

    if steps < 2:
        raise JaxdistError(f"A day needs two or more steps, not {steps}.")
    rng, hours = np.random.default_rng(seed), np.arange(steps) * 24 / steps

    def wander(count: int, memory_hours: float) -> np.ndarray:
        keep = np.exp(-24 / steps / memory_hours)
        start, noise = rng.normal(size=(1, count)), rng.normal(size=(steps, count))
        return lfilter([np.sqrt(1 - keep**2)], [1, -keep], noise, axis=0, zi=keep * start)[0]

    shape = (
        0.45
        + 0.3 * np.exp(-(((hours - 8) / 2.5) ** 2))
        + 0.55 * np.exp(-(((hours - 18.5) / 3) ** 2))
    )
    shares = net.device_shares()
    swings = wander(shares.first_slots, 0.5)
    clouds = 1 - 0.7 / (1 + np.exp(-3 * (wander(1, 0.1)[:, 0] - 0.7)))
    sun = np.maximum(np.sin(np.pi * (hours - 6) / 12), 0) * clouds
    if further := shares.slots - shares.first_slots:
        swings = np.hstack([swings, wander(further, 0.5)])
    factors = (shape[:, None] * (1 + 0.1 * swings))[:, shares.slot]
    p, q = np.zeros((2, steps, len(net.ports)))
    for total, own in ((p, shares.p), (q, shares.q)):
        np.add.at(total.T, np.asarray(shares.port), (factors * np.asarray(own)).T)
    return Day(p, q, sun)
