"""How the power of a port depends on its voltage, in and outside its voltage band."""

import dataclasses
from types import ModuleType

import equinox as eqx
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from jaxdist.batching import arrays

_UNREACHED_VOLTAGE = 9  # times the rated one


class LoadModel(eqx.Module):
    """The power of each port over its power at rated voltage, f(u), with u = |V| / rated.

    The axis of length 2 is (active, reactive).

        u <= low            f = collapsed u²
        low < u <= minimum  f = sag[0] u + sag[1] u²    (a current that falls linearly)
        in the band         f = zip[0] u² + zip[1] u + zip[2] u^exponent
        u > maximum         f = above u²

    Above `low`, a smooth step at `cutoff` multiplies f.
    """

    rated: Float[Array, " ports"]
    low: Float[Array, " ports"]
    minimum: Float[Array, " ports"]
    maximum: Float[Array, " ports"]
    collapsed: Float[Array, "2 ports"]
    sag: Float[Array, "2 2 ports"]
    zip: Float[Array, "3 2 ports"]
    above: Float[Array, "2 ports"]
    exponent: Float[Array, "2 ports"] | None = None
    cutoff: Float[Array, " ports"] | None = None

    def admittance(
        self, squared: Float[ArrayLike, "ports scenarios"], xp: ModuleType = arrays.xp
    ) -> Float[Array, "2 ports scenarios"]:
        """f / |V|² at squared port voltages: finite at zero voltage where f is.

        `xp` is NumPy for the importer, which needs float64 whatever JAX is set to.
        """
        per_rated = 1 / self.rated[:, None] ** 2
        u2 = xp.maximum(squared * per_rated, 1e-30)
        inverse = 1 / xp.sqrt(u2)
        u = u2 * inverse
        z, i, power = self.zip[..., None]
        if self.exponent is not None:
            power = power * xp.exp(self.exponent[..., None] * xp.log(u))
        factor = z + (i + power * inverse) * inverse
        factor = xp.where(u > self.maximum[:, None], self.above[..., None], factor)
        sag = self.sag[0, ..., None] * inverse + self.sag[1, ..., None]
        factor = xp.where(u <= self.minimum[:, None], sag, factor)
        if self.cutoff is not None:
            step = 0.5 + 0.5 * xp.tanh(500 * (u - self.cutoff[:, None]))
            factor = factor * xp.where(self.cutoff[:, None] > 0, step, 1)
        return xp.where(u <= self.low[:, None], self.collapsed[..., None], factor) * per_rated

    def as_constant_power(self) -> "LoadModel":
        """The same ports with f = 1, in a band that starts at zero voltage."""
        zero = arrays.xp.zeros_like(self.low)
        return dataclasses.replace(
            self,
            low=zero,
            minimum=zero,
            maximum=zero + _UNREACHED_VOLTAGE,
            zip=arrays.xp.zeros_like(self.zip).at[2].set(1),
            exponent=None,
            cutoff=None,
        )


CONSTANT_POWER: dict[str, npt.ArrayLike] = {
    "rated": 1.0,
    "low": 0.0,
    "minimum": 0.0,
    "maximum": 1e30,
    "collapsed": [1.0, 1.0],
    "sag": [[0.0, 0.0], [1.0, 1.0]],
    "zip": [[0.0, 0.0], [0.0, 0.0], [1.0, 1.0]],
    "above": [0.0, 0.0],
    "exponent": [0.0, 0.0],
    "cutoff": 0.0,
}
