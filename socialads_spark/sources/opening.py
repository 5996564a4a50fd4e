"""Opening an input table: a path, a list of paths, or an object in memory."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import naming
from socialads_spark.sources.files.data_files import empty_source, open_files
from socialads_spark.sources.files.finding import File, LoggedTable, find
from socialads_spark.sources.files.listing import Listing
from socialads_spark.sources.in_memory import is_networkx, library_of, to_arrow
from socialads_spark.sources.parts import Source, count_rows, join_sources, table_source
from socialads_spark.sources.reading import Reading
from socialads_spark.storage.locations import Location, redact


@dataclass(repr=False)  # the options may hold credentials
class Reader:
    """Opens one table. Each engine adds the tables that a log governs, and its own objects."""

    reading: Reading
    storage_options: Mapping[str, str]
    listing: Listing

    def open(self, table: Any) -> Source:
        paths = table if isinstance(table, list | tuple) else [table]
        with naming(self.reading.schema.name):
            if not (paths and all(isinstance(path, str | os.PathLike) for path in paths)):
                return self.open_object(table)
            locations = list(dict.fromkeys(Location.parse(p, self.storage_options) for p in paths))
            origin = ", ".join(map(str, locations))
            try:
                source = self._open_locations(locations)
            except OSError as error:
                reason = redact(str(error), dict(locations[0].options))
                raise InputError(f"cannot read {origin}: {reason}") from None
        return replace(source, about={"source": origin} | source.about)

    def open_object(self, table: Any) -> Source:
        source = table_source(to_arrow(table, self.reading))
        origin = f"{library_of(table)} {type(table).__name__}".removeprefix("builtins ")
        source.about["source"] = origin
        source.symmetric = is_networkx(table) and not table.is_directed()
        return self.reading.where.applied(source)

    def open_logged(self, table: LoggedTable) -> Source:
        raise NotImplementedError

    def open_files(self, files: Sequence[File]) -> Source:
        return open_files(files, self.reading)

    def _open_locations(self, locations: list[Location]) -> Source:
        files, sources = dict[Location, File](), []
        for location in locations:
            found = find(location, self.listing)
            if isinstance(found, list):
                files |= {file.location: file for file in found}
                continue
            sources.append(self.open_logged(found))
            is_empty = found.partition and not count_rows(sources[-1].parts)
            if is_empty and not self.listing.exists(location):
                raise InputError(f"{found.root} has no partition {dict(found.partition)}.")
        if listed := list(files.values()):
            # Folders that the conditions rule out are left out. One file stays, for its columns.
            kept = compress(listed, self.reading.where.may_keep([file.folders for file in listed]))
            sources.append(self.open_files(list(kept) or listed[:1]))
        return join_sources(sources or [empty_source(self.reading)])
