"""Evaluates MATLAB arithmetic on real matrices, straight from the tokens."""

from typing import NoReturn

import numpy as np

from jaxdist import limits
from jaxdist.errors import JaxdistError
from jaxdist.io.matpower.functions import FILLS, FUNCTIONS, filled_shape, scalar
from jaxdist.io.matpower.tokens import Token

_CONSTANTS = {
    "pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1, "false": 0
}  # fmt: skip
_ELEMENTWISE: dict[str, np.ufunc] = {
    "+": np.add, "-": np.subtract, ".*": np.multiply, "./": np.divide, ".^": np.power
}  # fmt: skip


class Expressions:
    """A cursor over tokens. Variables are 2-D arrays; a field is stored as "struct.field"."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens, self.at = tokens, 0
        self.variables: dict[str, np.ndarray] = {}
        self.unread: dict[str, str] = {}  # fields whose value is not known, and why
        self._extents: list[int] = []  # what `end` means in each open subscript
        self._cells = 0

    @property
    def token(self) -> Token:
        return self.tokens[self.at]

    def fail(self, cause: str) -> NoReturn:
        raise JaxdistError(f"line {self.token.line}: {cause}.")

    def accept(self, *texts: str) -> str:
        """Take the next token if it is one of `texts`, and return it; otherwise return ""."""
        if self.token.text not in texts:
            return ""
        self.at += 1
        return self.tokens[self.at - 1].text

    def expect(self, text: str) -> None:
        if not self.accept(text):
            self.fail(f"expected {text!r} but found {self.token.text[:20]!r}")

    def name(self) -> str:
        """A name with its fields, such as mpc.bus."""
        parts = []
        while True:
            if self.token.kind != "name":
                self.fail(f"expected a name but found {self.token.text[:20]!r}")
            parts.append(self.token.text)
            self.at += 1
            if not self.accept("."):
                return ".".join(parts)

    def charge(self, cells: float) -> None:
        """Count cells before they are made, so that no file takes unbounded time or memory."""
        if not self._cells + cells <= limits.MATPOWER_CELLS:
            self.fail(f"the file computes more than {limits.MATPOWER_CELLS:,} numbers")
        self._cells += int(cells)

    def expression(self, in_matrix: bool = False) -> np.ndarray:
        """Evaluate a sum or a range. With `in_matrix`, white space can end it."""
        parts = [self._sum(in_matrix)]
        while len(parts) < 3 and self.accept(":"):
            parts.append(self._sum(in_matrix))
        if len(parts) == 1:
            return parts[0]
        if any(part.size != 1 or not np.isfinite(part) for part in parts):
            self.fail("the ends and the step of a range must be finite numbers")
        start, stop = parts[0].item(), parts[-1].item()
        step = parts[1].item() if len(parts) == 3 else 1
        length = max(np.floor((stop - start) / step + 1e-10) + 1, 0) if step else 0
        self.charge(length)
        return (start + step * np.arange(int(length)))[None]

    def subscripts(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns that `name(...)` selects, from 0; the "(" is already taken."""
        shape = self.variables[name].shape
        first = self.at
        depth, commas = 0, 0
        while depth >= 0:
            depth += (self.token.text in ("(", "[", "{")) - (self.token.text in (")", "]", "}"))
            commas += depth == 0 and self.token.text == ","
            self.at += 1
        self.at = first
        if commas == 0 and 1 in shape:
            only, chosen = np.zeros(1, int), self._subscript(name, max(shape) * min(shape), ")")
            return (only, chosen) if shape[0] == 1 else (chosen, only)
        if commas != 1:
            self.fail(f"{name} needs a row and a column subscript")
        rows, columns = self._subscript(name, shape[0], ","), self._subscript(name, shape[1], ")")
        self.charge(len(rows) * len(columns))
        return rows, columns

    def _subscript(self, name: str, extent: int, closer: str) -> np.ndarray:
        if self.token.text == ":" and self.tokens[self.at + 1].text == closer:
            self.at += 2
            return np.arange(extent)
        self._extents.append(extent)
        index = self.expression().ravel(order="F")
        self._extents.pop()
        wrong = index[~((index >= 1) & (index <= extent) & (index == np.floor(index)))]
        if len(wrong):
            self.fail(f"subscript {wrong[0]:g} is outside {name}, which has {extent} there")
        self.expect(closer)
        return index.astype(int) - 1

    def _sum(self, in_matrix: bool) -> np.ndarray:
        value = self._product(in_matrix)
        while self.token.text in ("+", "-"):
            if in_matrix and self.token.spaced and not self.tokens[self.at + 1].spaced:
                break  # [1 -2] is two cells
            value = self._combine(self.accept("+", "-"), value, self._product(in_matrix))
        return value

    def _product(self, in_matrix: bool) -> np.ndarray:
        value = self._signs() * self._power(in_matrix)
        while operator := self.accept("*", "/", ".*", "./"):
            value = self._combine(operator, value, self._signs() * self._power(in_matrix))
        return value

    def _signs(self) -> float:
        sign = 1.0
        while symbol := self.accept("+", "-"):
            sign = -sign if symbol == "-" else sign
        return sign

    def _power(self, in_matrix: bool) -> np.ndarray:
        value = self._primary(in_matrix)
        while operator := self.accept("^", ".^", "'", ".'"):
            if operator.endswith("'"):
                value = value.T
            else:
                value = self._combine(operator, value, self._signs() * self._primary(in_matrix))
        return value

    def _combine(self, operator: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        acts_per_cell = {"*": 1 in (left.size, right.size), "/": right.size == 1}
        if operator not in _ELEMENTWISE:
            if not acts_per_cell.get(operator, left.size == right.size == 1):
                self.fail(f"matrix {operator} is not supported; write .{operator} for each cell")
            operator = f".{operator}"
        try:
            self.charge(np.prod(np.broadcast_shapes(left.shape, right.shape), dtype=float))
        except ValueError:
            self.fail(f"sizes {left.shape} and {right.shape} do not match")
        return _ELEMENTWISE[operator](left, right)

    def _primary(self, in_matrix: bool) -> np.ndarray:
        token = self.token
        if token.kind == "number":
            self.at += 1
            return scalar(float(token.text))
        if self.accept("("):
            value = self.expression()
            self.expect(")")
            return value
        if self.accept("["):
            return self._matrix()
        if self._extents and self.accept("end"):
            return scalar(self._extents[-1])
        if token.kind != "name":
            self.fail(f"expected a number but found {token.text[:20]!r}")
        name = self.name()
        called = not (in_matrix and self.token.spaced) and self.accept("(")
        if name in self.variables:
            value = self.variables[name]
            self.charge(0 if called else value.size)
            return value[np.ix_(*self.subscripts(name))] if called else value
        if name in _CONSTANTS and not called:
            return scalar(_CONSTANTS[name])
        if name in self.unread:
            self.fail(f"{name} is needed, but it was not evaluated ({self.unread[name]})")
        if (name not in FUNCTIONS and name not in FILLS) or not called:
            self.fail(f"{name} is not defined, or is a function that jaxdist does not evaluate")
        return self.call(name)

    def call(self, name: str) -> np.ndarray:
        """A function's value; the "(" is already taken."""
        arguments = [self.expression()]
        while self.accept(","):
            arguments.append(self.expression())
        self.expect(")")
        try:
            if name in FILLS:
                rows, columns = filled_shape(*arguments)
                self.charge(float(max(rows, 1)) * max(columns, 1))
                return np.full((rows, columns), FILLS[name])
            self.charge(sum(argument.size for argument in arguments))
            return FUNCTIONS[name](*arguments)
        except TypeError:
            self.fail(f"{name} is not supported with {len(arguments)} arguments")
        except ValueError as error:
            self.fail(f"in {name}, {error}")

    def _matrix(self) -> np.ndarray:
        rows: list[np.ndarray] = []
        while not self.accept("]"):
            if self.accept(";", "\n"):
                continue
            start = self.at
            if self.token.kind == "row":
                row = np.array(self.token.text.split(), float, ndmin=2)
                self.at += 1
            else:
                row = self._row()
            if row.size and rows and row.shape[1] != rows[0].shape[1]:
                self.at = start
                self.fail(f"this row has {row.shape[1]} cells, the first has {rows[0].shape[1]}")
            rows += [row] if row.size else []
        return np.concatenate(rows) if rows else np.zeros((0, 0))

    def _row(self) -> np.ndarray:
        cells = []
        while self.token.text not in (";", "\n", "]"):
            cells.append(self.expression(in_matrix=True))
            ended = self.token.spaced or self.token.text in (";", "\n", "]")
            if not (self.accept(",") or ended):
                self.fail(f"unexpected {self.token.text[:20]!r} in a table")
        cells = [cell for cell in cells if cell.size]
        if len({len(cell) for cell in cells}) > 1:
            self.fail("the parts of this row differ in height")
        return np.concatenate(cells, axis=1) if cells else np.zeros((0, 0))
