"""From a solution to variances, tests and predictions."""
