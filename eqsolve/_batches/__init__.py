"""One estimator on many data sets, or as a pure function: the whole fit under `jit` and `vmap`."""
