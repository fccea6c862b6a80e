"""The `jaxdist` command. Commands import JAX only when they run, so that help is instant."""

import contextlib
import gc
import os
import signal
import sys
import warnings

import typer

from jaxdist.cli import (
    cache,
    capacity,
    compare,
    dispatch,
    estimate,
    feeders,
    fit,
    hosting,
    solve,
    studies,
)
from jaxdist.cli.status import showing_status
from jaxdist.errors import JaxdistError, JaxdistWarning
from jaxdist.io.outputs import one_command

app = typer.Typer(
    help="Exact power flow, and linear models of it, for distribution feeders.",
    epilog="Compiled programs are kept in your cache folder. Set JAXDIST_NO_CACHE=1 to keep none.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    feeders.cases,
    feeders.info,
    solve.solve,
    estimate.estimate,
    fit.fit,
    compare.compare,
    studies.reproduce,
    studies.topologies,
    hosting.hosting,
    capacity.capacity,
    dispatch.dispatch,
    studies.volt_var,
    studies.export,
):
    app.command()(command)


def main() -> None:
    """The process's entry point."""
    # Importing and tracing make many long-lived objects; collecting among them costs a second.
    gc.set_threshold(1_000_000)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    try:
        with showing_status():
            run(sys.argv[1:])
    finally:
        gc.freeze()


def _interrupt(*_: object) -> None:
    """Leave at once. Python's own shutdown can crash while XLA's threads are still at work."""
    if remove := getattr(sys.modules.get("jaxdist.io.files"), "remove_temporary", None):
        remove()
    show_cursor = b"\x1b[?25h" * os.isatty(2)  # a progress bar hides it
    with contextlib.suppress(OSError):
        os.write(2, show_cursor + b"\nInterrupted.\n")
    os._exit(128 + signal.SIGINT)


def run(arguments: list[str]) -> None:
    """Run one command. Warnings, and errors that input causes, go to standard error."""
    if "--plot" in arguments:
        after = arguments.index("--plot") + 1
        if after == len(arguments) or arguments[after].startswith("--"):
            arguments.insert(after, f"{arguments[0]}.png")
    _escape_what_cannot_be_printed()
    with warnings.catch_warnings(), one_command():
        warnings.simplefilter("always", JaxdistWarning)
        # That is cvxpy's. Every optimum is checked with the exact power flow.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxdist")
        except JaxdistError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(1)


def _escape_what_cannot_be_printed() -> None:
    """A redirected stream has the system's code page, which may lack the letters of a name."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.mended(message):
        print(f"Warning: {message}", file=sys.stderr)
