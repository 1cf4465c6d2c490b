"""The training loop and what surrounds it: cluster, checkpoints, run folder."""
