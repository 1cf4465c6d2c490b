"""Keeps programs and checkpoints of earlier releases working, so that the rest of lmrl can use today's names alone.

`moved.py` lists what has moved or been renamed, and `_finder.py` applies those lists when a module is imported.
"""
