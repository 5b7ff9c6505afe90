"""A GLM with covariates missing not at random. The paper's equations are in `fang2018`."""
