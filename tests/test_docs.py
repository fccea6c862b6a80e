"""The Python blocks of each page run in order, in one namespace."""

import os
import re
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_runs(page, tmp_path):
    from tests.helpers import run_python

    blocks = BLOCK.findall(page.read_text("utf-8"))
    has_torch = os.environ.get("JAXDIST_REQUIRE_TORCH") or find_spec("torch")
    code = "\n".join(block for block in blocks if has_torch or "import torch" not in block)
    prelude = f"import os, warnings\nos.chdir({str(tmp_path)!r})\n"
    assert run_python(f"{prelude}{code}\nprint('done')", MPLBACKEND="agg").endswith("done\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", BLOCK.sub("", page.read_text("utf-8")))
    assert [t for t in targets if not t.startswith("http") and not (page.parent / t).exists()] == []
