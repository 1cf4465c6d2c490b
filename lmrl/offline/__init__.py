"""Sampling a model or a checkpoint outside a run: `lmrl eval` and `lmrl data filter`."""
