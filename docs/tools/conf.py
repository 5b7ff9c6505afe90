"""Sphinx settings. The site is the README and the pages as they are, with the README's table as its menu."""

import inspect
import re
import shutil
from pathlib import Path

from pygments.lexers.special import TextLexer

import eqsolve as eq

project, release = "eqsolve", eq.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = (
    "README",
    [
        "README.md",
        "CONTRIBUTING.md",
        "docs/*.md",
        "docs/reproductions/*.md",
        "docs/reproductions/results/*.md",
    ],
)
myst_heading_anchors = 3
html_theme, html_title = "furo", "eqsolve"
html_static_path, html_css_files = ["static"], ["wide.css"]
html_show_copyright = html_copy_source = False
default_role, autoclass_content, autodoc_member_order = "code", "both", "bysource"
autodoc_typehints, add_module_names = "none", False

# The classes whose public methods are partly those of a private base.
INHERITING = (eq.Fit, eq.Pooled)


def toctree(names, caption=None):
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, *names, "```", ""])


def menu(readme):
    rows = re.findall(r"^\| ([^|]+) \| (\[.*) \|$", readme.partition("## Manual")[2], re.M)
    return "".join(toctree(re.findall(r"\]\((.*?)\.md\)", links), topic) for topic, links in rows)


def every_name():
    lines = []
    for module in eq, eq.models, eq.plots, eq.datasets:
        lines += ["", f"## {module.__name__}", "", "```{eval-rst}"]
        for name in sorted(module.__all__, key=str.lower):
            if inspect.isclass(item := getattr(module, name)):
                lines += [f".. autoclass:: {module.__name__}.{name}", "   :members:", "   :undoc-members:"]
                lines += ["   :inherited-members:"] if item in INHERITING else []
            elif inspect.isfunction(item):
                lines += [f".. autofunction:: {module.__name__}.{name}"]
            lines += [""]
        lines += ["```"]
    return "\n".join(lines)


def complete_page(app, name, source):
    if name == "README":
        source[0] += menu(source[0])
    elif name == "docs/reproductions":
        source[0] += toctree(sorted(f"reproductions/{each.stem}" for each in app.srcdir.glob(f"{name}/*.md")))
    elif Path(name).parent.name == "reproductions":
        source[0] += toctree([f"results/{Path(name).name}"])
    elif name == "docs/docstrings":
        source[0] += every_name()


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_lexer("output", TextLexer)
    app.connect("source-read", complete_page)
    app.connect("build-finished", add_index)
