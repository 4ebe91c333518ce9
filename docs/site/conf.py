"""Sphinx's settings. The site needs no network: MathJax is copied into it."""

import re
import sys

import cvxjko

project, author, release = "cvxjko", "the cvxjko developers", cvxjko.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]
exclude_patterns = ["docs/teaching/fresh"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
myst_dmath_double_inline = True
nb_execution_mode, nb_execution_raise_on_error, nb_execution_timeout = "force", True, 300
nb_output_stderr = "error"

sys.modules["cvxjko.exact"] = cvxjko.exact  # it has another path, which is private
autodoc_default_options = {"members": True}
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
autosummary_generate = False
napoleon_google_docstring, napoleon_use_ivar, napoleon_use_rtype = False, True, False
default_role = "code"
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"cvxjko {release}"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_static_path, html_css_files = ["static"], ["site.css"]

_SCRIPTS = {r"(?<=\b\w)_([pqrY])\b": "sub", r"\^(\([^)]*\)|\w+)": "sup"}


def _typeset(app, what, name, thing, options, lines):
    """Docstrings have formulas as plain text, for `help`. Here they get their indices raised."""
    for k, line in enumerate(lines):
        if line.startswith(">>>"):
            break
        parts = re.split(r"(`[^`]*`)", line.replace("|", r"\|"))
        for pattern, role in _SCRIPTS.items():
            parts[::2] = [re.sub(pattern, rf"\\ :{role}:`\1`\\ ", part) for part in parts[::2]]
        lines[k] = "".join(parts)


def _without_private_constructors(app, what, name, thing, options, signature, returned):
    is_result = what == "class" and "Parameters\n" not in thing.__doc__
    return ("", None) if signature and is_result else None


def setup(app):
    app.connect("autodoc-process-docstring", _typeset)
    app.connect("autodoc-process-signature", _without_private_constructors)
