"""A model as linear equations, for solvers outside JAX."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import sparse

from jaxdist.errors import JaxdistError

POWER, SQUARED_VOLTAGE = "pu power", "pu voltage^2"


@dataclass(frozen=True)
class LinearRows:
    """Linear expressions, one a row: `matrix @ [states; p; q] + constant`.

    Attributes:
        matrix: A NumPy or SciPy sparse array `(rows, states + 2 ports)`. For a form with no
            states, its columns are p at every port, and then q.
        constant: The value at zero injection, `(rows,)`.
    """

    matrix: sparse.csr_array
    constant: Float[np.ndarray, " rows"]

    def __post_init__(self) -> None:
        matrix = self.matrix if sparse.issparse(self.matrix) else np.asarray(self.matrix)
        object.__setattr__(self, "matrix", sparse.csr_array(matrix, dtype=float))
        object.__setattr__(self, "constant", np.asarray(self.constant, float))
        if self.constant.shape != self.matrix.shape[:1]:
            raise JaxdistError(
                f"The matrix has shape {self.matrix.shape} and the constant {self.constant.shape}; "
                "give one constant for each row."
            )

    def __getitem__(self, rows: slice | np.ndarray) -> "LinearRows":
        return LinearRows(self.matrix[rows], self.constant[rows])

    def __neg__(self) -> "LinearRows":
        return LinearRows(-self.matrix, -self.constant)


class StateName(NamedTuple):
    """How exported files label a state."""

    variable: str
    at: str
    unit: str
    line: str = ""


@dataclass(frozen=True)
class LinearForm:
    """How a model enters a convex program. `to_cvxpy` and `export` need nothing else.

    Each node's squared voltage is `index`, or `index / denominator`, or a rising curve of
    `index`. In all three cases a limit on it is a linear constraint.

    Attributes:
        index: One row for each node, in squared per unit.
        denominator: One row for each node, or None for 1. It must be positive where it is used.
        index_at: The inverse of the curves: from a squared voltage for each node to the index
            that gives it. None if there are no curves.
        flows: The active power into the from end of each branch, then the reactive, per unit.
        losses: One row: the active power lost in the branches, per unit.
        states: What each auxiliary variable equals. They keep the other rows sparse, and are
            zero at zero injection.
        state_names: For each state: its variable's name, its node, its unit and its line.
    """

    index: LinearRows
    denominator: LinearRows | None = None
    index_at: Callable[[np.ndarray], ArrayLike] | None = None
    flows: LinearRows | None = None
    losses: LinearRows | None = None
    states: LinearRows | None = None
    state_names: Sequence[StateName] = ()

    @property
    def is_affine(self) -> bool:
        """Whether `index` is the squared voltage itself."""
        return self.denominator is None and self.index_at is None

    def excess(self, limit: Float[np.ndarray, " nodes"]) -> LinearRows:
        """Turn a voltage limit into linear expressions.

        Args:
            limit: A squared voltage for each node, per unit.

        Returns:
            For each node, an expression with the sign of its squared voltage less its limit.
        """
        level = np.asarray(limit if self.index_at is None else self.index_at(limit), float)
        if self.denominator is None:
            return LinearRows(self.index.matrix, self.index.constant - level)
        return LinearRows(
            self.index.matrix - sparse.diags_array(level) @ self.denominator.matrix,
            self.index.constant - level * self.denominator.constant,
        )


def with_further_columns(
    form: LinearForm, voltages: np.ndarray, branches: np.ndarray | None, at: np.ndarray
) -> LinearForm:
    """The form over [states; p; q; settings], from the slopes in those and where they are zero."""

    def widened(rows: LinearRows, slopes: np.ndarray | None) -> LinearRows:
        slopes = np.zeros((len(rows.constant), len(at))) if slopes is None else slopes
        matrix = sparse.hstack([rows.matrix, sparse.csr_array(slopes)], format="csr")
        return LinearRows(matrix, rows.constant - slopes @ at)

    slopes: dict[str, np.ndarray | None] = {"index": voltages}
    if branches is not None:
        slopes["flows"] = np.concatenate([branches[:, 0], branches[:, 1]])
        slopes["losses"] = branches[:, 2].sum(axis=0, keepdims=True)
    parts = {name: rows for name, rows in vars(form).items() if isinstance(rows, LinearRows)}
    return replace(form, **{name: widened(rows, slopes.get(name)) for name, rows in parts.items()})  # type: ignore[arg-type]
