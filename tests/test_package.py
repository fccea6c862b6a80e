import ast
import enum
import importlib
import inspect
import pkgutil
import re
from functools import cached_property
from pathlib import Path

import pytest

import jaxdist as jd
from tests.helpers import run_python

pytestmark = pytest.mark.quick

ROOT = Path(__file__).parents[1]


def test_every_public_name_resolves_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in jd.__all__:
        assert getattr(jd, name).__doc__, name
        assert re.search(rf"`{name}\b", manual), name


def test_a_star_imports_every_public_name():
    shown = run_python("from jaxdist import *; print(*dir())")
    assert {"solve", "VoltVarEnv", *jd.__all__} <= set(shown.split())


def definitions(owner, module):
    """The classes and functions that a module defines, at any depth of classes."""
    for item in list(vars(owner).values()):
        if isinstance(item, property):
            item = item.fget
        elif isinstance(item, cached_property):
            item = item.func
        elif isinstance(item, classmethod | staticmethod):
            item = item.__func__
        if callable(item) and getattr(item, "__module__", None) == module:
            yield item
            if isinstance(item, type):
                yield from definitions(item, module)


def test_every_module_imports_and_its_annotations_resolve():
    """From Python 3.14 on, an annotation is evaluated only when something reads it."""
    annotations = 0
    for _, name, _ in pkgutil.walk_packages(jd.__path__, "jaxdist."):
        if name == "jaxdist.__main__":  # it runs the command line
            continue
        try:
            module = importlib.import_module(name)
        except jd.JaxdistError as error:
            assert "needs torch" in str(error) and not importlib.util.find_spec("torch")
            continue
        for item in (module, *definitions(module, name)):
            annotations += len(inspect.get_annotations(item))
    assert annotations > 5000


def hidden_in_annotations(source):
    """Names that a class's annotations use, and that the class gives another meaning."""
    for owner in ast.walk(ast.parse(source)):
        own, annotations = set(), []
        for item in owner.body if isinstance(owner, ast.ClassDef) else ():
            if isinstance(item, ast.FunctionDef):
                own.add(item.name)
                arguments = [x for x in ast.walk(item.args) if isinstance(x, ast.arg)]
                annotations += [item.returns, *(x.annotation for x in arguments)]
            elif isinstance(item, ast.AnnAssign):
                own.add(item.value and ast.unparse(item.target))
                annotations.append(item.annotation)
            elif isinstance(item, ast.Assign):
                own.update(map(ast.unparse, item.targets))
        for annotation in filter(None, annotations):
            yield from own & {x.id for x in ast.walk(annotation) if isinstance(x, ast.Name)}


def test_no_class_hides_a_name_from_its_late_annotations():
    example = "class A:\n  def __init__(self, x: days.Day): ...\n  def days(self): ..."
    assert list(hidden_in_annotations(example)) == ["days"]
    for path in (ROOT / "jaxdist").rglob("*.py"):
        assert list(hidden_in_annotations(path.read_text("utf-8"))) == [], path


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
        if isinstance(item, type) and issubclass(item, Exception | enum.Enum):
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
