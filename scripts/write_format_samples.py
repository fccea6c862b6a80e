"""Write the tests' samples of the current saved format. Run it once for each new version."""

import json
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandapower
import pandapower.control

import jaxdist as jd
from jaxdist.io.saved.archive import FORMAT_VERSION

ROOT = Path(__file__).parents[1]


def with_every_field() -> pandapower.pandapowerNet:
    """Devices that share a bus, a ZIP load, reactive limits, ratings and a dangling transformer."""
    from tests.pandapower_cases import spare_transformer

    grid = spare_transformer()
    pandapower.create_sgen(grid, 3, 0.005, name="roof", scaling=0.5)
    pandapower.create_load(grid, 1, 0.01, const_z_p_percent=40)
    pandapower.create_gen(grid, 2, 0.01, vm_pu=1.02, min_q_mvar=-0.005, max_q_mvar=0.005)
    return grid


def with_every_control(data: Path) -> jd.Network:
    with tempfile.TemporaryDirectory() as scratch:
        script = Path(scratch, "controls.dss")
        lines = [
            f'Redirect "{data / "controls.dss"}"',
            "New RegControl.r1 transformer=r1 winding=2 ptratio=60 vreg=123 r=2 x=3",
            "New CapControl.steps capacitor=steps element=line.b type=kvar on=250 off=-150",
            "New InvControl.smart derlist=[pvsystem.farm] mode=voltvar vvc_curve1=var",
            "New Generator.hydro bus1=a kv=12.47 kw=500 model=3",
        ]
        script.write_text("\n".join(lines))
        return jd.load(script).with_inverters("pvsystem.roof", 500, volt_watt=jd.VoltWatt())


def with_tap_controller() -> pandapower.pandapowerNet:
    from tests.pandapower_cases import tapped_grid

    grid = tapped_grid()
    pandapower.control.DiscreteTapControl(grid, 0, 1.0, 1.02)
    return grid


def with_settings(data: Path, balanced: jd.Network) -> dict[str, jd.Model]:
    """Models that follow the source, that take taps and capacitors, and of the closed loop."""
    net, key = (
        with_every_control(data).without_controls(["inverter", "invcontrol", "generator"]),
        jax.random.key(0),
    )
    acting = jd.scenarios.der(net, 60, key=key, controls=True, source_vm=(1.0, 1.04))
    swinging = jd.scenarios.uniform(balanced, 30, key=key, source_vm=(1.0, 1.04))
    return {
        "FittedTangent-closed-loop": jd.fit(jd.FittedTangent(net), acting).model,
        "SingleIndex-settings": jd.fit(jd.SingleIndex(net, settings=True), acting).model,
        "OptimizedLinDistFlow-source": jd.fit(jd.OptimizedLinDistFlow(balanced), swinging).model,
        "DenseRegression-source": jd.fit(jd.DenseRegression(balanced), swinging).model,
    }


def main() -> None:
    sys.path.insert(0, str(ROOT))
    from tests.references import random_case

    jax.config.update("jax_enable_x64", True)
    folder = ROOT / "tests" / "data" / f"format{FORMAT_VERSION}"
    folder.mkdir()  # samples of a released version are never rewritten
    net, multiphase = jd.from_arrays(**random_case(0)), jd.load(folder.parent / "features.dss")
    data, three = (jd.scenarios.uniform(n, 30, key=jax.random.key(0)) for n in (net, multiphase))
    fitted, point = jd.fit(jd.OptimizedLinDistFlow(net), data).model, (net.p / 2, net.q / 2)
    exact = jd.solve(net, *point)
    models = [
        fitted,
        jd.calibrate(fitted, data, 0.8),
        jd.LinDistFlow(net),
        jd.LossyDistFlow(net, alpha=0.49),
        jd.DecoupledLinearPowerFlow(net),
        jd.fit(jd.ParameterizedLinearPowerFlow(net), data).model,
        jd.GeneralizedLinDistFlow(net, *point),
        jd.FixedPointLinearization(net, *point),
        jd.FirstOrderTaylor(net, *point),
        jd.OnlineLinDistFlow(net).update(jd.Measurement(*point, exact.vm, exact.va)),
    ]
    fittable = (jd.FittedTangent, jd.SingleIndex, jd.SecondOrderTaylor, jd.DenseRegression)
    fittable += (jd.RationalRegression, jd.PiecewiseRegression)
    models += [jd.fit(kind(net), data).model for kind in fittable]
    meshed = jd.from_arrays(**random_case(0, loops=2), held_vm={5: 1.0})
    looped = jd.scenarios.uniform(meshed, 30, key=jax.random.key(0))
    items = {type(model).__name__: model for model in models} | {
        "OptimizedLinDistFlow-multiphase": jd.fit(jd.OptimizedLinDistFlow(multiphase), three).model,
        "FittedTangent-meshed": jd.fit(jd.FittedTangent(meshed), looped).model,
        "SingleIndex-multiphase": jd.fit(jd.SingleIndex(multiphase), three).model,
        **with_settings(folder.parent, net),
        "network-radial": net,
        "network-meshed": meshed,
        "network-devices": jd.load(with_every_field(), reactive_limits=True),
        "network-multiphase": multiphase,
        "network-controls": with_every_control(folder.parent),
        "network-tap-changers": jd.load(with_tap_controller()),
    }
    expected, acting = {}, {}
    for name, item in items.items():
        jd.save(item, folder / f"{name}.npz")
        if isinstance(item, jd.Network):
            expected[name] = np.asarray(jd.solve(item).vm).tolist()
            if item.controls:
                acting[name] = np.asarray(jd.solve(item, 0.4 * item.p, controls=True).vm).tolist()
        else:
            predict = item.bounds if isinstance(item, jd.Calibrated) else item.vm
            expected[name] = np.asarray(predict(item.net.p, item.net.q)).tolist()
    moved = {
        name: np.asarray(
            model.vm(
                model.net.p,
                model.net.q,
                source_vm=0.99,
                **({"taps": {"r1": 1.05}} if "settings" in name else {}),
            )
        ).tolist()
        for name, model in items.items()
        if name.endswith(("-closed-loop", "-settings", "-source"))
    }
    (folder / "with_settings.json").write_text(json.dumps(moved) + "\n")
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    (folder / "with_controls.json").write_text(json.dumps(acting) + "\n")


if __name__ == "__main__":
    main()
