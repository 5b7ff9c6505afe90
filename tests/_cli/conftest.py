import shlex

import pytest

import eqsolve as eq
from eqsolve._cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    eq.datasets.wilms().to_csv("wilms.csv", index=False)

    def run(command, status=0):
        returned = main(shlex.split(command))
        captured = capsys.readouterr()
        assert returned == status, captured.err
        return captured

    return run
