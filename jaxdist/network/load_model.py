"""How the power of a port depends on its voltage, in and outside its voltage band."""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from jaxdist.batching import arrays

_UNREACHED_VOLTAGE = 9  # times the rated one

Column = Float[Array, "ports 1"]


class _Law(NamedTuple):
    """The coefficients of the active or the reactive f, for |V| in place of u."""

    impedance: Column
    current: Column
    power: Column
    sag_current: Column
    sag_impedance: Column
    above: Column
    collapsed: Column
    exponent: Column | None


class PortLoads(NamedTuple):
    """A `LoadModel` in columns, so that one port's row of each is that port's model."""

    per_rated: Column
    low: Column  # these three are values of |V|
    minimum: Column
    maximum: Column
    cutoff: Column | None
    laws: tuple[_Law, ...]

    def admittance(self, squared: ArrayLike, xp: ModuleType = arrays.xp) -> list[Array]:
        """The active and the reactive f / |V|², or one for both."""
        squared = xp.maximum(squared, 1e-30)
        vm = xp.sqrt(squared)

        def of(law: _Law) -> Array:
            power = law.power
            if law.exponent is not None:
                power = power * xp.exp(law.exponent * xp.log(vm * self.per_rated))
            f = law.impedance * squared + law.current * vm + power
            f = xp.where(vm > self.maximum, law.above * squared, f)
            f = xp.where(vm <= self.minimum, law.sag_current * vm + law.sag_impedance * squared, f)
            if self.cutoff is not None:
                step = 0.5 + 0.5 * xp.tanh(500 * (vm * self.per_rated - self.cutoff))
                f = f * xp.where(self.cutoff > 0, step, 1)
            # XLA repeats cheap operations in each of their users, but computes a quotient once.
            return xp.where(vm <= self.low, law.collapsed * squared, f) / squared

        return list(map(of, self.laws))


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

    @property
    def has_one_law(self) -> bool:
        """Whether p and q follow the voltage alike at every port. For host data."""
        pairs = [self.collapsed, self.sag, self.zip, self.above, self.exponent]
        return all(np.array_equal(x[..., 0, :], x[..., 1, :]) for x in pairs if x is not None)

    def by_port(self, one_law: bool = False) -> "PortLoads":
        """The same model in a form that is quick to evaluate."""
        per_rated = 1 / self.rated[:, None]

        def law(part: int) -> _Law:
            z, i, power = self.zip[:, part, :, None]
            exponent = None if self.exponent is None else self.exponent[part, :, None]
            linear, square = self.sag[:, part, :, None]
            impedances = (z, square, self.above[part, :, None], self.collapsed[part, :, None])
            z, square, above, collapsed = (values * per_rated**2 for values in impedances)
            return _Law(
                z, i * per_rated, power, linear * per_rated, square, above, collapsed, exponent
            )

        low, minimum, maximum = (
            x[:, None] / per_rated for x in (self.low, self.minimum, self.maximum)
        )
        cutoff = None if self.cutoff is None else self.cutoff[:, None]
        return PortLoads(
            per_rated, low, minimum, maximum, cutoff, (law(0),) if one_law else (law(0), law(1))
        )

    def admittance(
        self, squared: Float[ArrayLike, "ports scenarios"], xp: ModuleType = arrays.xp
    ) -> Float[Array, "2 ports scenarios"]:
        """f / |V|² at squared port voltages: finite at zero voltage where f is.

        `xp` is NumPy for the importer, which needs float64 whatever JAX is set to.
        """
        return xp.stack(self.by_port().admittance(squared, xp))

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
