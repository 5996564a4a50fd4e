"""Keeping compiled kernels for just this code, and letting machines and installs share them.

numba knows a cached kernel by its own source file alone, so it would miss a change in a helper's
file, and a package in a zip has no file at all. So kernels point to a copy of their source, in a
folder that is named by the content of the whole package.
"""

import functools
import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import suppress
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

PACKAGE = __name__.partition(".")[0]
_OWN_CACHE = Path(__file__).absolute().parent / "__pycache__"


def with_lasting_source(function: Any) -> Any:
    """Return the function with a source file by which it can be cached, or else None."""
    for cache in _caches():
        with suppress(OSError, KeyError):  # it is read-only or in a zip, or this is not our module
            copy = _copy_of(function.__module__, cache)
            function.__code__ = function.__code__.replace(co_filename=str(copy))
            return function
    return None


def _caches() -> Iterator[Path]:
    """Yield the folders to try: a shared one, the install's own, and the user's."""
    if shared := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(shared).absolute()
    yield _OWN_CACHE
    with suppress(RuntimeError):  # there is no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()


@functools.cache
def _copy_of(module: str, cache: Path) -> Path:
    digest, sources = _package()
    copy = cache / f"socialads-{digest}" / f"{module}.txt"  # which no tool takes for a module
    if cache == _OWN_CACHE and not copy.parent.exists():
        for outdated in cache.glob("socialads-*"):  # pip leaves them behind
            if outdated != copy.parent:
                shutil.rmtree(outdated, ignore_errors=True)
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
