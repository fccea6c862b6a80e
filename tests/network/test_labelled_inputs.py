"""pandas objects are read by their labels."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdist as jd
from tests.helpers import KEY


def shuffled(values, labels):
    values = np.asarray(values)
    if values.ndim == 1:
        return pd.Series(values, list(labels)).sample(frac=1, random_state=len(values))
    return pd.DataFrame(values, columns=list(labels)).sample(frac=1, axis=1, random_state=0)


def fitted(net, data, **options):
    return jd.fit(jd.OptimizedLinDistFlow(net), data, "lstsq", **options).model.gamma


def dispatched(net, p, most, vmin):
    options = {"ports": ["18", "25", "33"], "q_bounds": (0, 0), "cost": lambda p, q: p @ p}
    if np.ndim(p) == 1:
        return jd.dispatch(net, p, None, p_bounds=(0, most), vmin=vmin, **options).p
    task = jd.DispatchTask(p, np.zeros(33), p_bounds=(0, most), vmin=vmin, **options)[:2]
    return task.injections(net, task.solve(net))[0]


MOST, VMIN = np.array([0.02, 0.01, 0.2]), np.linspace(0.9, 0.93, 33)
CALLS = {
    "solve": lambda net, d, by: jd.solve(net, by(d.p[0]), by(d.q[0])).vm,
    "batch": lambda net, d, by: jd.solve(net, by(d.p), by(d.q)).vm,
    "model": lambda net, d, by: jd.LinDistFlow(net).vm(by(d.p), d.q),
    "replace": lambda net, d, by: net.replace(p=by(d.p[0]), r=by(2 * net.r, net.lines)),
    "scaled": lambda net, d, by: jd.scenarios.scaled(net, by(np.asarray(d.vm))).p,
    "fit": lambda net, d, by: fitted(net, jd.Scenarios(by(d.p), by(d.q), by(d.vm))[2:]),
    "weights": lambda net, d, by: fitted(net, d, weights=by(np.arange(33.0))),
    "evaluate": lambda net, d, by: (
        jd.evaluate(
            jd.LinDistFlow(net), jd.Scenarios(by(d.p), by(d.q), by(d.vm), labels=net.labels)
        ).mean
    ),
    "inverters": lambda net, d, by: net.with_inverters(list("234"), by(MOST, "234")),
    "arrays": lambda net, d, by: jd.from_arrays(["a", "b"], ["b", "c"], 1, 1, by(MOST, "abc")).p,
    "dispatch": lambda net, d, by: dispatched(net, by(d.p[0]), by(MOST, [18, 25, 33]), by(VMIN)),
    "task": lambda net, d, by: dispatched(net, by(d.p), by(MOST, [18, 25, 33]), by(VMIN)),
}


@pytest.mark.parametrize("call", CALLS)
def test_any_order_gives_the_same(call, feeder):
    net = feeder("case33bw")
    data = jd.scenarios.uniform(net, 40, key=KEY)
    plain = CALLS[call](net, data, lambda values, labels=None: values)
    labelled = CALLS[call](net, data, lambda values, labels=net.ports: shuffled(values, labels))
    for one, other in zip(jax.tree.leaves(plain), jax.tree.leaves(labelled), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-12)


def test_rows_are_matched_and_no_labels_mean_positions(feeder):
    net = feeder("case33bw")
    p, q = (pd.DataFrame(np.outer([0.3, 1], x), ["night", "noon"]) for x in (net.p, net.q))
    assert jd.solve(net, p, q[::-1]).vm[1].min() == pytest.approx(0.91309, abs=1e-5)
    with pytest.raises(jd.JaxdistError, match="rows of q have other labels"):
        jd.solve(net, p, q.rename({"noon": "dawn"}))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda p: p.rename({"18": "180"}), "Unknown port '180'"),
        (lambda p: p.rename({"18": "17"}), "repeats port 17"),
        (lambda p: p.drop("18"), "no value for port 18"),
    ],
)
def test_wrong_labels_are_refused(change, words, feeder):
    net = feeder("case33bw")
    with pytest.raises(jd.JaxdistError, match=words):
        jd.solve(net, change(pd.Series(net.p, list(net.ports))))
