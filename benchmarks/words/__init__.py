"""`make demo-words`: the data for the word-problem demo, and a check of its result."""
