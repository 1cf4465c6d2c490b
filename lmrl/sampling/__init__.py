"""From a problem to a group of rewarded responses."""
