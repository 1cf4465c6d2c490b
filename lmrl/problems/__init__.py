"""The environment contract: a problem in, a reward out."""
