"""From the caller's data to the numeric columns that compiled code reads."""
