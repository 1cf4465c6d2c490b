"""One reader for the data sets that people have."""

from .options import ReadOptions
from .reader import Entry, read_demonstrations, read_entries, read_rows, read_statements

__all__ = ["Entry", "ReadOptions", "read_demonstrations", "read_entries", "read_rows", "read_statements"]
