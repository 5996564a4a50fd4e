"""Databricks' commit protocol for plain files, which leaves files that do not count in a folder.

A write names its files `…-tid-N-…` and leaves `_started_N` beside them. If it succeeds it adds
`_committed_N`, which lists the files that it added and those that it replaced.
"""

import json
import re
from collections.abc import Mapping

from socialads_spark.errors import InputError

MARK = re.compile(r"_(started|committed)_(\w+)")
_WRITE = re.compile(r"-tid-([a-z0-9]+)-")


def write_of(name: str) -> str | None:
    """Return the number of the write that made a file, if Databricks made it."""
    return found[1] if (found := _WRITE.search(name)) else None


def committed_names(names: list[str], marks: Mapping[str, bytes], folder: str) -> list[str]:
    """Return the files of one folder that count. `marks` has the content of each of its marks."""
    added: dict[str | None, set[str]] = {}
    removed: set[str] = set()
    for mark, content in marks.items():
        kind, write = mark.split("_", 2)[1:]
        if kind == "started":
            added.setdefault(write, set())
        elif content:  # an empty one is still being written
            try:
                changes = json.loads(content)
                added[write] = set(changes["added"])
                removed.update(changes["removed"])
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"{folder}/{mark} should list the files that Databricks committed, and is "
                    "damaged. Write the folder again."
                ) from None
    # A file whose write has no marks counts, as VACUUM removes the marks of old commits.
    return [n for n in names if n not in removed and n in added.get(write_of(n), {n})]
