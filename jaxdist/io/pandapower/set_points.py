"""The voltages that sources and generators hold, and the generators' reactive limits."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxdist.errors import JaxdistError, listing
from jaxdist.io.pandapower.conversion import Case

_UNLIMITED_MVAR = 1e8  # pandapower writes 1e9 for a limit that is not given


class SetPoints(NamedTuple):
    """Per unit, by the row of their bus."""

    source_vm: dict[int, float]
    held_vm: dict[int, float]
    held_q: dict[int, tuple[float, float]]


def source_rows(case: Case, in_service: Bool[np.ndarray, " buses"]) -> list[int]:
    from pandapower.pypower.idx_bus import BUS_TYPE, REF
    from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS

    rows = dict.fromkeys(case.gen[case.gen[:, GEN_STATUS] > 0, GEN_BUS].astype(int).tolist())
    return [row for row in rows if in_service[row] and case.bus[row, BUS_TYPE] == REF]


def read_set_points(
    case: Case,
    supplied: Bool[np.ndarray, " buses"],
    fused: Int[np.ndarray, " buses"],
    reactive_limits: bool,
) -> SetPoints:
    """The generators of fused buses reach their limits together, as one at the first bus."""
    from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, QMAX, QMIN, VG

    units = case.gen[(case.gen[:, GEN_STATUS] > 0) & supplied[case.gen[:, GEN_BUS].astype(int)]]
    rows = units[:, GEN_BUS].astype(int)
    held_vm = dict(zip(rows.tolist(), units[:, VG], strict=True))
    source_vm = {row: held_vm.pop(row) for row in source_rows(case, supplied)}
    held_q = {}
    for group in np.unique(fused[rows]):
        together = units[fused[rows] == group]
        first, *others = buses = list(dict.fromkeys(together[:, GEN_BUS].astype(int).tolist()))
        place = f"bus {listing(case.bus_names[buses])}"
        if others and not np.allclose(together[:, VG], together[0, VG]):
            raise JaxdistError(
                f"closed switches join {place}, whose generators and external grids hold "
                "different voltages. Give them one vm_pu."
            )
        lowest, highest = together[:, [QMIN, QMAX]].sum(axis=0)
        limited = lowest > -_UNLIMITED_MVAR or highest < _UNLIMITED_MVAR
        if not (reactive_limits and limited) or source_vm.keys() & buses:
            continue
        if lowest > highest:
            raise JaxdistError(f"the gen at {place} has min_q_mvar above max_q_mvar. Swap them.")
        held_q[first] = lowest / case.base_mva, highest / case.base_mva
        for row in others:
            del held_vm[row]
    return SetPoints(source_vm, held_vm, held_q)
