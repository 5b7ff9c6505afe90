"""From an estimator and its data to a verified estimate, or to an explanation of why there is none."""
