import re
from pathlib import Path

import jaxdist as jd

ROOT = Path(__file__).parents[1]
LAYERS = "kernels network powerflow operators models training io applications studies plot cli"


def test_packages_import_only_from_earlier_ones():
    layers = LAYERS.split()
    for rank, layer in enumerate(layers):
        text = "".join(path.read_text("utf-8") for path in (ROOT / "jaxdist" / layer).rglob("*.py"))
        imported = set(re.findall(r"(?:from|import) jaxdist\.(\w+)", text))
        assert imported and imported <= {"errors", "limits", *layers[: rank + 1]}, layer


def test_every_public_name_resolves_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in jd.__all__:
        assert getattr(jd, name).__doc__, name
        assert re.search(rf"`{name}\b", manual), name
