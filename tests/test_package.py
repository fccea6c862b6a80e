import inspect
import re
from pathlib import Path

import pytest

import jaxdist as jd

pytestmark = pytest.mark.quick

ROOT = Path(__file__).parents[1]


def test_every_public_name_resolves_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in jd.__all__:
        assert getattr(jd, name).__doc__, name
        assert re.search(rf"`{name}\b", manual), name


def public_callables():
    """Every public function and class, with the methods that the manual lists."""
    manual = (ROOT / "docs" / "api.md").read_text("utf-8")
    found = {name: getattr(jd, name) for name in jd.__all__}
    for module in (found.pop("plot"), found.pop("scenarios")):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for name, item in list(found.items()):
        for key, method in (
            inspect.getmembers(item, inspect.isfunction) if isinstance(item, type) else ()
        ):
            if f"`{key}`" in manual and method.__module__.startswith("jaxdist"):
                found[f"{name}.{key}"] = method
    return found


def test_docstrings_give_every_argument_and_the_result():
    missing = []
    for name, item in public_callables().items():
        if isinstance(item, type) and issubclass(item, Exception):
            continue
        text, signature = inspect.getdoc(item) or "", inspect.signature(item)
        listed = (
            " ".join(re.findall(r"^    ([*\w, ]+):", text, re.M)).replace(",", " ").replace("*", "")
        )
        wanted = signature.parameters.keys() - {"self", "cls"}
        missing += [f"{name}({argument})" for argument in wanted - set(listed.split())]
        if not isinstance(item, type) and signature.return_annotation is not None:
            missing += [f"{name}: its result"] * ("Returns:" not in text)
    assert missing == []


def test_only_the_lower_layers_look_inside_a_grid():
    for layer in ("training", "applications", "studies", "plot", "cli"):
        for path in (ROOT / "jaxdist" / layer).rglob("*.py"):
            assert not re.search(r"\.grid\b(?!\()", path.read_text("utf-8")), path
