"""Keeps a copy of a trial's logs on storage that is not a local folder, such as a bucket."""

import posixpath

import pyarrow.fs
from pyarrow.fs import FileSystem

from lmrl.errors import first_line
from lmrl.storage.run_folder import RunFolder


class Mirror:
    """Keeps a copy of a trial's logs on Tune's storage, where that is not the local disk."""

    def __init__(self, folder: RunFolder, filesystem: FileSystem, path: str) -> None:
        """Fetches the logs that an earlier start of the trial left, which may have been on another node."""
        self._folder = folder
        self._filesystem = filesystem
        self._path = path
        for info in filesystem.get_file_info(pyarrow.fs.FileSelector(path, allow_not_found=True, recursive=True)):
            copy = folder.path / posixpath.relpath("/" + info.path.lstrip("/"), "/" + path.lstrip("/"))
            if copy.suffix == ".jsonl" or copy == folder.config:
                copy.parent.mkdir(parents=True, exist_ok=True)
                with filesystem.open_input_stream(info.path) as stream:
                    copy.write_bytes(stream.read())
        self._sent = self._stamps()

    def update(self) -> list[str]:
        """Copies what has changed. Returns a message for each file that failed, which the next call tries again."""
        stamps = self._stamps()
        failures = []
        for name in sorted(stamps.keys() | self._sent.keys()):
            if stamps.get(name) == self._sent.get(name):
                continue
            try:
                if name in stamps:
                    self._copy(name)
                else:
                    self._filesystem.delete_file(f"{self._path}/{name}")
            except Exception as error:  # Each file system has errors of its own.
                failures.append(f"{name} could not be copied to {self._path}: {first_line(error)}.")
                continue
            self._sent.pop(name, None)
            if name in stamps:
                self._sent[name] = stamps[name]
        return failures

    def _copy(self, name: str) -> None:
        self._filesystem.create_dir(posixpath.dirname(f"{self._path}/{name}"))
        with self._filesystem.open_output_stream(f"{self._path}/{name}") as stream:
            stream.write((self._folder.path / name).read_bytes())

    def _stamps(self) -> dict[str, tuple[int, int]]:
        files = {file: file.stat() for file in [self._folder.config, *self._folder.log_files()] if file.exists()}
        return {file.relative_to(self._folder.path).as_posix(): (s.st_size, s.st_mtime_ns) for file, s in files.items()}
