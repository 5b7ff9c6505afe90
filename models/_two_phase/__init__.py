"""Data missing at random. Each paper's equations are in the file that bears its name."""
