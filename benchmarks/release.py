"""The first release, laid out as installed, to be timed beside the present code."""

import compileall
import functools
import subprocess
from pathlib import Path

COMMIT = "d3a11c9"
ROOT = Path(__file__).parent.parent


@functools.cache
def folder():
    """None if git or that commit is not here."""
    place = ROOT / "build" / f"release-{COMMIT}"
    if not (place / "eqsolve" / "models").exists():
        try:
            command = ["git", "archive", COMMIT, "eqsolve", "models"]
            archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
        except (OSError, subprocess.CalledProcessError):
            return None
        place.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "-x", "-C", place], input=archive, check=True)
        (place / "models").rename(place / "eqsolve" / "models")
        compileall.compile_dir(place, quiet=1)
    return str(place)
