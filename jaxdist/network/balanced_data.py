"""What a balanced grid is made of: MATPOWER's branch model."""

import equinox as eqx
from jaxtyping import Array, Bool, Complex, Float, Int


class BalancedData(eqx.Module):
    """What a file says, in its order and per unit. None stands for a feature that is absent.

    A branch is an ideal transformer of complex `ratio` at its from end, then a pi section.
    """

    from_node: Int[Array, " branches"]
    to_node: Int[Array, " branches"]
    r: Float[Array, " branches"]
    x: Float[Array, " branches"]
    closed: Bool[Array, " branches"]
    source: Int[Array, " sources"]
    source_vm: Float[Array, " sources"]
    source_va: Float[Array, " sources"]
    ratio: Complex[Array, " branches"] | None = None
    charging: Complex[Array, "branches 2"] | None = None  # at the from end and at the to end
    live_end: Bool[Array, "branches 2"] | None = None  # an end that an open branch still hangs on
    shunt: Complex[Array, " nodes"] | None = None
    held: Int[Array, " generators"] | None = None  # nodes whose magnitude a generator holds
    held_vm: Float[Array, " generators"] | None = None
    held_q: Float[Array, "generators 2"] | None = None  # their lowest and highest reactive power
    # The shares of each node's p and q that are a constant impedance, and a constant current.
    zip_shares: Float[Array, "2 2 nodes"] | None = None
    current_limit: Float[Array, "branches 2"] | None = None  # at each end; 0 for none
    # The part of `shunt` that stands for open branches that were left out. It counts as loss.
    dangling: Complex[Array, " nodes"] | None = None
