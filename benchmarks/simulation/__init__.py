"""Simulates a step of the paper's 7B run on 8 H100s: `python -m benchmarks.simulation.run`. No GPU is measured."""
