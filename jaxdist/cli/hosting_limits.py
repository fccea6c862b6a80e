"""What `hosting` and `capacity` share: their options, and the words for a limit."""

from collections.abc import Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from jaxdist.errors import listing

if TYPE_CHECKING:
    import pandas


class Connection(StrEnum):
    all_phases = "all-phases"
    like_loads = "like-loads"


ConnectionOption = Annotated[
    Connection, typer.Option(help="Put inverters on all phases of a bus, or as its loads are.")
]
Allowance = Annotated[
    float, typer.Option(help="How much worse a limit that is broken already may get, p.u.")
]


def print_broken(broken: Sequence[str]) -> None:
    if broken:
        print(f"Broken with no generation, and kept from getting worse: {listing(broken, 4)}.")


def limit_causes(table: "pandas.DataFrame") -> list[str]:
    causes = []
    for limit, place, broken in zip(
        table["limit"], table["at"], table["already_broken"], strict=True
    ):
        cause = {"voltage": f"voltage at {place}", "line rating": f"rating of {place}"}.get(
            limit, limit
        )
        causes.append(cause + ", broken already" * bool(broken))
    return causes
