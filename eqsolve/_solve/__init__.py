"""Solvers, and the explanations given when they fail."""
