"""The manual's site. ``make docs`` builds it, and fails on any warning."""

import importlib
import inspect
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util import logging

project = "eqlayers"
release = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]["version"]

extensions = [
    "myst_parser",
    *(f"sphinx.ext.{name}" for name in ("autodoc", "autosectionlabel", "napoleon", "viewcode")),
]
napoleon_custom_sections = ["Shape"]
napoleon_numpy_docstring = False
nitpicky = True
# A signature's types are other packages' or plain aliases, and the site links to nothing elsewhere.
nitpick_ignore_regex = [
    ("py:(class|obj|data)", r"(torch|collections|typing|os|ase|matplotlib|e3nn|o3|eqlayers\.\w+\.\w+)\..*")
]
nitpick_ignore = [("py:class", "eqlayers.adapters.Subject")]
smartquotes = False  # it would turn a flag's -- into a dash
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autosectionlabel_prefix_document = True
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autodoc_typehints = "signature"
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

PUBLIC = "eqlayers", "eqlayers.testing", "eqlayers.plot", "eqlayers.molecules", "eqlayers.lammps"
AS_IN_TORCH = {"forward", "extra_repr", "reset_parameters", "reset_running_stats"}


def public_names() -> Iterator[tuple[str, object]]:
    for path in PUBLIC:
        module = importlib.import_module(path)
        for name in module.__all__:
            yield f"{path}.{name}", (value := getattr(module, name))
            for member in vars(value) if inspect.isclass(value) else ():
                found = getattr(value, member)
                is_method = callable(found) or isinstance(found, property)
                if is_method and not member.startswith("_") and member not in AS_IN_TORCH:
                    yield f"{path}.{name}.{member}", found


def check_reference(app: Sphinx, env: Any) -> None:
    entries = env.get_domain("py").objects
    for name, value in public_names():
        if name not in entries or not value.__doc__:
            logging.getLogger(__name__).warning(f"the public name {name} needs a docstring, and an entry in api.md")


def write_formula(writer: Any, node: nodes.Element) -> None:
    """As MathML, which browsers draw by themselves, so the site loads nothing from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=is_block)
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("env-check-consistency", check_reference)
