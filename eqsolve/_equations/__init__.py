"""From a per-subject function to compiled sums over subjects."""
