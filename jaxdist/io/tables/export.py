"""Affine models as labelled linear equations, for Pyomo, JuMP and MATLAB."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxdist.errors import JaxdistError
from jaxdist.io.files import PathLike, replacing
from jaxdist.io.tables.delimited import csv_line, write_lines
from jaxdist.models.calibrated import Calibrated, affine_model
from jaxdist.operators.sparse_form import feeding_lines, sparse_form

EXPORT_VERSION = 1
_UNITS = dict.fromkeys(("p", "q", "P", "Q", "p_nominal", "q_nominal"), "pu power")
_UNITS |= dict.fromkeys(("v", "dv", "da"), "pu voltage^2")
_UNITS |= dict.fromkeys(("lower_margin", "upper_margin"), "pu voltage")
_COLUMNS = ("variable", "at", "term", "of", "coefficient", "unit", "line")

Name = tuple[str, str]


class _Equations(NamedTuple):
    """x = A x + B [p; q] + c."""

    variables: list[Name]
    inputs: list[Name]
    A: Any
    B: Any
    c: np.ndarray
    lines: dict[str, str]  # the branches that feed each node


def export(model: Any, path: PathLike) -> None:
    """Write an affine model's equations to a `.csv`, `.json` or `.mat` file.

    Radial models are in sparse branch form, with a few coefficients per line and per node.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".json", ".mat"):
        raise JaxdistError(f"{path} must end in .csv, .json or .mat.")
    equations, net = _equations(model), model.net
    about = {"format": "jaxdist-export", "version": EXPORT_VERSION, "base_mva": net.base_mva}
    if suffix == ".csv":
        facts = [(key, "", "constant", "", about[key], "", "") for key in ("version", "base_mva")]
        write_lines(path, map(csv_line, [_COLUMNS, *facts, *_terms(equations)]))
        return
    with replacing(path) as file:
        if suffix == ".json":
            terms = [dict(zip(_COLUMNS, term, strict=True)) for term in _terms(equations)]
            labels = {"feeder": net.name, "nodes": net.nodes, "ports": net.ports}
            file.write(json.dumps(about | labels | {"terms": terms}, indent=1).encode())
            return
        from scipy.io import savemat

        variables, inputs = (np.array(n, object) for n in (equations.variables, equations.inputs))
        units = np.array([_UNITS[kind] for kind, _ in equations.variables], object)
        matrices = {"A": equations.A.tocsc(), "B": equations.B.tocsc(), "c": equations.c}
        labelled = {"variables": variables, "inputs": inputs, "units": units}
        savemat(file, about | matrices | labelled, oned_as="column")


def _equations(model: Any) -> _Equations:
    affine, net = affine_model(model, "export"), model.net
    zero = np.zeros(len(net.ports), net.p.dtype)
    constants = {"v": (net.nodes, affine(zero, zero))}
    constants |= {"p_nominal": (net.ports, net.p), "q_nominal": (net.ports, net.q)}
    if isinstance(model, Calibrated):
        constants |= {
            "lower_margin": (net.nodes, model.lower),
            "upper_margin": (net.nodes, model.upper),
        }
    tree_map, lines = affine.tree_map(), {}
    if tree_map is None:
        kinds, A = [], sparse.csr_array((0, 0))
        B = sparse.csr_array(np.hstack(affine.matrices()[:2]).astype(float))
    else:
        form = sparse_form(tree_map)
        kinds = ["P", "Q", "dv", "da"][: 2 + tree_map.readout.shape[1]]
        up, down = (sparse.eye_array(m.shape[0]) - m for m in (form.up, form.down))
        A, B = (
            sparse.block_array([[up, None], [form.drop, down], [None, form.readout]]),
            form.inject,
        )
        lines = dict(zip(net.nodes, map(" ".join, feeding_lines(net, tree_map)), strict=True))
    variables = [(kind, node) for kind in kinds for node in net.nodes]
    c = np.concatenate([np.zeros(len(variables)), *(values for _, values in constants.values())])
    variables += [(kind, label) for kind, (labels, _) in constants.items() for label in labels]
    A, B = sparse.csr_array(A), sparse.csr_array(B)
    A.resize(len(c), len(c))
    B.resize(len(c), B.shape[1])
    return _Equations(
        variables, [(kind, port) for kind in "pq" for port in net.ports], A, B, c, lines
    )


def _terms(equations: _Equations) -> list[tuple[Any, ...]]:
    both = sparse.csr_array(sparse.hstack([equations.A, equations.B]))
    names, terms = equations.variables + equations.inputs, []
    for row, (kind, at) in enumerate(equations.variables):
        line = equations.lines.get(at, "") if kind in ("P", "Q", "dv", "da") else ""
        span = slice(both.indptr[row], both.indptr[row + 1])
        if equations.c[row] or span.start == span.stop:
            terms.append((kind, at, "constant", "", float(equations.c[row]), _UNITS[kind], line))
        for column, value in zip(both.indices[span], both.data[span].tolist(), strict=True):
            term, of = names[column]
            unit = "1" if _UNITS[term] == _UNITS[kind] else f"{_UNITS[kind]} / {_UNITS[term]}"
            terms.append((kind, at, term, of, value, unit, line))
    return terms
