"""Reading data files as people save them: bytes → rows → a header and cells → typed columns."""

from eqsolve._files.table import read_table

__all__ = ["read_table"]
