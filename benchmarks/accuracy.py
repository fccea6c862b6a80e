"""The models' errors beside the affine floor, and their slopes beside the exact ones."""

import warnings
from collections.abc import Iterator

import jax
from common import Row

import jaxdist as jd

SHORT_NAMES = {
    "LinDistFlow": "LinDistFlow",
    "OptimizedLinDistFlow": "optimized",
    "FittedTangent": "tangent",
    "SingleIndex": "single index",
    "SecondOrderTaylor": "second order",
    "DenseRegression": "dense",
    "RationalRegression": "rational",
    "PiecewiseRegression": "piecewise",
}


def _compare(net: jd.Network, kind: str, names: list[str]) -> jd.Comparison:
    warnings.simplefilter("ignore", jd.JaxdistWarning)  # a few sunny scenarios have no solution
    build = getattr(jd.scenarios, kind)
    train, test = (build(net, count, key=jax.random.key(count)) for count in (200, 4000))
    models = {name: getattr(jd, name) for name in names}
    return jd.compare(net, models, train=train, test=test, built_in=False, kinds={kind: build})


def errors(feeder: str) -> Iterator[Row]:
    net = jd.load(feeder.removesuffix("-meshed"))
    net = net.switch(close=net.open_lines) if feeder.endswith("-meshed") else net
    for kind in ("uniform", "der"):
        result = _compare(net, kind, list(SHORT_NAMES))
        means = {
            short: 1e5 * result.rows[name][f"{kind}_mean"] if name in result.rows else ""
            for name, short in SHORT_NAMES.items()
        }
        yield {"feeder": feeder, "scenarios": kind, "floor": 1e5 * result.floor[kind], **means}


def slopes(feeder: str) -> Iterator[Row]:
    names = list(SHORT_NAMES)[:3]
    rows = _compare(jd.load(feeder), "uniform", names).rows
    yield {"feeder": feeder} | {
        SHORT_NAMES[name]: " / ".join(f"{100 * rows[name][f'slope_{x}']:.1f}" for x in "pq")
        for name in names
    }


def regulated(feeder: str) -> Iterator[Row]:
    """On `der` scenarios. The open loop is a fit to the same data without its recorded taps."""
    warnings.simplefilter("ignore", jd.JaxdistWarning)
    net = jd.load(feeder)
    train, test = (
        jd.scenarios.der(net, n, key=jax.random.key(n), controls=True) for n in (200, 1000)
    )
    fits = {
        "open loop": (jd.FittedTangent(net), jd.Scenarios(train.p, train.q, train.vm)),
        "dense": (jd.DenseRegression(net), train),
        "closed loop": (jd.FittedTangent(net), train),
        "tangent with settings": (jd.FittedTangent(net, settings=True), train),
        "single index with settings": (jd.SingleIndex(net, settings=True), train),
    }
    yield {"feeder": feeder} | {
        name: 1e5 * float(jd.evaluate(jd.fit(*given).model, test).mean)
        for name, given in fits.items()
    }
