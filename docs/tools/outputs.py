"""Runs the manual's code, and writes what it prints and draws into the manual.

An `output` block gets what the Python block before it printed, and a `console` block what its own command
printed. A picture that a page shows from docs/pictures is the file of that name that its code saved.
With --slow, the table that follows a benchmark's command is also replaced by the one that it prints.
"""

import argparse
import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import studies

ROOT = Path(__file__).parents[2]
PICTURES = ROOT / "docs" / "pictures"
DATA = Path(os.environ.get("EQSOLVE_BENCH_DATA", ROOT.parent / "shared" / "data")).resolve()
BLOCK = re.compile(r"```(python|output)\n(.*?)```", re.DOTALL)
CONSOLE = re.compile(r"```console\n\$ python (.*?)\n.*?```", re.DOTALL)
MEASURED = re.compile(r"(`python -m (benchmarks\.\w+)`(?:.+\n)+\n)(\|.*\n)+")


def pages():
    return [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def pictures_in(text):
    return re.findall(r"!\[[^\]]*\]\([^)]*pictures/([^)]+)\)", text)


def fenced(kind, text):
    return f"```{kind}\n{re.sub(r' +$', '', text, flags=re.M).rstrip()}\n```"


def with_outputs(text, name):
    """The page, once its code has run in the present folder."""
    namespace, printed = {"__name__": "__main__"}, [""]

    def filled(block):
        if block[1] == "output":
            return fenced("output", printed[-1])
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(compile(block[2], f"{name}, block {len(printed)}", "exec"), namespace)
        printed.append(stream.getvalue())
        return block[0]

    return BLOCK.sub(filled, text)


def printed_by(*arguments):
    return subprocess.check_output([sys.executable, *arguments], cwd=ROOT, encoding="utf-8")


def with_consoles(text):
    """The page, once its commands have run. One whose data may not be redistributed needs them in `DATA`."""

    def filled(block):
        words = [DATA / word if word.endswith(".csv") else word for word in shlex.split(block[1])]
        if absent := [word for word in words if isinstance(word, Path) and not word.exists()]:
            print(f"Not run, for want of {absent[0]}: {block[1]}", file=sys.stderr)
            return block[0]
        return fenced("console", f"$ python {block[1]}\n{printed_by(*words)}")

    return CONSOLE.sub(filled, text)


def with_tables(text):
    """The page, once its benchmarks have run. What they print besides, which its prose may cite, is shown."""

    def filled(block):
        printed = printed_by("-m", block[2])
        print(printed)
        return block[1] + studies.FIRST_TABLE.search(printed)[0]

    return MEASURED.sub(filled, text)


def refresh(page, slow):
    import matplotlib.pyplot as plt

    if page.parent == studies.FOLDER:
        studies.refresh(page.stem)
    text = with_consoles(page.read_text())
    if slow:
        text = with_tables(text)
    if "```output" in text or pictures_in(text):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = with_outputs(text, page.name)
            for name in pictures_in(text):
                shutil.copy(name, PICTURES)
        plt.close("all")
    page.write_text(text)
    print(page.relative_to(ROOT))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="by default all")
    parser.add_argument("--slow", action="store_true", help="also run the benchmarks behind the tables")
    arguments = parser.parse_args()
    for each in arguments.pages or pages():
        refresh(each.resolve(), arguments.slow)
