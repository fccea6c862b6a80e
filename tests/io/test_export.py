import csv
import json

import numpy as np
import pytest
from scipy.io import loadmat

import jaxdist as jd
from tests.helpers import DATA


def rebuild(terms, net, p, q):
    """Solve the exported equations with nothing but their labels."""
    known = {
        (k, port): x for k, v in (("p", p), ("q", q)) for port, x in zip(net.ports, v, strict=True)
    }
    index = {
        name: i for i, name in enumerate(dict.fromkeys((t["variable"], t["at"]) for t in terms))
    }
    matrix, right = np.eye(len(index)), np.zeros(len(index))
    for term in terms:
        row, name = index[term["variable"], term["at"]], (term["term"], term["of"])
        if name in index:
            matrix[row, index[name]] -= float(term["coefficient"])
        else:
            right[row] += float(term["coefficient"]) * (1 if name[0] == "constant" else known[name])
    return np.linalg.solve(matrix, right)[[index["v", node] for node in net.nodes]]


@pytest.mark.parametrize(
    "name", ["Calibrated", "OptimizedLinDistFlow-multiphase", "FirstOrderTaylor"]
)
def test_exported_files_rebuild_the_predictions(name, tmp_path):
    model = jd.load_model(DATA / "format1" / f"{name}.npz")
    net = model.net
    p, q = 0.7 * np.asarray(net.p), 1.1 * np.asarray(net.q)
    for suffix in ("csv", "json", "mat"):
        jd.export(model, tmp_path / f"model.{suffix}")
    from_csv = list(csv.DictReader((tmp_path / "model.csv").read_text().splitlines()))
    from_json = json.loads((tmp_path / "model.json").read_text())["terms"]
    mat = loadmat(tmp_path / "model.mat", squeeze_me=True, spmatrix=False)
    x = np.linalg.solve(np.eye(len(mat["c"])) - mat["A"], mat["B"] @ np.r_[p, q] + mat["c"])
    for v in (
        rebuild(from_csv, net, p, q),
        rebuild(from_json, net, p, q),
        x[mat["variables"][:, 0] == "v"],
    ):
        np.testing.assert_allclose(v, model(p, q), rtol=0, atol=1e-9)


@pytest.mark.quick
def test_a_lines_coefficient_is_labelled(tmp_path, feeder):
    net = feeder("case33bw")
    jd.export(jd.LinDistFlow(net), tmp_path / "model.csv")
    text = (tmp_path / "model.csv").read_text()
    assert f"dv,18,P,18,{2 * float(net.r[16])},pu voltage^2 / pu power,17\n" in text
    with pytest.raises(jd.UnsupportedError, match="LossyDistFlow is not"):
        jd.export(jd.LossyDistFlow(net), tmp_path / "model.csv")


@pytest.mark.parametrize(
    "name", ["SingleIndex-multiphase", "RationalRegression", "FittedTangent-meshed"]
)
def test_exported_limits_change_sign_at_the_limit(name, tmp_path):
    model = jd.load_model(DATA / "format2" / f"{name}.npz")
    net = model.net
    p, q = 0.7 * np.asarray(net.p), 1.1 * np.asarray(net.q)
    vm = dict(zip(net.nodes, model.vm(p, q).tolist(), strict=True))
    node = next(node for node in net.nodes if node not in net.sources)
    jd.export(model, tmp_path / "model.mat", vmin=vm[node], vmax=vm[node] + 1e-3)
    mat = loadmat(tmp_path / "model.mat", squeeze_me=True, spmatrix=False)
    x = np.linalg.solve(np.eye(len(mat["c"])) - mat["A"], mat["B"] @ np.r_[p, q] + mat["c"])
    values = {
        (kind, at): value
        for (kind, at), value in zip(mat["variables"], x, strict=True)
        if kind != "losses"
    }
    assert values["under", node] == pytest.approx(0, abs=1e-8)
    over = {at: value > 0 for (kind, at), value in values.items() if kind == "over"}
    assert over == {at: vm[at] > vm[node] + 1e-3 for at in over} and any(over.values())
    if hasattr(model, "flows"):
        np.testing.assert_allclose(
            [values["q_from", b] for b in net.branches], model.flows(p, q)[1], atol=1e-6
        )
