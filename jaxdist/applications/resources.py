"""Where inverters are, and what they can do."""

import dataclasses
from collections.abc import Iterable, Sequence

import equinox as eqx
import numpy as np
import numpy.typing as npt
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import sparse

from jaxdist.batching.arrays import to_device, xp
from jaxdist.batching.programs import ALWAYS, staged
from jaxdist.errors import JaxdistError
from jaxdist.network.labels import by_label
from jaxdist.network.network import Network
from jaxdist.powerflow.phasors import safe_sqrt

REACTIVE_SHARE = 0.44  # of its rating, which IEEE 1547 asks an inverter to give as reactive power
RATING_OVER_PEAK = 1.1  # the default rating, which leaves 46% of the peak for reactive power


class Resources(eqx.Module):
    """Inverters, each of which shares its output evenly among its ports. Powers are per unit."""

    ports: Int[np.ndarray, "inverters phases"]
    share: Float[np.ndarray, "inverters phases"]  # 0 for padding
    rating: Float[np.ndarray, " inverters"]  # of apparent power; infinite for none
    names: tuple[str, ...] = eqx.field(static=True, default=())
    connections: tuple[str, ...] = eqx.field(static=True, default=())  # in words, if they are new

    @classmethod
    def at(cls, net: Network, places: Iterable[object]) -> "Resources":
        """One at each port, device, or list of those."""
        ports, share = net.labels.port_groups(places)
        return cls(ports, share, np.full(len(ports), np.inf))

    @classmethod
    def on_ports(
        cls,
        groups: Sequence[Sequence[int] | np.ndarray],
        names: tuple[str, ...] = (),
        connections: tuple[str, ...] = (),
    ) -> "Resources":
        sizes = np.array([len(group) for group in groups], int)[:, None]
        phases = sizes.max(initial=1)
        ports = np.array([np.resize(group, phases) for group in groups], np.int32)
        share, rating = (np.arange(phases) < sizes) / sizes, np.full(len(groups), np.inf)
        return cls(ports.reshape(-1, phases), share, rating, names, connections)

    def rated(self, rating: Float[ArrayLike, " inverters"]) -> "Resources":
        return dataclasses.replace(self, rating=rating)  # type: ignore[arg-type]

    def for_programs(self, dtype: DTypeLike = float) -> "Resources":
        """On the device, and with no names, for each set of which a program would compile anew."""
        arrays = to_device(self.ports), to_device(self.share, dtype), to_device(self.rating, dtype)
        return Resources(*arrays)  # type: ignore[arg-type]

    def to_ports(self, net: Network) -> sparse.csr_array:
        """Each inverter's share at each port, `(inverters, ports)`."""
        used = self.share > 0
        entries = self.share[used], (np.nonzero(used)[0], self.ports[used])
        return sparse.csr_array(entries, (len(self.ports), len(net.ports)))

    @staged(ALWAYS)
    def added(
        self, values: Float[Array, "*batch ports"], change: Float[Array, "*batch inverters"]
    ) -> Array:
        """`values + change @ to_ports`, in a form that can be traced."""
        return values.at[..., self.ports].add(self.share * change[..., None])

    def total(
        self, values: Float[np.ndarray, "*batch ports"]
    ) -> Float[np.ndarray, "*batch inverters"]:
        return (values[..., self.ports] * (self.share > 0)).sum(axis=-1)

    def reactive_room(self, p: Float[Array, " inverters"]) -> Array:
        """The most reactive power, of either sign, that the rating leaves beside `p`."""
        return safe_sqrt(xp.maximum(self.rating**2 - p**2, 0))

    def squared_loading(self, p: Array, q: Array) -> Float[Array, " inverters"]:
        return (p**2 + q**2) / self.rating**2


def per_unit(
    name: str, kva: npt.ArrayLike, places: Sequence[object], net: Network, kind: str = "inverters"
) -> Float[np.ndarray, " places"]:
    """A size in kVA or kW for each place, from one number, one for each, or a labelled series."""
    given, size = by_label(kva, places, "name", name), len(places)
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise JaxdistError(f"{name} must be numbers: {error}") from error
    if not (size and values.shape in ((), (size,)) and (np.isfinite(values) & (values >= 0)).all()):
        raise JaxdistError(
            f"{name} must be one number or {size}, finite and not negative: one for all, or one "
            f"for each of the {size} {kind}."
        )
    return np.broadcast_to(values / (1e3 * net.base_mva), size)
