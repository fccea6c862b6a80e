"""Options, start-up and printing that the commands share."""

import contextlib
import json
import math
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxdist as jd
from jaxdist.cli.cache import keep_compilations
from jaxdist.cli.status import doing
from jaxdist.errors import JaxdistError
from jaxdist.io.outputs import PLOTS, Format, format_by_suffix, note_input

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxdist.network.network import Network

Feeder = Annotated[
    str, typer.Argument(help="A built-in name, or a .m, .mat, .dss, .txt, .json or .npz file.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Load = Annotated[float, typer.Option(min=0, help="Multiply every load by this.")]
Plot = Annotated[Path | None, typer.Option(help="Draw to this .png, .pdf or .svg file.")]
Ratings = Annotated[bool, typer.Option(help="Hold the ratings of lines and transformers.")]
ReactiveLimits = Annotated[
    bool,
    typer.Option(
        "--reactive-limits", help="Keep MATPOWER and pandapower generators within their q limits."
    ),
]
Seed = Annotated[int, typer.Option(min=0, max=2**31, help="Seed of the random scenarios.")]
Sites = Annotated[str | None, typer.Option(help="Buses with inverters, separated by commas.")]
Train = Annotated[int, typer.Option(min=1, help="Number of training scenarios.")]
Test = Annotated[int, typer.Option(min=1, help="Number of test scenarios.")]
Vmin = Annotated[float, typer.Option(help="Lowest allowed voltage, p.u.")]
Vmax = Annotated[float, typer.Option(help="Highest allowed voltage, p.u.")]


def start(
    plot: Path | None = None,
    *outputs: tuple[Path | None, Format],
    inputs: Iterable[str | Path | None] = (),
) -> None:
    """Check where results go before any work is done, and set JAX up.

    The files that the `inputs` lead to are checked as they are read.
    """
    from jaxdist.io.files import check_writable

    for source in filter(None, inputs):
        note_input(os.path.expanduser(source))
    for path, kind in (*outputs, (plot, format_by_suffix(plot, PLOTS))) if plot else outputs:
        if path is not None:
            if not os.path.isdir(path.parent):
                raise JaxdistError(f"Cannot write {path}: there is no folder {path.parent}.")
            check_writable(path, kind)
    import jax

    from jaxdist.batching.jax_internals import tune

    jax.config.update("jax_enable_x64", True)
    tune("jax_traceback_in_locations_limit", 0)
    keep_compilations()
    if plot:
        import matplotlib

        matplotlib.use("agg")
    with contextlib.suppress(JaxdistError):  # JAX is running already when called from Python
        jd.use_all_cores()


def load(feeder: str, reactive_limits: bool) -> "Network":
    """Without the flag, the file decides whether reactive limits hold."""
    doing(f"Reading {Path(feeder).name}")
    net = jd.load(feeder, reactive_limits=True) if reactive_limits else jd.load(feeder)
    doing(f"Solving {net.name}")
    return net


def expect_work(net: "Network", scenarios: int) -> None:
    """A small job takes longer to compile than to run, so then compile it without optimizing."""
    from jaxdist.batching.jax_internals import tune

    tune("jax_disable_most_optimizations", scenarios * len(net.nodes) < 200_000)


def save_figure(figure: "Figure", path: Path) -> None:
    from matplotlib import pyplot

    from jaxdist.io.files import replacing

    with replacing(path, format_by_suffix(path, PLOTS)) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
    pyplot.close(figure)
    print(f"Drew {path}", file=sys.stderr)


def split(names: str | None) -> list[str] | None:
    """The names in an option that separates them by commas; None if it was not given."""
    return None if names is None else [name.strip() for name in names.split(",") if name.strip()]


def print_json(document: object) -> None:
    print(json.dumps(_as_json(document), indent=1, allow_nan=False))


def _as_json(value: object) -> object:
    """The value with lists for arrays, and None for numbers that JSON cannot hold."""
    if hasattr(value, "tolist"):
        return _as_json(value.tolist())
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """The first `left` columns are text. Nothing is cut or wrapped, whatever the terminal."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(width=10_000)

    def printable(cell: object) -> Text:
        """Escaped here and not by the stream, so that the columns stay aligned."""
        return Text(str(cell).encode(console.encoding, "backslashreplace").decode(console.encoding))

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, title in enumerate(header):
        table.add_column(printable(title), justify="left" if index < left else "right")
    for row in rows:
        table.add_row(*map(printable, row))
    console.print(table)
