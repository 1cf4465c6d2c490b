"""Reads a data file as the math environment does."""

from lmrl.envs.data import ReadOptions, read_entries
from lmrl.errors import messages


def read(source, remarks=None, **options):
    with messages.intercepted((remarks if remarks is not None else []).append):
        entries = read_entries(source, ReadOptions.read(options))
    return [(entry.text, entry.answers) for entry in entries]
