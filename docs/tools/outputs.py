"""Runs the manual's code, and writes what it prints and draws into the manual.

An `output` block gets what the Python block before it printed. A picture that a page shows from
docs/pictures is the file of that name that its code saved.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import studies

ROOT = Path(__file__).parents[2]
PICTURES = ROOT / "docs" / "pictures"
BLOCK = re.compile(r"```(python|output)\n(.*?)```", re.DOTALL)


def pages():
    return [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def pictures_in(text):
    return re.findall(r"!\[[^\]]*\]\([^)]*pictures/([^)]+)\)", text)


def with_outputs(text, name):
    """The page, once its code has run in the present folder."""
    namespace, printed = {"__name__": "__main__"}, [""]

    def filled(block):
        if block[1] == "output":
            return f"```output\n{re.sub(r' +$', '', printed[-1], flags=re.M).rstrip()}\n```"
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(compile(block[2], f"{name}, block {len(printed)}", "exec"), namespace)
        printed.append(stream.getvalue())
        return block[0]

    return BLOCK.sub(filled, text)


def refresh(page):
    import matplotlib.pyplot as plt

    if page.parent == studies.FOLDER:
        studies.refresh(page.stem)
    text = page.read_text()
    if "```output" in text or pictures_in(text):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(with_outputs(text, page.name))
            for name in pictures_in(text):
                shutil.copy(name, PICTURES)
        plt.close("all")
        print(page.relative_to(ROOT))


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        refresh(each)
