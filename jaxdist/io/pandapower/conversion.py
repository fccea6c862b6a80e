"""pandapower's own conversion of a net to per unit."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

if TYPE_CHECKING:
    from pandapower import pandapowerNet


class Case(NamedTuple):
    """MATPOWER's tables, with some more columns."""

    bus: Float[np.ndarray, "buses bus_columns"]
    gen: Float[np.ndarray, "generators gen_columns"]
    branch: Float[np.ndarray, "branches branch_columns"]
    base_mva: float
    row_of: Int[np.ndarray, " indices"]  # the row of `bus` for each index of `net.bus`
    bus_names: Shaped[np.ndarray, " buses"]
    branch_rows: dict[str, slice]  # the rows of `branch` that each of the net's tables became
    star_points: Int[np.ndarray, " trafo3w"]  # rows of `bus`


def convert(net: "pandapowerNet") -> Case:
    """Run the conversion that `runpp` starts with, on a net whose options are set."""
    from pandapower.pd2ppc import _pd2ppc

    ppc, _ = _pd2ppc(net)
    bus, gen, branch = (ppc[table].real for table in ("bus", "gen", "branch"))
    lookups = net._pd2ppc_lookups
    row_of = lookups["bus"]
    names = [f"internal {row}" for row in range(len(bus))]
    for index in net.bus.index:
        names[row_of[index]] = str(index)
    branch_rows = {table: slice(*rows) for table, rows in lookups["branch"].items()}
    star_points = row_of[lookups["aux"].get("trafo3w", [])]
    return Case(bus, gen, branch, ppc["baseMVA"], row_of, np.array(names), branch_rows, star_points)
