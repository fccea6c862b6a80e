"""The models that ship with jaxdist, found by looking through this folder."""

import functools
import importlib
import inspect
import pkgutil
from pathlib import Path

from jaxdist.models.model import Model


@functools.cache
def shipped_models() -> dict[str, type[Model]]:
    """Each model class by name. Base classes and the wrapper with error bands are left out."""
    found: dict[str, type[Model]] = {}
    for entry in pkgutil.iter_modules([str(Path(__file__).parent)]):
        module = importlib.import_module(f"{__package__}.{entry.name}")
        for name, kind in inspect.getmembers(module, inspect.isclass):
            own = kind.__module__ == module.__name__ and not name.startswith("_")
            if own and issubclass(kind, Model) and not inspect.isabstract(kind):
                found[name] = kind
    del found["Calibrated"]
    return dict(sorted(found.items()))
