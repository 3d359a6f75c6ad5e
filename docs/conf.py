"""Settings of the site. Build it with `sphinx-build -W docs build/site`."""

import inspect
import operator
import re
import shutil
from pathlib import Path
from typing import Any

import jaxipm

project, release = "jaxipm", jaxipm.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
html_theme, html_title, html_show_copyright = "furo", "jaxipm", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # The tests run the notebooks.
default_role = "code"  # Docstrings mark code with single backticks.
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True

# Sphinx reads only its own folder, so the notebooks are copied into it.
_DOCS = Path(__file__).parent
shutil.copytree(_DOCS.parent / "notebooks", _DOCS / "notebooks", dirs_exist_ok=True)

# The members of a class that the reference shows.
_MEMBERS = {
    "LP": "standard, replace",
    "Method": "propose, init, step, condition",
    "LinearSolver": "factor",
}
_ROW = re.compile(r"^\| `([\w.]+)` \|", re.M)


def _with_docstrings(section: str) -> str:
    """A section of api.md, in which each name of the table links to its docstring below."""
    directives = []
    for name in _ROW.findall(section):
        if name.startswith("LP."):
            continue
        is_class = inspect.isclass(operator.attrgetter(name)(jaxipm))
        directives.append(f".. auto{'class' if is_class else 'function'}:: jaxipm.{name}")
        directives[-1] += f"\n   :members: {_MEMBERS[name]}" if name in _MEMBERS else ""
    section = _ROW.sub(r"| {py:obj}`\1 <jaxipm.\1>` |", section)
    return section + "".join(f"\n```{{eval-rst}}\n{text}\n```\n" for text in directives)


def _adapt(app: Any, name: str, source: list[str]) -> None:
    """The pages are written to be read in the repository. This adds what only the site needs."""
    source[0] = source[0].replace("../notebooks/", "notebooks/")
    if name == "api":
        source[0] = "\n## ".join(map(_with_docstrings, source[0].split("\n## ")))


def setup(app: Any) -> None:
    """Sphinx calls this when it starts."""
    app.connect("source-read", _adapt)
