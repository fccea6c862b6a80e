"""The option that lets the controls act, and the note for those who leave it out."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

import jaxdist as jd
from jaxdist.errors import listing

if TYPE_CHECKING:
    from jaxtyping import ArrayLike

Controls = Annotated[
    bool, typer.Option("--controls", help="Let regulators, capacitors and inverters act.")
]

# Scenarios tried for the note on frozen controls. More would find rarer moves, and delay the work.
_MOST_CHECKED = 32


def hint_of_frozen(
    net: "jd.Network",
    p: "ArrayLike",
    q: "ArrayLike",
    solution: "jd.Solution | None" = None,
) -> None:
    """Say in one line if a frozen control would move. Of many scenarios, a spread is checked."""
    if not net.controls:
        if net.control_settings is not None:
            print(
                f"Note: {net.name} was saved without its controls; they stay frozen.",
                file=sys.stderr,
            )
        return
    import numpy as np

    from jaxdist.powerflow.solve import pending_actions

    p, q = np.asarray(p), np.asarray(q)
    if solution is None:
        if p.ndim > 1:  # from the heaviest load to the most generation
            ranks = np.linspace(0, len(p) - 1, _MOST_CHECKED).astype(int)
            rows = np.argsort(p.sum(axis=1))[ranks]
            p, q = p[rows], q[rows]
        solution = jd.solve(net, p, q)
    if moving := pending_actions(net, p, q, solution):
        print(
            f"Note: the controls are frozen, but {listing(moving, 3)} would move. "
            "Add --controls to let them act.",
            file=sys.stderr,
        )
