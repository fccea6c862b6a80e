"""The same scenarios in other tools."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from networks import SOURCE_OHMS, VOLTS, ThreePhase

import jaxdist as jd

TOLERANCE = 1e-9
LIGHTSIM_MODES = ("Newton", "chord", "fast decoupled")
Run = Callable[[], np.ndarray]


def power_grid_model(net: jd.Network, p: Any, q: Any, method: str) -> Run:
    """On all cores, with columnar updates of the loaded buses only, and voltages only."""
    data, watts, volts = net.grid.data, 1e6 * net.base_mva, 1e4
    closed, loaded = np.flatnonzero(data.closed), np.flatnonzero(np.abs(net.p) + np.abs(net.q))
    sizes = {"node": len(net.nodes), "line": len(closed), "sym_load": len(loaded), "source": 1}
    ohms = volts**2 / watts
    columns = {
        "node": {"u_rated": volts},
        "line": {
            "from_node": data.from_node[closed], "to_node": data.to_node[closed],
            "from_status": 1, "to_status": 1, "c1": 0, "tan1": 0,
            "r1": net.r[closed] * ohms, "x1": net.x[closed] * ohms,
        },
        "sym_load": {"node": loaded, "status": 1, "type": 0, "p_specified": 0, "q_specified": 0},
        "source": {"node": data.source, "status": 1, "u_ref": net.source_vm, "sk": 1e40},
    }  # fmt: skip
    model = _model(sizes, columns)
    demand = (np.ascontiguousarray(-watts * np.atleast_2d(x)[:, loaded]) for x in (p, q))
    update = {"sym_load": dict(zip(("p_specified", "q_specified"), demand, strict=True))}
    options = {"update_data": update, "threading": 0}
    if np.ndim(p) == 1:
        model.update(update_data={"sym_load": {k: v[0] for k, v in update["sym_load"].items()}})
        options = {}
    return lambda: _magnitudes(model, method, **options)


def power_grid_model_asymmetric(feeder: ThreePhase, p: Any, q: Any, method: str) -> Run:
    lines, watts = len(feeder.parent), 1e6 * feeder.net.base_mva
    child, z1, z0 = 1 + np.arange(lines), feeder.positive_ohms, feeder.zero_ohms
    columns = {
        "node": {"u_rated": VOLTS},
        "line": {
            "from_node": feeder.parent, "to_node": child, "from_status": 1, "to_status": 1,
            "r1": z1.real, "x1": z1.imag, "r0": z0.real, "x0": z0.imag,
            "c1": 0, "tan1": 0, "c0": 0, "tan0": 0,
        },
        "asym_load": {"node": child, "status": 1, "type": 0, "p_specified": 0, "q_specified": 0},
        "source": {
            "node": 0, "status": 1, "u_ref": 1, "sk": VOLTS**2 / abs(SOURCE_OHMS),
            "rx_ratio": SOURCE_OHMS.real / SOURCE_OHMS.imag, "z01_ratio": 1,
        },
    }  # fmt: skip
    model = _model({"node": lines + 1, "line": lines, "asym_load": lines, "source": 1}, columns)
    demand = (-watts * np.asarray(x).reshape(len(x), lines, 3) for x in (p, q))
    update = {"asym_load": dict(zip(("p_specified", "q_specified"), demand, strict=True))}
    options = {"update_data": update, "threading": 0, "symmetric": False}
    return lambda: _magnitudes(model, method, **options).reshape(len(p), -1)


def _model(sizes: dict[str, int], columns: dict[str, Any]) -> Any:
    from power_grid_model import PowerGridModel, initialize_array

    grid = {kind: initialize_array("input", kind, size) for kind, size in sizes.items()}
    first_id = 0
    for kind, table in grid.items():
        table["id"], first_id = first_id + np.arange(len(table)), first_id + len(table)
        for column, values in columns[kind].items():
            table[column] = values
    return PowerGridModel(grid)


def _magnitudes(model: Any, method: str, **options: Any) -> np.ndarray:
    return model.calculate_power_flow(
        calculation_method=method,
        error_tolerance=TOLERANCE,
        max_iterations=200,
        output_component_types={"node": ["u_pu"]},
        **options,
    )["node"]["u_pu"]


def dense_impedance(net: jd.Network, p: Any, q: Any) -> Run:
    """A few lines of plain JAX: the fixed point on a dense Z-bus, for a feeder without shunts."""
    data, size = net.grid.data, len(net.nodes)
    incidence = np.eye(size)[data.from_node] - np.eye(size)[data.to_node]
    matrix = incidence.T @ (np.asarray(data.closed / (net.r + 1j * net.x))[:, None] * incidence)
    free = np.ix_(*2 * [np.setdiff1d(np.arange(size), data.source)])
    impedance = np.zeros_like(matrix)
    impedance[free] = np.linalg.inv(matrix[free])

    @jax.jit
    def run(p: Any, q: Any) -> Any:
        def step(carry: Any) -> Any:
            new = net.source_vm + ((p + 1j * q) / carry[0]).conj() @ impedance
            change = new - carry[0]
            return new, (change.real**2 + change.imag**2).max()

        start = jnp.full(p.shape, net.source_vm[0], complex), jnp.inf
        return jnp.abs(jax.lax.while_loop(lambda carry: carry[1] > TOLERANCE**2, step, start)[0])

    return lambda: run(p, q)


def tensor_power_flow(net: jd.Network, p: Any, q: Any) -> Run:
    """Its dense method, with numba. The source must be the first bus, at 1 p.u."""
    import pandas as pd
    from tensorpowerflow import GridTensor

    data, size, closed = net.grid.data, len(net.nodes), np.asarray(net.grid.data.closed)
    nodes = {"NODES": 1 + np.arange(size), "Tb": 1 * (np.arange(size) == 0), "PD": 0.0, "QD": 0.0}
    lines = {"FROM": data.from_node + 1, "TO": data.to_node + 1, "R": net.r, "X": net.x}
    grid = GridTensor(
        "", "", from_file=False, s_base=1000, v_base=1,
        nodes_frame=pd.DataFrame(nodes).assign(Pct=1, Ict=0, Zct=0),
        lines_frame=pd.DataFrame(lines)[closed].assign(B=0, STATUS=1, TAP=1),
    )  # fmt: skip
    kw, kvar = (np.ascontiguousarray(-1000 * np.asarray(x)[:, 1:]) for x in (p, q))
    return lambda: np.c_[np.ones(len(p)), np.abs(grid.run_pf(kw, kvar, tolerance=TOLERANCE)["v"])]


def lightsim(net: jd.Network, p: Any, q: Any, mode: str, *, adjoint: bool = False) -> Run:
    """On all cores. With `adjoint` it also solves for the gradient of the sum of magnitudes."""
    from lightsim2grid.algorithm import RefactorPolicyType
    from lightsim2grid.injectionSweep import InjectionSweepCPP
    from lightsim2grid.network import init_from_matpower

    grid = init_from_matpower(_as_matpower(net))
    algorithm = "FDPF_XB_KLU" if mode == "fast decoupled" else "NRSing_KLU"
    grid.change_algorithm(algorithm)
    sweep = InjectionSweepCPP(grid)
    sweep.change_algorithm(algorithm)
    if mode == "chord":
        config = sweep.get_algo_config()
        scaling, _, *others = config.int_params
        config.int_params = [scaling, int(RefactorPolicyType.Chord), *others]
        sweep.set_algo_config(config)
    sweep.nb_thread, sweep.init_from_n_powerflow = os.cpu_count(), True
    sweep.keep_jacobian = adjoint
    mw, mvar = (np.ascontiguousarray(-net.base_mva * np.asarray(x)) for x in (p, q))
    start = np.full(len(net.nodes), np.exp(1j * float(net.grid.data.source_va[0])))

    def run() -> np.ndarray:
        sweep.modify_load_p(mw)
        sweep.modify_load_q(mvar)
        sweep.compute(start, 100, 1e-8 * net.base_mva)
        if adjoint:
            columns, seed = np.array(sweep.get_vm_col_of_bus()), np.zeros((len(p), sweep.dim_J()))
            seed[:, columns[columns >= 0]] = 1
            sweep.solve_JT(seed)
        return np.where(
            np.array(sweep.converged_mask())[:, None], abs(sweep.get_voltages()), np.nan
        )

    return run


def _as_matpower(net: jd.Network) -> dict[str, Any]:
    """Every bus gets one load, which stands for its net injection."""
    data, size = jax.tree.map(np.asarray, net.grid.data), len(net.nodes)
    held, held_vm = ([], []) if data.held is None else (data.held, data.held_vm)
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 10, 1, 2, 0.0], (size, 1))
    bus[:, 0] = 1 + np.arange(size)
    bus[:, 2:4] = 1e-9 - net.base_mva * np.c_[net.p, net.q]
    bus[held, 1], bus[data.source, 1] = 2, 3
    if data.shunt is not None:
        bus[:, 4:6] = net.base_mva * np.c_[data.shunt.real, data.shunt.imag]
    gen = np.tile([0, 0, 0, 1e5, -1e5, 1, 100, 1, 1e5, 0.0], (len(held) + 1, 1))
    gen[:, 0], gen[:, 5] = 1 + np.r_[data.source, held], np.r_[data.source_vm, held_vm]
    branch = np.zeros((len(net.r), 13))
    branch[:, :4] = np.c_[data.from_node + 1, data.to_node + 1, data.r, data.x]
    branch[:, 4] = 0 if data.charging is None else data.charging.imag.sum(axis=1)
    branch[:, 8], branch[:, 10] = 0 if data.ratio is None else abs(data.ratio), data.closed
    return {"baseMVA": net.base_mva, "bus": bus, "gen": gen, "branch": branch}


def pandapower_loop(grid: Any, factors: np.ndarray) -> Run:
    """`runpp` with its matrices recycled, one scenario at a time."""
    import pandapower

    own = grid.load[["p_mw", "q_mvar"]].to_numpy()
    recycle = {"bus_pq": True, "trafo": False, "gen": False}

    def run() -> np.ndarray:
        results = []
        for row in factors[:, grid.load.bus]:
            grid.load[["p_mw", "q_mvar"]] = own * row[:, None]
            pandapower.runpp(grid, numba=False, recycle=recycle, tolerance_mva=10 * TOLERANCE)
            results.append(grid.res_bus.vm_pu.to_numpy().copy())
        return np.array(results)

    return run


def opendss_loop(
    path: Path,
    net: jd.Network,
    factors: np.ndarray,
    controls: bool = False,
    taps: dict[str, np.ndarray] | None = None,
) -> Run:
    """Each load follows a load shape, and the engine steps through it with controls frozen.

    That is its fastest way to set every load: no call from Python per load, no new admittance
    matrix, and each solve starts from the last. With `controls`, the taps are put back before each
    step, and the controls act in the static mode. `taps` gives some a new value at each step.
    """
    from dss import DSS

    DSS.AllowChangeDir = False
    engine = DSS.NewContext()
    circuit = engine.ActiveCircuit
    engine.Text.Command = f'compile "{path}"'
    engine.Text.Commands(["set tolerance=1e-10 maxiterations=500 maxcontroliter=200", "solve"])
    for index, load in enumerate(net.labels.loads[0]):
        engine.Text.Command = f"new loadshape.s{index} npts={len(factors)} interval=1"
        circuit.LoadShapes.Name = f"s{index}"
        circuit.LoadShapes.Pmult = factors[:, index].copy()
        engine.Text.Command = f"edit {load} daily=s{index} status=variable"
    engine.Text.Commands(["set mode=daily stepsize=1h number=1", "set controlmode=off"])
    regulated = [control.Transformer for control in circuit.RegControls] if controls else []
    taps = {name: np.full(len(factors), net.taps[name]) for name in regulated} | (taps or {})
    transformers = circuit.Transformers
    if controls:
        engine.Text.Command = "set controlmode=static"
    solution = circuit.Solution
    solution.Tolerance = TOLERANCE

    def run() -> np.ndarray:
        solution.dblHour, results = 0, np.empty((len(factors), len(net.nodes)))
        for step, row in enumerate(results):
            for name, values in taps.items():
                transformers.Name, transformers.Wdg = name, 2
                transformers.Tap = values[step]
            solution.Solve()
            row[:] = circuit.AllBusVmagPu if solution.Converged else np.nan
        return results

    run.engine = engine  # keeps the context alive
    return run
