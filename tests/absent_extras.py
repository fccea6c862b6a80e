"""A pytest plugin for a Python on which some optional packages cannot be installed yet.

Each absent one gets a stand-in that can be imported, and that skips the test which calls it. So
the other tests of the same file still run. Load it with `python -m pytest -p tests.absent_extras`.
"""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

import pytest

ABSENT = [name for name in ("cvxpy", "pandapower") if find_spec(name) is None]


class StandIn(ModuleType):
    def __getattr__(self, name):
        if name.startswith("_") or name in ("pytestmark", "pytest_plugins"):
            raise AttributeError(name)
        return StandIn(f"{self.__name__}.{name}")

    def __call__(self, *arguments, **keywords):
        pytest.skip(f"{self.__name__.partition('.')[0]} is not installed", allow_module_level=True)


class StandInImporter:
    def find_spec(self, name, path, target=None):
        if name.partition(".")[0] in ABSENT:
            return ModuleSpec(name, self, is_package=True)
        return None

    def create_module(self, spec):
        return StandIn(spec.name)

    def exec_module(self, module):
        pass


sys.meta_path.append(StandInImporter())
