"""Listing files through pyarrow: on this machine, or in an object store."""

import re

from pyarrow import fs

from socialads_spark.sources.files.commit_marks import MARK
from socialads_spark.sources.files.finding import LOG_FOLDERS, glob_regex
from socialads_spark.storage.locations import Location


class ArrowListing:
    def exists(self, location: Location) -> bool:
        filesystem, path = location.filesystem()
        return bool(filesystem.get_file_info(path).type != fs.FileType.NotFound)

    def names(self, root: Location, pattern: str = "") -> list[str] | None:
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
        filesystem, path = folder.filesystem()
        marks = {}
        for entry in filesystem.get_file_info(fs.FileSelector(path, allow_not_found=True)):
            if entry.is_file and MARK.fullmatch(entry.base_name):
                with filesystem.open_input_stream(entry.path) as file:
                    marks[entry.base_name] = file.read()
        return marks
