import os
import sys

import jax
import pytest

from jaxdist.cli import cache
from tests.helpers import run_python

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs XDG_CACHE_HOME")


def test_the_cache_is_used_and_mends_itself(tmp_path):
    def solve():
        code = "import sys; sys.stderr = sys.stdout; from jaxdist.cli.main import main; main()"
        settings = {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
        printed = run_python(code, "solve", "case22", "--json", **settings, JAXDIST_NO_CACHE="")
        assert "Warning" not in printed
        entries = {path: path.stat() for path in tmp_path.rglob("*-cache")}
        return {path: (status.st_size, status.st_mtime_ns) for path, status in entries.items()}

    first = solve()
    assert first
    for path, (size, _) in first.items():
        os.truncate(path, size // 2)
    mended = solve()
    assert mended.keys() == first.keys()
    assert all(mended[path][0] > 0.9 * size for path, (size, _) in first.items())
    assert solve() == mended


def test_the_entries_used_longest_ago_go(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    for name, written, read in (
        ("a-cache", 1, 9),
        ("b-cache", 5, 5),
        ("c-cache", 7, 7),
        ("a-atime", 9, 9),
    ):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (read, written))
    cache._trim(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["a-cache", "c-cache"]


def test_when_no_cache_is_kept(tmp_path, monkeypatch):
    changed = {}
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXDIST_NO_CACHE", raising=False)
    monkeypatch.setattr(jax.config, "update", changed.__setitem__)

    def kept():
        changed.clear()
        cache.keep_compilations()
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
