"""Monte Carlo studies: generators, the fits of their data sets, and what those show."""
