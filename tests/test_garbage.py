"""Skipping the last collections loses nothing that an ordinary exit would have kept."""

import subprocess
import sys

import pytest

# atexit runs the last handler first, so this one sees what eqsolve's did.
START = """
import atexit, gc
atexit.register(lambda: print(gc.get_freeze_count() > 10_000))
import eqsolve as eq
eq.Equations(lambda theta, row: row["y"] - theta, 0.0).fit({"y": [1.0, 2.0]}).bootstrap(4, seed=1)
assert gc.isenabled()
"""
ENDS = {
    "nothing left": ("open('out', 'w').write('kept')", "True"),
    "an open file in a cycle": ("class Log:\n    file = open('out', 'w')\nLog.file.write('kept')", "False"),
    "a finaliser in a cycle": (
        "import os\nclass Saver:\n    def __del__(self, write=os.write): write(self.to, b'kept')\n"
        "saver = Saver()\nsaver.to, saver.me = os.open('out', os.O_WRONLY | os.O_CREAT), saver",
        "False",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ENDS)
def test_a_script_ends_early_only_if_nothing_is_left_to_finalise(name, tmp_path):
    code, skipped = ENDS[name]
    printed = subprocess.check_output([sys.executable, "-c", START + code], cwd=tmp_path, text=True)
    assert printed.strip() == skipped
    assert (tmp_path / "out").read_text() == "kept"
