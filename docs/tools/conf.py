"""Sphinx settings. The site is the README and the pages as they are, with the README's table as its menu."""

import inspect
import re
import shutil
import sys
from pathlib import Path

from pygments.lexers.special import TextLexer

import eqsolve as eq

sys.path.insert(0, str(Path(__file__).parent))
from public_names import added_members, by_module, classes_of_results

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
    for module, names in by_module().items():
        lines += ["", f"## {module}", "", "```{eval-rst}"]
        for name, item in names.items():
            if inspect.isclass(item):
                lines += [f".. autoclass:: {module}.{name}", "   :members:", "   :special-members: __call__"]
                lines += ["   :inherited-members:"] if item in INHERITING else []
            else:
                lines += [f".. autofunction:: {module}.{name}"]
            lines += [""]
        lines += ["```"]
    lines += ["", "## Methods that particular results add"]
    sources = {}
    for source, result in classes_of_results().items():
        sources.setdefault(result, []).append(f"`{source}`")
    for result, names in sources.items():
        lines += ["", f"### The result of {' or '.join(names)}", "", "```{eval-rst}"]
        for name in added_members(result):
            kind = "method" if callable(getattr(result, name)) else "property"
            lines += [f".. auto{kind}:: {result.__module__}.{result.__name__}.{name}", "   :no-index:", ""]
        lines += ["```"]
    return "\n".join(lines)


def complete_page(app, name, source):
    if name == "README":
        source[0] += menu(source[0])
    elif name == "docs/reproductions":
        source[0] += toctree(sorted(f"reproductions/{each.stem}" for each in app.srcdir.glob(f"{name}/*.md")))
    elif Path(name).parent.name == "reproductions":
        source[0] += toctree([f"results/{Path(name).name}"])
    elif name == "docs/reference":
        source[0] += every_name()


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_lexer("output", TextLexer)
    app.connect("source-read", complete_page)
    app.connect("build-finished", add_index)
