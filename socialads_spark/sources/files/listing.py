"""Listing files through pyarrow: on this machine, or in an object store."""

import fnmatch
import json
import re

from pyarrow import fs

from socialads_spark.errors import InputError
from socialads_spark.storage.locations import Location

DELTA, HUDI, ICEBERG, STREAM = "Delta", "Hudi", "Iceberg", "Spark streaming"
LOG_FOLDERS = {"_delta_log": DELTA, ".hoodie": HUDI, "_spark_metadata": STREAM}
SUCCESS = "_SUCCESS"  # all that Spark may leave of a result with no rows

# A write by Databricks names its files `…-tid-N-…` and leaves `_started_N` beside them. If it
# succeeds it adds `_committed_N`, which lists the files that it added and those that it replaced.
COMMIT_MARK = re.compile(r"_(started|committed)_(\w+)")
_WRITE = re.compile(r"-tid-([a-z0-9]+)-")


class Listing:
    def exists(self, location: Location) -> bool:
        filesystem, path = location.filesystem()
        return bool(filesystem.get_file_info(path).type != fs.FileType.NotFound)

    def names(self, root: Location, pattern: str = "") -> list[str] | None:
        """Return the files at or below what the pattern matches, as paths from `root`.

        A file is `[""]`, and nothing is None. The folders of LOG_FOLDERS show in the paths, and so
        does SUCCESS where there are no other files.
        """
        filesystem, top = root.filesystem()
        matches, logs = [filesystem.get_file_info(top)], []
        if matches[0].type == fs.FileType.NotFound:
            return None

        def inside(entry: fs.FileInfo, recursive: bool) -> list[fs.FileInfo]:
            if entry.type != fs.FileType.Directory:
                return []
            return list(filesystem.get_file_info(fs.FileSelector(entry.path, recursive=recursive)))

        # A level at a time, as the root may hold much that the pattern has no part in.
        for level in filter(None, pattern.split("/")):
            entries = [entry for match in matches for entry in inside(match, recursive=False)]
            logs += [f"{entry.path}/" for entry in entries if entry.base_name in LOG_FOLDERS]
            wanted = re.compile(glob_regex(level))
            matches = [entry for entry in entries if wanted.fullmatch(entry.base_name)]
        found = [entry for match in matches for entry in (match, *inside(match, recursive=True))]
        paths = [*(entry.path for entry in found if entry.is_file), *logs]
        return [path[len(top) :].lstrip("/") for path in paths]

    def commit_marks(self, folder: Location) -> dict[str, bytes]:
        """Return the content of each of Databricks' commit marks in the folder, by its name."""
        filesystem, path = folder.filesystem()
        marks = {}
        for entry in filesystem.get_file_info(fs.FileSelector(path, allow_not_found=True)):
            if entry.is_file and COMMIT_MARK.fullmatch(entry.base_name):
                with filesystem.open_input_stream(entry.path) as file:
                    marks[entry.base_name] = file.read()
        return marks

    def uncommitted(self, folder: Location, names: list[str]) -> set[str]:
        """Return a folder's files of Databricks' writes that failed, or that were replaced."""
        writes = {name: found[1] for name in names if (found := _WRITE.search(name))}
        if not writes:
            return set()
        marked, added, removed = set[str](), set[str](), set[str]()
        for mark, content in self.commit_marks(folder).items():
            kind, write = mark.split("_", 2)[1:]
            if kind == "started" or content:  # an empty `_committed` is still being written
                marked.add(write)
            if kind == "committed" and content:
                try:
                    changes = json.loads(content)
                    added.update(changes["added"])
                    removed.update(changes["removed"])
                except (ValueError, KeyError, TypeError):
                    raise InputError(
                        f"{folder}/{mark} should list the files that Databricks committed, and is "
                        "damaged. Write the folder again."
                    ) from None
        # A file whose write has no marks counts, as VACUUM removes the marks of old commits.
        return removed | ({name for name in writes if writes[name] in marked} - added)


def glob_regex(pattern: str) -> str:
    """For `*`, `?`, `[a-z]` and `{a,b}` within a name, and `**` across folders."""

    def translate(match: re.Match[str]) -> str:
        if (piece := match[0])[0] == "{" and len(piece) > 2:
            return f"(?:{'|'.join(map(glob_regex, piece[1:-1].split(',')))})"
        wildcards = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}
        return wildcards.get(piece) or re.sub(r"\\[Zz]$", "", fnmatch.translate(piece))

    return re.sub(r"\*\*/?|\[[^\]/]+\]|\{[^}/]+\}|.", translate, pattern, flags=re.DOTALL)
