"""The tables of a paper: its subjects, and its results."""
