"""Text files however they were saved, the JSON Lines logs, and the paths in a config."""
