"""Gradient variance under each baseline."""
