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
_HIGHEST_VOLTAGE = 1e15  # float32 still holds its square

Column = Float[Array, "ports 1"]


class LoadTerms(NamedTuple):
    """Which parts of the model any port has. The others cost nothing."""

    two_laws: bool = True  # p and q follow the voltage differently
    impedance: bool = True
    current: bool = True
    sag: bool = True


class _Law(NamedTuple):
    """The coefficients of the active or the reactive f, for |V| in place of u."""

    impedance: Column | None
    current: Column | None
    power: Column
    sag: tuple[Column, Column] | None  # of |V| and of its square
    above: Column
    collapsed: Column
    exponent: Column | None


class PortLoads(NamedTuple):
    """A `LoadModel` in columns, so that one port's row of each is that port's model."""

    per_rated: Column | None  # only for an exponent or a cutoff
    low: Column  # these three are values of |V|²
    minimum: Column | None
    maximum: Column
    cutoff: Column | None
    laws: tuple[_Law, ...]

    def admittance(self, squared: ArrayLike, xp: ModuleType = arrays.xp) -> list[Array]:
        """The active and the reactive f / |V|², or one for both."""
        squared = xp.maximum(squared, 1e-30)
        vm = xp.sqrt(squared)

        def of(law: _Law) -> Array:
            f = law.power
            if law.exponent is not None:
                f = f * xp.exp(law.exponent * xp.log(vm * self.per_rated))
            f = f if law.current is None else f + law.current * vm
            f = f if law.impedance is None else f + law.impedance * squared
            f = xp.where(squared > self.maximum, law.above * squared, f)
            if law.sag is not None:
                f = xp.where(squared <= self.minimum, law.sag[0] * vm + law.sag[1] * squared, f)
            if self.cutoff is not None:
                step = 0.5 + 0.5 * xp.tanh(500 * (vm * self.per_rated - self.cutoff))
                f = f * xp.where(self.cutoff > 0, step, 1)
            # XLA repeats cheap operations in each of their users, but computes a quotient once.
            return xp.where(squared <= self.low, law.collapsed * squared, f) / squared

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
    def terms(self) -> LoadTerms:
        """For host data."""
        pairs = [self.collapsed, self.sag, self.zip, self.above, self.exponent]
        alike = all(np.array_equal(x[..., 0, :], x[..., 1, :]) for x in pairs if x is not None)
        present = self.zip[0], self.zip[1], self.minimum > self.low
        return LoadTerms(not alike, *(bool(np.any(values)) for values in present))

    def by_port(self, terms: LoadTerms) -> PortLoads:
        """The same model in a form that is quick to evaluate."""
        per_rated = 1 / self.rated[:, None]

        def law(part: int) -> _Law:
            z, i, power = self.zip[:, part, :, None]
            linear, square = self.sag[:, part, :, None]
            return _Law(
                impedance=z * per_rated**2 if terms.impedance else None,
                current=i * per_rated if terms.current else None,
                power=power,
                sag=(linear * per_rated, square * per_rated**2) if terms.sag else None,
                above=self.above[part, :, None] * per_rated**2,
                collapsed=self.collapsed[part, :, None] * per_rated**2,
                exponent=None if self.exponent is None else self.exponent[part, :, None],
            )

        low, minimum, maximum = (
            (x[:, None] / per_rated).clip(0, _HIGHEST_VOLTAGE) ** 2
            for x in (self.low, self.minimum, self.maximum)
        )
        return PortLoads(
            per_rated=None if self.exponent is None and self.cutoff is None else per_rated,
            low=low,
            minimum=minimum if terms.sag else None,
            maximum=maximum,
            cutoff=None if self.cutoff is None else self.cutoff[:, None],
            laws=(law(0), law(1)) if terms.two_laws else (law(0),),
        )

    def admittance(
        self, squared: Float[ArrayLike, "ports scenarios"], xp: ModuleType = arrays.xp
    ) -> Float[Array, "2 ports scenarios"]:
        """f / |V|² at squared port voltages: finite at zero voltage where f is.

        `xp` is NumPy for the importer, which needs float64 whatever JAX is set to.
        """
        return xp.stack(self.by_port(LoadTerms()).admittance(squared, xp))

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
