"""Means, proportions and totals."""
