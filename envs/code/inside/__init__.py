"""What runs inside the sandboxes. It uses only the standard library, and nothing else of lmrl.

A program (`program.py`) and its tests (`checks.py`) are in two sandboxes that are joined by pipes (`bridge.py`). So the
program can neither see the expected values nor take part in a comparison.
"""

MAX_BYTES = 2**24
"""The most that one message, one output or one file may hold."""
STREAMS = ("stdin", "stdout", "stderr")
SCRIPT = "solution.py"
"""These files are all that a script's sandbox shares with the machine."""
