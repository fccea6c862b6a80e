"""The questions that every kind of grid answers about itself."""

import abc
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxdist.batching.arrays import xp
from jaxdist.errors import FLOAT64_ADVICE, JaxdistError, JaxdistWarning
from jaxdist.network.labels import Labels, Names


class BranchEnds(NamedTuple):
    """The from and to node of every branch, and whether it is closed."""

    nodes: Int[Array, "2 branches"]
    closed: Bool[Array, " branches"]


class AbstractGrid(eqx.Module):
    """The data and the topology of a network, without its names and its injections.

    A grid holds no labels, so that networks of one size share compiled code. Methods that need
    them take them as an argument, and run on the host. Among node indices, the number of nodes
    stands for the ground.
    """

    @property
    @abc.abstractmethod
    def is_multiphase(self) -> bool:
        """Whether a node is one phase of a bus, and not a whole bus."""

    @property
    @abc.abstractmethod
    def why_not_radial(self) -> str:
        """What makes the grid meshed, to follow "it has"; empty for a radial one."""

    @property
    @abc.abstractmethod
    def holds_voltage(self) -> bool:
        """Whether a generator holds the voltage magnitude of some node."""

    @property
    def has_reactive_limits(self) -> bool:
        """Whether such a generator may reach a limit and let its voltage go."""
        return False

    @abc.abstractmethod
    def current_limited(self) -> Bool[Array, " branches"]:
        """The branches whose rating is a current."""

    def default_rated(self) -> Bool[Array, " branches"]:
        """The branches whose rating is only OpenDSS's default, and not from the file."""
        return xp.zeros_like(self.current_limited())

    def held_ports(self, count: int) -> Bool[Array, " ports"]:
        """The ports of generators that hold their voltage, of `count` ports in all."""
        return xp.zeros(count, bool)

    def fits_its_data(self) -> bool:
        """Whether the topology still holds after the impedances were replaced."""
        return True

    @abc.abstractmethod
    def port_ends(self, labels: Labels) -> Int[np.ndarray, "2 ports"]:
        """The two nodes of every port."""

    @abc.abstractmethod
    def branch_ends(self) -> BranchEnds:
        """The from and to node of every branch, and whether it is closed."""

    @abc.abstractmethod
    def dead_nodes(self, labels: Labels) -> Bool[np.ndarray, " nodes"]:
        """The nodes that no source reaches, which are at 0 V."""

    @abc.abstractmethod
    def wired_nodes(self, labels: Labels) -> Bool[np.ndarray, " nodes"]:
        """The nodes that a conductor or a winding ties to a source, not just mutual coupling."""

    @abc.abstractmethod
    def branch_elements(self, labels: Labels) -> list[str]:
        """The line or transformer of every branch."""

    @abc.abstractmethod
    def lines(self, labels: Labels) -> Names:
        """The elements that have a row in `r` and `x`."""

    @abc.abstractmethod
    def find_line(self, labels: Labels, name: object) -> int:
        """The index in `labels.elements` of the line that a user names, or an error."""

    @property
    @abc.abstractmethod
    def regulated(self) -> tuple[int, ...]:
        """The rows of `data.tap` that are built to move: every solution reports them."""

    @abc.abstractmethod
    def port_pairs(self, count: int) -> Int[Array, "2 ports"]:
        """`port_ends` for `count` ports, in a form that works on a traced grid."""

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"was_float64": _holds_float64(self)}

    def __setstate__(self, state: dict[str, object]) -> None:
        """JAX narrows the arrays that it unpickles while float64 is off, and says nothing."""
        fields = dict(state)
        was_float64 = fields.pop("was_float64", False)
        vars(self).update(fields)
        if was_float64 and not _holds_float64(self):
            warnings.warn(
                "A float64 network arrived in float32, with all that was built on it, because "
                "float64 is off in this process. A spawned worker does not inherit jax.config: "
                "set JAX_ENABLE_X64=1 in os.environ before you start it.",
                JaxdistWarning,
                stacklevel=2,
            )


def _holds_float64(grid: AbstractGrid) -> bool:
    return any(eqx.is_array(x) and x.dtype == np.float64 for x in jax.tree.leaves(grid))


def require_wide_matrix(impedance: Array) -> None:
    """Refuse to build an admittance matrix in float32. `solve` widens its network first."""
    if impedance.dtype != xp.float64:
        raise JaxdistError(
            "On a multiphase or meshed network this needs float64: in float32 the admittance "
            f"matrix would lose the digits that decide the voltages. {FLOAT64_ADVICE}"
        )
