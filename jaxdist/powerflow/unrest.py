"""Which frozen controls would move, in solutions that were found without them."""

import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxdist.kernels.arrays import to_device, xp
from jaxdist.kernels.programs import ANY_SIZE, staged
from jaxdist.network.adjustable import Varied
from jaxdist.network.network import Network
from jaxdist.powerflow.controls import settling
from jaxdist.powerflow.program import Batch, Circuit, flattened, make_laws
from jaxdist.powerflow.solution import Solution

# Less than this is what OpenDSS's own tolerances leave at import.
_INVERTER_MOVE, _VOLTAGE_MOVE = 0.03, 1e-3


def restless_controls(net: Network, p: ArrayLike, q: ArrayLike, solution: Solution) -> list[str]:
    """The names of the controls that would act in any scenario of a frozen `solve(net, p, q)`."""
    controls = net.control_settings
    if controls is None or not controls.groups:
        return []
    circuit = Circuit(net.grid, net.p, net.q, net.rating, controls)
    batch = Batch(to_device(p), to_device(q), {})
    moves = _moves(circuit, batch, solution.vm, solution.va, controls.varied)
    found = [
        name
        for kind, group in controls.groups.items()
        for name, moving in zip(group.names, np.asarray(moves[kind]), strict=True)
        if moving
    ]
    return list(dict.fromkeys(found))


@staged(ANY_SIZE)
def _moves(
    circuit: Circuit, batch: Batch, vm: Array, va: Array, varied: Varied
) -> dict[str, Bool[Array, " controls"]]:
    laws = make_laws(None, circuit, varied)
    given = settling.transposed(flattened(circuit, batch, varied))
    voltage = (vm * xp.exp(1j * va)).reshape(-1, vm.shape[-1]).T
    solved = xp.isfinite(voltage).all(axis=0)
    moves = laws.would_move(given, voltage, _INVERTER_MOVE, _VOLTAGE_MOVE)
    return {kind: (moving & solved).any(axis=1) for kind, moving in moves.items()}
