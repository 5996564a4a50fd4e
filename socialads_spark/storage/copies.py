"""Local copies of staged files that cannot be memory-mapped where they are.

A copy on the local disk can be paged out, where one in memory would count against the task.
"""

import mmap
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import IO

import pyarrow as pa

from socialads_spark.storage.locations import Location

DISK_SHARE = 0.5  # of the space that is free without the copies

_kept_in: Path | None = None


def keep_copies_in(folder: Path) -> None:
    """From now on, share copies with the processes that name this folder, if it can be made."""
    global _kept_in
    with suppress(OSError):
        folder.mkdir(0o700, exist_ok=True)
        _kept_in = folder if os.name == "posix" else None


def mapped_copy(location: Location) -> pa.Buffer:
    """Return a staged file's content. Its name stands for it, as such a file never changes."""
    if _kept_in is None:
        with tempfile.TemporaryFile() as copy:
            _fetch(location, copy)
            return _mapped(copy)
    import fcntl

    path = _kept_in / location.path.rpartition("/")[2]
    with path.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # one process fetches, and the others wait for it
        with suppress(FileNotFoundError), path.open("rb") as copy:
            os.utime(path)
            return _mapped(copy)
        _make_room(_kept_in)
        with (draft := path.with_suffix(".part")).open("w+b") as copy:
            _fetch(location, copy)
            draft.replace(path)
            return _mapped(copy)


def _fetch(location: Location, copy: IO[bytes]) -> None:
    filesystem, path = location.filesystem()
    with filesystem.open_input_stream(path) as file:
        shutil.copyfileobj(file, copy, 8 << 20)
    copy.flush()


def _mapped(file: IO[bytes]) -> pa.Buffer:
    return pa.py_buffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


def _make_room(folder: Path) -> None:
    """Remove the copies that were used longest ago. A task that has mapped one keeps it."""
    copies = []
    for path in folder.glob("*.arrow"):
        with suppress(FileNotFoundError):  # another process is making room too
            status = path.stat()
            copies.append((status.st_mtime, status.st_size, path))
    held = sum(size for _, size, _ in copies)
    most = DISK_SHARE * (held + shutil.disk_usage(folder).free)
    for _, size, path in sorted(copies):
        if held <= most:
            break
        path.unlink(missing_ok=True)
        held -= size
