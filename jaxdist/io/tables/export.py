"""Affine models as labelled linear equations, for Pyomo, JuMP and MATLAB."""

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxdist.io.files import PathLike, replacing
from jaxdist.io.outputs import EXPORTS, Format, format_by_suffix
from jaxdist.io.tables.delimited import csv_line, write_lines
from jaxdist.linear.linear_form import POWER, SQUARED_VOLTAGE, LinearRows, StateName
from jaxdist.linear.setting_slopes import SettingSlopes
from jaxdist.models.calibrated import Calibrated, squared_limits, without_bands
from jaxdist.models.model import Model, linear_form_of
from jaxdist.powerflow.settings import names_of
from jaxdist.powerflow.voltage_limits import limited_nodes

EXPORT_VERSION = 2  # a file with no inputs beyond p and q is still of version 1
_VOLTAGE = "pu voltage"


class _Term(NamedTuple):
    """`coefficient` times (`term` at `of`) is part of (`variable` at `at`)."""

    variable: str
    at: str
    term: str
    of: str
    coefficient: float
    unit: str
    line: str


class _StateEquations(NamedTuple):
    """x = A x + B [p; q] + c."""

    variables: list[StateName]
    inputs: list[StateName]
    A: sparse.csr_array
    B: sparse.csr_array
    c: np.ndarray


def export(
    model: Model,
    path: PathLike,
    *,
    vmin: float | None = None,
    vmax: float | None = None,
    bands: bool = False,
) -> None:
    """Write a model's linear equations to a file, for Pyomo, JuMP or MATLAB.

    A model with a sparse form has a few coefficients per line and per node. One that has
    `settings=True`, or was fitted with a source that moves, has those as inputs beside p and q.

    Args:
        model: An affine model, or one whose voltage limits are linear.
        path: The file, ending in `.csv`, `.json` or `.mat`. An existing file is replaced only if
            jaxdist wrote it.
        vmin, vmax: Limits on the magnitudes, per unit. Each adds a variable at every node but
            sources and neutrals, `under` or `over`, that must not be positive. A model that is not
            affine has no `v` to limit, so it gets 0.95 and 1.05 if neither is given.
        bands: Tighten those limits by the error bands of a calibrated model.
    """
    kind = format_by_suffix(path, EXPORTS)
    equations, net = _equations(model, vmin, vmax, bands), model.net
    version = EXPORT_VERSION if len(equations.inputs) > 2 * len(net.ports) else 1
    about = {"format": "jaxdist-export", "version": version, "base_mva": net.base_mva}
    if kind is Format.CSV:
        facts = [(key, "", "constant", "", about[key], "", "") for key in ("version", "base_mva")]
        write_lines(path, map(csv_line, [_Term._fields, *facts, *_terms(equations)]))
        return
    with replacing(path, kind) as file:
        if kind is Format.JSON:
            terms = [term._asdict() for term in _terms(equations)]
            labels = {"feeder": net.name, "nodes": net.nodes, "ports": net.ports}
            file.write(json.dumps(about | labels | {"terms": terms}, indent=1).encode())
            return
        from scipy.io import savemat

        variables, inputs = (
            np.array([name[:2] for name in names], object) for names in equations[:2]
        )
        units = np.array([name.unit for name in equations.variables], object)
        matrices = {"A": equations.A.tocsc(), "B": equations.B.tocsc(), "c": equations.c}
        labelled = {"variables": variables, "inputs": inputs, "units": units}
        savemat(file, about | matrices | labelled, oned_as="column")


def _equations(
    model: Model, vmin: float | None, vmax: float | None, bands: bool
) -> _StateEquations:
    form, net = linear_form_of(model), model.net
    inputs = [StateName(kind, port, POWER) for kind in "pq" for port in net.ports]
    settings: list[StateName] = []
    if (slopes := _further_inputs(model)) is not None:
        form, (taps, capacitors) = slopes.widened(form), names_of(net, slopes.varied)
        settings = [
            *(StateName("tap", name, "1") for name in taps),
            *(StateName("capacitor", name, "1") for name in capacitors),
            *(StateName("source_v", name, SQUARED_VOLTAGE) for name in net.sources),
        ]
    count, width = len(form.state_names), form.index.matrix.shape[1]
    variables, parts = list(form.state_names), [form.states] if form.states else []

    def add(
        kind: str, places: Sequence[str], unit: str, rows: LinearRows | Array | np.ndarray
    ) -> None:
        if not isinstance(rows, LinearRows):
            rows = LinearRows(sparse.csr_array((len(places), width)), np.asarray(rows))
        variables.extend(StateName(kind, place, unit) for place in places)
        parts.append(rows)

    add("v" if form.is_affine else "index", net.nodes, SQUARED_VOLTAGE, form.index)
    if form.denominator is not None:
        add("denominator", net.nodes, "1", form.denominator)
    if form.flows is not None and form.losses is not None:
        add("p_from", net.branches, POWER, form.flows[: len(net.branches)])
        add("q_from", net.branches, POWER, form.flows[len(net.branches) :])
        add("losses", [""], POWER, form.losses)
    if not form.is_affine and vmin is None and vmax is None:
        vmin, vmax = 0.95, 1.05
    if bands or vmin is not None or vmax is not None:
        lowest, highest = squared_limits(model, vmin, vmax, bands)
        nodes = np.flatnonzero(limited_nodes(net))
        limited = [net.nodes[node] for node in nodes]
        if vmin is not None:
            add("under", limited, SQUARED_VOLTAGE, -form.excess(lowest)[nodes])
        if vmax is not None:
            add("over", limited, SQUARED_VOLTAGE, form.excess(highest)[nodes])
    add("p_nominal", net.ports, POWER, net.p)
    add("q_nominal", net.ports, POWER, net.q)
    for (kind, place, unit, _), mean in zip(settings, slopes.inputs if slopes else (), strict=True):
        add(f"{kind}_nominal", [place], unit, np.array([mean]))
    if isinstance(model, Calibrated):
        for kind, margin in (("lower_margin", model.lower), ("upper_margin", model.upper)):
            add(kind, model.covered, _VOLTAGE, np.asarray(margin)[np.isfinite(margin)])
    matrix = sparse.vstack([part.matrix for part in parts], format="csr")
    A = matrix[:, :count]
    A.resize(len(variables), len(variables))
    constants = np.concatenate([part.constant for part in parts])
    return _StateEquations(variables, inputs + settings, A, matrix[:, count:], constants)


def _further_inputs(model: Model) -> SettingSlopes | None:
    inner = getattr(without_bands(model), "index", without_bands(model))
    own = getattr(inner, "setting_slopes", None)
    takes_source = "source_vm" in model._inputs_for({})
    was_trained = own is not None and (own.source_moved or getattr(inner, "takes_settings", False))
    return model._setting_slopes() if takes_source and was_trained else None


def _terms(equations: _StateEquations) -> Iterator[_Term]:
    both = sparse.csr_array(sparse.hstack([equations.A, equations.B]))
    names = equations.variables + equations.inputs
    for row, (kind, at, unit, line) in enumerate(equations.variables):
        span = slice(both.indptr[row], both.indptr[row + 1])
        if equations.c[row] or span.start == span.stop:
            yield _Term(kind, at, "constant", "", float(equations.c[row]), unit, line)
        for column, value in zip(both.indices[span], both.data[span].tolist(), strict=True):
            term = names[column]
            ratio = "1" if term.unit == unit else f"{unit} / {term.unit}"
            yield _Term(kind, at, term.variable, term.at, value, ratio, line)
