"""Runs the statements of a MATPOWER case file. Any other statement is refused."""

import re
from fnmatch import fnmatchcase

import numpy as np

from jaxdist.errors import JaxdistError, UnsupportedError
from jaxdist.io.matpower.expressions import Expressions
from jaxdist.io.matpower.functions import scalar
from jaxdist.io.matpower.tokens import tokenize

REQUIRED_TABLES = ("baseMVA", "bus", "gen", "branch")
# pandapower adds these to a case that it exports, each with a value per branch.
BRANCH_EXTRAS = ("branch_g", "branch_g_asym", "branch_b_asym", "branch_r_asym", "branch_x_asym")
TABLES = (*REQUIRED_TABLES, "dcline", *BRANCH_EXTRAS)


def _numbered(names: str, *values: int) -> dict[str, int]:
    return dict(zip(names.split(), values, strict=True))


# What MATPOWER's index functions return, in their order.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
        *range(1, 5), *range(1, 18),
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT "
        "MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        *range(1, 12), *range(14, 20), 12, 13, 20, 21,
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        *range(1, 11), *range(22, 26), *range(11, 22),
    ),
}  # fmt: skip
_HARMLESS = (
    "disp", "display", "fprintf", "printf", "warning", "clc", "clf", "close", "format", "more",
    "echo", "diary", "home", "beep", "tic", "toc", "addpath", "who", "whos", "figure", "hold",
)  # fmt: skip
_CLEAR_EVERYTHING = ("all", "-all", "-a", "variables", "classes")
_CONVERT = "run the file in MATLAB or Octave, and store the result with savecase."
_BLOCKS = ("if", "for", "while", "switch", "try", "parfor")
_SEPARATORS = (";", ",", "\n")


def run_case(text: str) -> dict[str, np.ndarray]:
    """The tables that a case file ends up with."""
    try:
        program = _CaseFileInterpreter(tokenize(text))
        with np.errstate(all="ignore"):
            program.run()
    except UnsupportedError:
        raise
    except JaxdistError as error:
        raise JaxdistError(f"{error} Correct that line, or {_CONVERT}") from error
    prefix = f"{program.result}." if program.result else ""
    found = {table: program.variables.get(prefix + table) for table in TABLES}
    return {table: value for table, value in found.items() if value is not None}


class _CaseFileInterpreter(Expressions):
    result = "mpc"  # empty for version 1, which returns the tables one by one

    def run(self) -> None:
        while self.accept(*_SEPARATORS):
            pass
        if self.accept("function"):
            self._header()
        open_ifs = 0
        while self.token.kind != "end" and self.token.text not in ("return", "function"):
            if self.accept(*_SEPARATORS):
                continue
            if self.accept("if"):
                open_ifs += self._enter_branch()
            elif open_ifs and self.accept("else", "elseif"):
                self._skip_to("end")
                open_ifs -= 1
            elif self.accept("end", "endif", "endfunction"):
                open_ifs = max(open_ifs - 1, 0)
            else:
                self._statement()
                if self.token.text not in _SEPARATORS:
                    self.fail(f"unexpected {self.token.text[:20]!r}")

    def _header(self) -> None:
        bracketed = self.accept("[")
        self.result = self.name()
        if bracketed and self.token.text != "]":
            self.result = ""
        self._skip_statement()

    def _enter_branch(self) -> bool:
        """Move into the branch of an `if` that holds; False if there is none."""
        while True:
            condition = self.expression()
            if self.token.text not in _SEPARATORS:
                self._refuse("a condition with comparisons")
            if condition.size and condition.all():
                return True
            word = self._skip_to("end", "else", "elseif")
            if word != "elseif":
                return word == "else"

    def _skip_to(self, *words: str) -> str:
        depth = 0
        while self.token.kind != "end":
            word = "end" if self.token.text == "endif" else self.token.text
            if depth == 0 and word in words:
                self.at += 1
                return word
            depth += (word in _BLOCKS) - (word == "end")
            self._skip_statement()
            self.accept(*_SEPARATORS)
        self.fail("an if has no end")

    def _skip_statement(self) -> None:
        depth = 0
        while self.token.kind != "end" and (depth or self.token.text not in _SEPARATORS):
            depth += (self.token.text in ("(", "[", "{")) - (self.token.text in (")", "]", "}"))
            self.at += 1

    def _refuse(self, what: str) -> None:
        raise UnsupportedError(
            f"line {self.token.line}: {what} could change the case, and jaxdist does not run it. "
            f"Instead, {_CONVERT}"
        )

    def _statement(self) -> None:
        if self.accept("["):
            return self._several_results()
        name = self.name()
        struct, _, field = name.partition(".")
        if name == "define_constants":
            for function in INDEX_FUNCTIONS.values():
                self.variables |= {key: scalar(value) for key, value in function.items()}
        elif name in self.variables and self.token.text in _SEPARATORS:
            pass  # MATLAB shows its value
        elif name in _HARMLESS and name not in self.variables and self.token.text != "=":
            self._skip_statement()
        elif name in ("clear", "clearvars") and self.token.text != "=":
            self._clear()
        elif struct == self.result and field and field.partition(".")[0] not in TABLES:
            self._own_field(name)
        elif name == self.result and self.token.text in _SEPARATORS:
            pass
        elif name == self.result:
            if [token.text for token in self.tokens[self.at : self.at + 2]] != ["=", "struct"]:
                self._refuse(f"an assignment to the whole of {name}")
            self.at += 2
            if self.accept("("):
                self.expect(")")
            self._forget(name)
        else:
            self._assign(name)

    def _forget(self, name: str) -> None:
        """Remove a variable with its fields."""
        self.charge(len(self.variables))
        for key in [key for key in self.variables if f"{key}.".startswith(f"{name}.")]:
            del self.variables[key]

    def _clear(self) -> None:
        start = self.at
        self._skip_statement()
        text = "".join(" " * token.spaced + token.text for token in self.tokens[start : self.at])
        words = re.findall(r"[^\s(),'\"]+", text)
        if not words or words[0] in _CLEAR_EVERYTHING:
            self.variables.clear()
            return
        keep = words[0] == "-except"
        patterns = words[keep:]
        if any(pattern.startswith("-") for pattern in patterns):
            self._refuse("this form of clear")
        self.charge(len(self.variables) * len(patterns))
        self.variables = {
            name: value
            for name, value in self.variables.items()
            if keep == any(fnmatchcase(name.partition(".")[0], pattern) for pattern in patterns)
        }

    def _own_field(self, name: str) -> None:
        """Costs, names and the like need to be evaluated only if a later statement reads them."""
        start = self.at
        if self.token.text in _SEPARATORS:
            return
        try:
            self._assign(name)
            if self.token.text not in _SEPARATORS:
                self.fail(f"unexpected {self.token.text[:20]!r}")
        except JaxdistError as error:
            self.at, self._extents = start, []
            self._forget(name)
            self.unread[name] = str(error).partition(". ")[0].rstrip(".")
            self._skip_statement()

    def _assign(self, name: str) -> None:
        if self.accept("="):
            if self.token.kind == "string" or self.token.text == "{":
                self._forget(name)
                self.unread[name] = f"line {self.token.line}: it holds text or cells"
                self._skip_statement()
            else:
                self.variables[name] = self.expression()
        elif name in self.variables and self.accept("("):
            self._assign_part(name)
        else:
            self._refuse(f"the statement {name!r}")

    def _assign_part(self, name: str) -> None:
        rows, columns = self.subscripts(name)
        self.expect("=")
        value, shape = self.expression(), (len(rows), len(columns))
        if value.size == 0:
            self._refuse("deleting rows or columns")
        if 1 in shape and value.shape == shape[::-1]:
            value = value.T
        if value.size != 1 and value.shape != shape:
            self.fail(f"cannot put {value.shape} cells into {shape}")
        self.charge(self.variables[name].size / 100)
        self.variables[name] = self.variables[name].copy()
        self.variables[name][np.ix_(rows, columns)] = value

    def _several_results(self) -> None:
        targets = []
        while not self.accept("]"):
            targets.append(self.accept("~") or self.name())
            self.accept(",")
        self.expect("=")
        function = self.name()
        if function == "idx_cost":
            return
        if function == "size" and function not in self.variables and self.accept("("):
            shape = self.call(function).ravel()
            if len(targets) != len(shape):
                self.fail(f"size gives {len(shape)} results here, not {len(targets)}")
            self.variables |= {name: scalar(n) for name, n in zip(targets, shape, strict=True)}
            return
        if function not in INDEX_FUNCTIONS or len(targets) > len(INDEX_FUNCTIONS[function]):
            self._refuse(f"the call to {function}")
        if self.accept("("):
            self.expect(")")
        values = INDEX_FUNCTIONS[function].values()
        self.variables |= {name: scalar(v) for name, v in zip(targets, values, strict=False)}
