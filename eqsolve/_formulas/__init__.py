"""Formulas, coded once so that they mean the same on any rows."""
