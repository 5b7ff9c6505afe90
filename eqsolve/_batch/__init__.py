"""Bootstraps and simulations: many fits under `vmap`."""
