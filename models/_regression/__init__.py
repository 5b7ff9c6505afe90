"""Regression on complete data. The equations are in `glm` and `proportional_odds`."""
