"""Runs numbered replicates of any job: in chunks, here or on a cluster, with progress and checkpoints."""
