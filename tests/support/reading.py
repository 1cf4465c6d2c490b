"""Reads a data file as the math environment does."""

from lmrl.envs.data import ReadOptions, read_entries


def read(source, remarks=None, **options):
    entries = read_entries(source, ReadOptions(**options), (remarks if remarks is not None else []).append)
    return [(entry.text, entry.answers) for entry in entries]
