"""Accuracy and diversity of sampled responses."""
