"""Why a power flow failed: one enumeration for all solvers."""

import enum

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int8

from jaxdist.errors import JaxdistError, listing


class Reason(enum.IntEnum):
    """How a scenario ended. Each member prints as a sentence.

    Attributes:
        converged: The solution passed the checks of the power balance and of operability.
        collapse: As the injections were raised from zero, the solution ended before they were full.
        max_iterations: The iteration had not ended after that many steps.
        hunting: The controls never came to rest.
        invalid_injection: An injection is NaN or infinite.
        invalid_setting: A tap, a capacitor's state or a source's voltage is NaN or out of range.
        invalid_network: There is no solution even at no load.
    """

    converged = 0
    collapse = 1
    max_iterations = 2
    hunting = 3
    invalid_injection = 4
    invalid_setting = 5
    invalid_network = 6

    @property
    def code(self) -> np.int8:
        """The number that stands for it in `Solution.reason_code`."""
        return np.int8(self.value)

    def __str__(self) -> str:
        return _SENTENCES[self]

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)

    def __repr__(self) -> str:
        return f"Reason.{self.name}"


_SENTENCES = {
    Reason.converged: "The power flow converged to the operable solution.",
    Reason.collapse: (
        "The load or generation is past what the feeder can carry (voltage collapse): raising it "
        "from zero led to no solution."
    ),
    Reason.max_iterations: (
        "The iteration reached max_iterations. It is slow near voltage collapse; raise "
        "max_iterations or tolerance."
    ),
    Reason.hunting: "The controls never came to rest (hunting).",
    Reason.invalid_injection: "An injection is NaN or infinite. Fill or drop that scenario.",
    Reason.invalid_setting: (
        "A setting is NaN or out of range. Give taps and source_vm per unit, and capacitors from 0 "
        "to 1."
    ),
    Reason.invalid_network: (
        "The network has no solution even at no load: its matrix is singular, or one of its own "
        "values is NaN or out of range."
    ),
}


class Reasons(eqx.Module):
    """The `Reason` of each scenario. Compare it with one, index it, or print it.

    `reasons == jd.Reason.collapse` is an array with the scenarios' axes, under `jit` too.

    Attributes:
        code: The members' numbers, `(...)`.
    """

    code: Int8[Array, "*batch"]

    def __eq__(self, other: object) -> Bool[Array, "*batch"]:  # type: ignore[override]
        return self.code == _code_of(other)

    def __ne__(self, other: object) -> Bool[Array, "*batch"]:  # type: ignore[override]
        return self.code != _code_of(other)

    def __getitem__(self, index: object) -> "Reasons":
        return Reasons(self.code[index])

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> "map[Reasons]":
        return map(Reasons, self.code)

    def item(self) -> Reason:
        """The member, for one scenario."""
        return Reason(self.code.item())

    def counts(self) -> dict[Reason, int]:
        """How many scenarios ended in each way that occurs."""
        codes, counts = np.unique(np.asarray(self.code.tolist()), return_counts=True)
        return {Reason(code): int(count) for code, count in zip(codes, counts, strict=True)}

    def __str__(self) -> str:
        if not self._is_readable:
            return repr(self)
        if self.code.ndim == 0:
            return str(self.item())
        counts = self.counts()
        total = sum(counts.values())
        return "\n".join(f"{count:,} of {total:,}: {reason}" for reason, count in counts.items())

    def __repr__(self) -> str:
        if not self._is_readable:
            return f"Reasons({self.code})"
        return f"Reasons({listing(f'{n:,} {reason.name}' for reason, n in self.counts().items())})"

    @property
    def _is_readable(self) -> bool:
        return hasattr(self.code, "tolist") and not isinstance(self.code, jax.core.Tracer)


def _code_of(other: object) -> Array | int:
    if isinstance(other, Reasons):
        return other.code
    if not isinstance(other, Reason):
        raise JaxdistError(f"Compare a reason with a member of jd.Reason, not with {other!r}.")
    return other.value
