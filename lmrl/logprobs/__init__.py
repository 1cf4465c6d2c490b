"""A model's log-probabilities for sampled responses."""
