"""A managed run under Tune: its lock, resuming, signals, loggers and final export. Begin at `launch.py`."""
