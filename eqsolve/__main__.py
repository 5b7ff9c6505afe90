"""`python -m eqsolve` runs the command line."""

import sys

from eqsolve._cli import main

if __name__ == "__main__":
    sys.exit(main())
