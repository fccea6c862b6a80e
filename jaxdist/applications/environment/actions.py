"""From an agent's vector to the injections and settings of a power flow."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdist.applications.resources import Resources
from jaxdist.network.adjustable import Varied
from jaxdist.network.controls import (
    CapacitorControls,
    Controls,
    Generators,
    Group,
    Inverters,
    Regulators,
)
from jaxdist.network.network import Network

# Of a transformer with no regulator: the usual 32 steps of 5/8%.
_TAP_RANGE, _TAP_STEP = (0.9, 1.1), 0.00625


class Actuators(eqx.Module):
    """An action holds each inverter's q, each one's curtailment, the taps and the capacitors."""

    inverters: Resources
    tap_range: Float[Array, "2 taps"]
    tap_step: Float[Array, " taps"]
    varied: Varied = eqx.field(static=True)
    curtail: bool = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)

    @property
    def sizes(self) -> list[int]:
        count = len(self.inverters.rating)
        return [count, count * self.curtail, len(self.varied.taps), len(self.varied.capacitors)]

    def take(self, action: Array, p: Array, q: Array, available: Array) -> tuple[Array, ...]:
        """p and q at the ports, and the settings of `varied`."""
        reactive, curtailed, taps, capacitors = jnp.split(action, np.cumsum(self.sizes)[:-1])
        active = jnp.minimum(available, self.inverters.rating)
        if self.curtail:
            active *= 1 - jnp.maximum(curtailed, 0)
        reactive *= self.inverters.reactive_room(active)
        lowest, highest = self.tap_range
        taps, capacitors = lowest + (highest - lowest) * (taps + 1) / 2, (capacitors + 1) / 2
        if self.discrete:
            steps = jnp.round((taps - lowest) / self.tap_step)
            taps = jnp.minimum(lowest + self.tap_step * steps, highest)
            capacitors = (capacitors > 0.5).astype(capacitors.dtype)
        p, q = self.inverters.added(p, active - available), self.inverters.added(q, reactive)
        return p, q, jnp.concatenate([taps, capacitors])


def tap_changers(net: Network, rows: Sequence[int]) -> Float[np.ndarray, "3 taps"]:
    """The lowest tap, the highest and the step of some transformers."""
    known = {}
    if (group := (net.control_settings or Controls()).regulators) is not None:
        every = np.c_[np.asarray(group.tap_range), np.asarray(group.increment)]
        every[:, 2] = np.where(every[:, 2] > 0, every[:, 2], _TAP_STEP)
        known = dict(zip(group.transformers, every, strict=True))
    return np.array([known.get(row, (*_TAP_RANGE, _TAP_STEP)) for row in rows]).reshape(-1, 3).T


def without_the_agents(net: Network, placed: Resources, varied: Varied) -> Network:
    """The network, less the controls of what the agent sets."""
    if (controls := net.control_settings) is None:
        return net

    def sets(group: Group, row: int) -> bool:
        if isinstance(group, Regulators):
            return group.transformers[row] in varied.taps
        if isinstance(group, CapacitorControls):
            return bool(set(group.steps[row]) & set(varied.capacitors))
        assert isinstance(group, Inverters | Generators)
        ports, share = np.asarray(group.ports)[row], np.asarray(group.share)[row]
        return bool((np.isin(ports, placed.ports) & (share > 0)).any())

    kept = {
        kind: group.only([row for row in range(len(group.names)) if not sets(group, row)])
        for kind, group in controls.groups.items()
    }
    controls = dataclasses.replace(controls, **kept)  # type: ignore[arg-type]
    return dataclasses.replace(net, control_settings=controls if controls.names else None)
