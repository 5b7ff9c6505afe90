"""The estimators that users construct, and the ways to combine them."""
