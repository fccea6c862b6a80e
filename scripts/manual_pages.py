"""A hook for mkdocs: it adds the pages that live outside docs/, and writes the reference.

The notebooks in the repository have no outputs. To show them, set JAXDIST_NOTEBOOKS to a folder
that is also named "notebooks" and holds executed copies.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
# Links that suit the repository's folders, and what they are on the site.
LINKS = {
    "](docs/": "](",
    "](../notebooks/": "](notebooks/",
    "](notebooks)": "](notebooks/1_fit_a_model.ipynb)",
    "](../CONTRIBUTING.md": "](contributing.md",
    "](CONTRIBUTING.md": "](contributing.md",
}


def reference() -> str:
    stub = (ROOT / "jaxdist" / "__init__.pyi").read_text("utf-8")
    listed = re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    blocks = ["# Reference"]
    public = re.findall(r"from (\.[\w.]*) import (\w+) as", stub)
    for module, name in sorted(public, key=lambda item: listed.index(item[1])):
        # Only the methods that the list of public names has are promised to stay.
        kept = (
            ""
            if module == "."
            else f"\n    options:\n      filters: ['^({'|'.join(set(listed))})$']"
        )
        blocks.append(f"::: jaxdist{module.rstrip('.')}.{name}{kept}")
    return "\n\n".join(blocks)


@event_priority(100)  # before the plugin that renders notebooks looks for them
def on_files(files: Files, config: MkDocsConfig) -> Files:
    for page, source in {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md"}.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / source)))
    files.append(File.generated(config, "reference.md", content=reference()))
    folder = Path(os.environ.get("JAXDIST_NOTEBOOKS", ROOT / "notebooks")).absolute()
    for notebook in sorted(folder.glob("*.ipynb")):
        path = f"notebooks/{notebook.name}"
        files.append(File(path, str(folder.parent), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    for old, new in LINKS.items():
        markdown = markdown.replace(old, new)
    return markdown
