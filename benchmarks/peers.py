"""The same scenarios in power-grid-model, pandapower and OpenDSS."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxdist as jd

TOLERANCE = 1e-9
Run = Callable[[], np.ndarray]


def power_grid_model(net: jd.Network, p: Any, q: Any, method: str) -> Run:
    """On all cores, with columnar updates of the loaded buses only, and voltages only."""
    from power_grid_model import PowerGridModel, initialize_array

    data, watts, volts = net.grid.data, 1e6 * net.base_mva, 1e4
    closed, loaded = np.flatnonzero(data.closed), np.flatnonzero(np.abs(net.p) + np.abs(net.q))
    sizes = {"node": len(net.nodes), "line": len(closed), "sym_load": len(loaded), "source": 1}
    grid = {kind: initialize_array("input", kind, size) for kind, size in sizes.items()}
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
    first_id = 0
    for kind, table in grid.items():
        table["id"], first_id = first_id + np.arange(len(table)), first_id + len(table)
        for column, values in columns[kind].items():
            table[column] = values
    model = PowerGridModel(grid)
    demand = (np.ascontiguousarray(-watts * np.atleast_2d(x)[:, loaded]) for x in (p, q))
    update = {"sym_load": dict(zip(("p_specified", "q_specified"), demand, strict=True))}
    options = {"update_data": update, "threading": 0}
    if np.ndim(p) == 1:
        model.update(update_data={"sym_load": {k: v[0] for k, v in update["sym_load"].items()}})
        options = {}
    return lambda: model.calculate_power_flow(
        calculation_method=method,
        error_tolerance=TOLERANCE,
        max_iterations=200,
        output_component_types={"node": ["u_pu"]},
        **options,
    )["node"]["u_pu"]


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


def opendss_loop(path: Path, net: jd.Network, factors: np.ndarray) -> Run:
    """Each load follows a load shape, and the engine steps through it with controls frozen.

    That is its fastest way to set every load: no call from Python per load, no new admittance
    matrix, and each solve starts from the last.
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
    solution = circuit.Solution
    solution.Tolerance = TOLERANCE

    def run() -> np.ndarray:
        solution.dblHour, results = 0, np.empty((len(factors), len(net.nodes)))
        for row in results:
            solution.Solve()
            row[:] = circuit.AllBusVmagPu if solution.Converged else np.nan
        return results

    run.engine = engine  # keeps the context alive
    return run
