import sys

import jax
import pytest

from jaxdist.cli.cache import keep_compilations
from tests.helpers import run_python

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs XDG_CACHE_HOME")


def test_a_second_command_compiles_nothing_new(tmp_path):
    def solve():
        code = "from jaxdist.cli.main import main; main()"
        settings = {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
        printed = run_python(code, "solve", "case22", "--json", **settings, JAXDIST_NO_CACHE="")
        return printed, sorted(tmp_path.rglob("*-cache"))

    first = solve()
    assert first[1] and solve() == first


def test_when_no_cache_is_kept(tmp_path, monkeypatch):
    changed = {}
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXDIST_NO_CACHE", raising=False)
    monkeypatch.setattr(jax.config, "update", changed.__setitem__)

    def kept():
        changed.clear()
        keep_compilations()
        return bool(changed)

    assert not kept()  # the tests have given JAX a cache of their own
    monkeypatch.setattr(type(jax.config), "values", {"jax_compilation_cache_dir": None})
    assert kept()
    with monkeypatch.context() as patch:
        patch.setenv("JAXDIST_NO_CACHE", "1")
        assert not kept()
    (folder,) = (tmp_path / "jaxdist").iterdir()
    folder.chmod(0o777)
    assert not kept()
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert not kept()
