"""The manual's code runs, and its links lead somewhere."""

import re
from pathlib import Path

import outputs
import pytest
import studies

ROOT = Path(__file__).parent.parent
PAGES = {str(path.relative_to(ROOT)): path.read_text() for path in outputs.pages()}
# Their last digits, and a seed's draws, change with the versions of NumPy and JAX.
NUMBER = re.compile(r"[<-]?\d[\d,]*(\.\d+)?(e-?\d+)?|-{3,}")


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text])
def test_code_runs_and_gives_the_words_and_pictures_that_are_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = outputs.with_outputs(PAGES[page], page)
    assert NUMBER.sub("#", found).split() == NUMBER.sub("#", PAGES[page]).split(), "run make outputs"
    assert all(Path(name).exists() for name in outputs.pictures_in(found))


def test_a_console_block_is_run_again_unless_its_data_are_absent(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(outputs, "DATA", tmp_path)
    page = (
        'Before\n```console\n$ python -c "import sys; print(open(sys.argv[1]).read())" a.csv\nold\n```\nAfter'
    )
    assert outputs.with_consoles(page) == page
    assert "a.csv" in capsys.readouterr().err
    (tmp_path / "a.csv").write_text("new  ")
    assert outputs.with_consoles(page) == page.replace("old", "new")


def test_the_table_after_a_benchmark_is_the_one_that_it_prints(tmp_path, monkeypatch):
    monkeypatch.setattr(outputs, "ROOT", tmp_path)
    (tmp_path / "benchmarks").mkdir()
    (tmp_path / "benchmarks" / "__init__.py").touch()
    (tmp_path / "benchmarks" / "one.py").write_text("print('Title', '| new |', '', '| more |', sep='\\n')")
    page = "| before |\n\nBy `python -m benchmarks.one`, in\ntwo lines:\n\n| old |\n\n| after |\n"
    assert outputs.with_tables(page) == page.replace("old", "new")


def test_every_benchmark_that_the_manual_names_has_its_table():
    text = "\n".join(PAGES.values())
    named = re.findall(r"python (?:-m )?benchmarks[./](\w+)", text)
    assert named and [f"benchmarks.{name}" for name in named] == [
        block[2] for block in outputs.MEASURED.finditer(text)
    ]
    assert all((ROOT / "benchmarks" / f"{name}.py").exists() for name in named)


@pytest.mark.parametrize("page", sorted(studies.FOLDER.glob("*.md")), ids=lambda page: page.stem)
def test_a_reproduction_shows_its_stored_cells(page):
    for path, text in studies.texts(page.stem).items():
        assert path.read_text() == text, "run make outputs"


def test_links_resolve_and_reach_every_page():
    reached = {ROOT / "README.md"}
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]+)(?:#([^)]+))?\)", text):
            reached.add(path := (ROOT / page).parent.joinpath(target).resolve())
            text = path.read_text(errors="ignore")
            headings = [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-")
                for h in re.findall(r"^#+ (.*)", text, re.M)
            ]
            assert not anchor or anchor in headings, f"{page} links to {target}#{anchor}"
    assert {ROOT / page for page in PAGES} <= reached
