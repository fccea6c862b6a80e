"""Every staged function gives on the host what it gives compiled.

Ordinary calls run once, and each staged function's first call on the host is kept and compiled.
"""

import ast
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxdist as jd
from jaxdist.batching import programs
from jaxdist.powerflow.inputs import as_table
from jaxdist.powerflow.solve import pending_actions
from jaxdist.training.scenarios import _columns
from tests.helpers import DATA, KEY


def staged_in_the_source():
    """The names of all staged functions, but those that never run on the host."""

    def stages(node):
        match node:
            case ast.Call(func=ast.Name(id="staged"), args=limits):
                return not limits or ast.unparse(limits[0]) != "NEVER"
        return False

    root = Path(jd.__file__).parent
    for path in sorted(root.rglob("*.py")):
        if "staged(" not in (source := path.read_text(encoding="utf-8")):
            continue
        module = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.FunctionDef) and any(map(stages, node.decorator_list)):
                yield f"{module}.{node.name}"
            elif isinstance(node, ast.Call) and stages(node.func):
                yield f"{module}.{ast.unparse(node.args[0])}"


def use_every_staged_function(feeder, folder):
    script = folder / "regulated.dss"
    script.write_text(
        f'Redirect "{DATA / "controls.dss"}"\n'
        "New RegControl.r1 transformer=r1 winding=2 vreg=122 band=2 ptratio=60\n"
    )
    net = jd.load(script)
    data = jd.scenarios.der(net, 40, key=KEY, source_vm=(1.0, 1.04))
    solution = jd.solve(net, data.p, data.q)
    _ = solution.line_to_line, solution.unbalance, net.edges
    jd.scenarios.from_injections(net, data.p, net.q, taps={next(iter(net.taps)): 1.02})
    pending_actions(net, data.p, data.q, solution)
    tangent = jd.fit(jd.FittedTangent(net), data, "lstsq").model
    tangent.flows(data.p, data.q, source_vm=1.01)
    tangent.in_training_range(data.p, data.q)
    jd.fit(jd.SingleIndex(net), data, "lstsq").model.linear_form().index_at(
        np.asarray(data.vm[0]) ** 2
    )
    jd.evaluate(tangent, data)

    net = feeder("tangled")
    data = jd.scenarios.uniform(net, 40, key=KEY, source_vm=(1.0, 1.04))
    jd.scenarios.high_load(net, 4)
    as_table(data.p, net.q, net.p.dtype)
    _columns(data.p, np.array([2, 0]))  # its caller would compile the controls
    _ = jd.solve(net, data.p, data.q).unbalance
    model = jd.fit(jd.OptimizedLinDistFlow(net), data, "lstsq").model
    jd.fit(jd.OptimizedLinDistFlow(net), data, steps=2)
    type(model).from_saved_state(net, model.saved_state()).matrices()
    jd.fit(jd.ParameterizedLinearPowerFlow(net), jd.scenarios.uniform(net, 40, key=KEY))
    jd.LinDistFlow(net)(net.p, net.q, source_vm=1.01)
    for kind in (jd.OnlineLinDistFlow, jd.LossyDistFlow, jd.GeneralizedLinDistFlow):
        kind(net)
    jd.DecoupledLinearPowerFlow(feeder("looped"))
    jd.GeneralizedLinDistFlow(feeder("looped"))
    jd.sunny_task(net, 2, key=KEY)
    banded = jd.calibrate(model, data, 0.5)
    jd.dispatch(
        banded,
        net.p,
        net.q,
        ports=net.ports[-2:],
        p_bounds=(-0.1, 0.1),
        q_bounds=(-0.1, 0.1),
        cost=lambda dp, dq: ((dp - 0.2) ** 2 + (dq - 0.05) ** 2).sum(),
        vmin=0.5,
        vmax=1.5,
        bands=True,
    )


@pytest.fixture(scope="module")
def calls(feeder, tmp_path_factory):
    found, run_on_host = {}, programs.run_on_host

    def recording(function, *arguments, **options):
        result = run_on_host(function, *arguments, **options)
        name = f"{function.__module__}.{function.__name__}"
        if name not in found:
            found[name] = function, *jax.tree.map(copied, (arguments, options, result))
        return result

    def copied(leaf):
        return np.array(leaf) if eqx.is_array(leaf) else leaf

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs, "run_on_host", recording)
        use_every_staged_function(feeder, tmp_path_factory.mktemp("staged"))
    return found


@pytest.mark.parametrize("name", list(staged_in_the_source()))
def test_a_staged_function_is_the_same_compiled(calls, name):
    if name not in calls:
        pytest.fail(f"Add a call that reaches {name} to use_every_staged_function.")
    function, arguments, options, on_host = calls[name]
    with jd.schedule("sequential"):
        compiled = eqx.filter_jit(function)(*arguments, **options)
    assert jax.tree.structure(on_host) == jax.tree.structure(compiled)
    for found, expected in zip(*map(jax.tree.leaves, (on_host, compiled)), strict=True):
        if not eqx.is_array(expected):
            assert found == expected
            continue
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        size = (
            np.abs(np.asarray(expected)[np.isfinite(expected)]).max(initial=0)
            if found.dtype.kind in "fc"
            else 0
        )
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7 * size)
