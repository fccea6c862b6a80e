"""The model that a command's option names, or else the one that suits the feeder."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path

import jaxdist as jd
from jaxdist.errors import JaxdistError, listing


def model_class(name: str) -> "Callable[[jd.Network], jd.Model]":
    """One of jaxdist's models by name, or a user's as `module:Name` or `file.py:Name`."""
    from jaxdist.models.catalogue import shipped_models

    if ":" in name:
        return _imported(*name.rsplit(":", 1))
    by_name = {key.lower(): kind for key, kind in shipped_models().items()}
    plain = name.lower().replace("-", "").replace("_", "")
    if plain not in by_name:
        raise JaxdistError(
            f"Unknown model {name!r}. Choose from {listing(shipped_models(), 99)}, or give your "
            "own as file.py:Name."
        )
    return by_name[plain]


def default_class(net: "jd.Network") -> "Callable[[jd.Network], jd.Model]":
    if net.is_radial:
        return jd.OptimizedLinDistFlow
    print(
        f"{net.name} has {net.why_not_radial}, which OptimizedLinDistFlow cannot take. "
        "Fitting FittedTangent.",
        file=sys.stderr,
    )
    return jd.FittedTangent


def _imported(place: str, name: str) -> "Callable[[jd.Network], jd.Model]":
    try:
        if place.endswith(".py"):
            spec = importlib.util.spec_from_file_location(f"_own_{Path(place).stem}", place)
            assert spec is not None and spec.loader is not None
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(place)
    except (ImportError, OSError, SyntaxError, ValueError) as error:
        raise JaxdistError(f"Cannot import {place}: {error}") from error
    if not callable(getattr(module, name, None)):
        raise JaxdistError(f"{place} has no class or function named {name!r}.")
    return getattr(module, name)
