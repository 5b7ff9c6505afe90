"""A GLM by maximum likelihood, under any pattern of gaps that are missing at random."""
