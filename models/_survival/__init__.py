"""Survival curves and cumulative incidence."""
