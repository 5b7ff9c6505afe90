"""Refits of one estimate under other weights: the draws and the work of the bootstrap and the jackknife."""
