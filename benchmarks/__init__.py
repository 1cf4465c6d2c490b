"""Speed, memory and the small-scale study. Nothing here is installed."""
