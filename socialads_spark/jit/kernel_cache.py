"""Letting machines and installs share their compiled kernels.

numba knows a cached kernel by the path and the date of its source file. Those differ with each
install, and a package in a zip has no file at all. So where a shared cache is named, or the package
is in a zip, kernels point to a copy of their source that lies in the cache, named by its content.
"""

import functools
import hashlib
import os
import uuid
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

PACKAGE = __name__.partition(".")[0]


def with_lasting_source(function: Any) -> Any:
    """Return the function with a source file by which it can be cached, or else None."""
    shared = os.environ.get("NUMBA_CACHE_DIR")
    has_file = Path(function.__code__.co_filename).is_file()
    if has_file and not shared:
        return function
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        copy = _copy_of(function.__module__, Path(shared or home).absolute())
    except (OSError, RuntimeError, KeyError):  # no such folder, no home, or not our module
        return function if has_file else None
    function.__code__ = function.__code__.replace(co_filename=str(copy))
    return function


@functools.cache
def _copy_of(module: str, cache: Path) -> Path:
    digest, sources = _package()
    copy = cache / f"socialads-{digest}" / f"{module}.py"
    if not copy.exists():
        copy.parent.mkdir(parents=True, exist_ok=True)
        draft = copy.with_name(uuid.uuid4().hex)
        draft.write_bytes(sources[module])
        draft.replace(copy)
    return copy


@functools.cache
def _package() -> tuple[str, dict[str, bytes]]:
    """Return a digest of all the package's modules, and their sources by name."""
    sources = dict(sorted(_modules(resources.files(PACKAGE), PACKAGE)))
    return hashlib.sha256(b"".join(sources.values())).hexdigest()[:16], sources


def _modules(folder: Traversable, package: str) -> Iterator[tuple[str, bytes]]:
    for entry in folder.iterdir():
        if entry.name.endswith(".py"):
            yield f"{package}.{entry.name.removesuffix('.py')}", entry.read_bytes()
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _modules(entry, f"{package}.{entry.name}")
