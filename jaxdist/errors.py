"""The error and warning types, and the wording that messages share."""

import difflib
import importlib
from collections.abc import Iterable, Sequence
from types import ModuleType

FLOAT64_ADVICE = (
    'Call jax.config.update("jax_enable_x64", True) before you load the network, '
    "or set JAX_ENABLE_X64=1."
)


class JaxdistError(Exception):
    """The base of every error that a user's input can cause."""


class UnsupportedError(JaxdistError):
    """The input is valid, but this solver, model or reader cannot represent it."""


class InfeasibleError(JaxdistError):
    """No operating point meets the limits of an optimization."""


class JaxdistWarning(UserWarning):
    """A warning of what a result does not show by itself, such as scenarios left out."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def unknown(kind: str, name: object, known: Sequence[str]) -> JaxdistError:
    """An error for a name that is not among `known`, with the nearest ones that are."""
    near = difflib.get_close_matches(str(name).lower(), known, n=4, cutoff=0.5)
    if near:
        advice = f"Did you mean {listing(near)}?"
    else:
        advice = f"Choose from {listing(known, 12)}." if known else "There is none."
    return JaxdistError(f"Unknown {kind} {str(name)!r}. {advice}")


def import_extra(module: str, purpose: str) -> ModuleType:
    """Import an optional dependency whose extra has the package's name."""
    extra = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise JaxdistError(
            f"{purpose} needs {extra}, which failed to import ({error}). "
            f'In the jaxdist checkout, run: pip install ".[{extra}]"'
        ) from error
