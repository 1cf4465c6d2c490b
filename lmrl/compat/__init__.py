"""Keeps programs and checkpoints of earlier releases working, so that the rest of lmrl can use today's names alone.

`moved.py` lists what has moved or been renamed. `retired.py` and `members.py` hold the functions and the members of
classes that only old programs use. `finder.py` applies all that when a module is imported.
"""
