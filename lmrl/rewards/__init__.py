"""Calls environments for prompts and rewards while responses are sampled. Begin at `runner.py`."""
