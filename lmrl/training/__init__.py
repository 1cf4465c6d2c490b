"""The training loop, its metrics, and the supervised start."""
