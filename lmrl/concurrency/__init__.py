"""Runs calls in the background, on an event loop, in threads or in worker processes, under a time limit."""
