"""Works out placement, memory and disk space before any model is loaded. Begin at `placement.py`."""
