"""What users hold: fits, bootstraps and comparisons."""
