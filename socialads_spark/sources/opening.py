"""Opening an input table: a path, a list of paths, or an object in memory."""

import os
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, Protocol

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import naming
from socialads_spark.sources.files.data_files import empty_source
from socialads_spark.sources.files.finding import File, Listing, LoggedTable, find
from socialads_spark.sources.in_memory import is_networkx, library_of, to_arrow
from socialads_spark.sources.parts import Source, count_rows, join_sources, kept_rows, source_of
from socialads_spark.sources.reading import Reading
from socialads_spark.storage.locations import Location, redact

Paths = Sequence[str | os.PathLike[str]]
About = dict[str, Any]


class Reader(Listing, Protocol):
    """How one engine reaches files, and tables that a log governs."""

    def open_logged(self, table: LoggedTable, reading: Reading, about: About) -> Source: ...

    def open_files(self, files: Sequence[File], reading: Reading, about: About) -> Source: ...


def paths_in(source: Any) -> Paths:
    """Empty unless the source is a path or a list of them."""
    paths = source if isinstance(source, list | tuple) else [source]
    return paths if all(isinstance(path, str | os.PathLike) for path in paths) else []


def open_table(table: Any, reading: Reading) -> Source:
    with naming(reading.schema.name):
        rows = to_arrow(table, reading)
    origin = f"{library_of(table)} {type(table).__name__}".removeprefix("builtins ")
    source = source_of(reading.schema.name, [rows], {"source": origin})
    source.symmetric = is_networkx(table) and not table.is_directed()
    return kept_rows(source, reading.where)


def open_paths(
    paths: Paths, reading: Reading, reader: Reader, storage_options: Mapping[str, str]
) -> Source:
    name = reading.schema.name
    locations = list(dict.fromkeys(Location.parse(path, storage_options) for path in paths))
    about = {"source": ", ".join(map(str, locations))}
    files, sources = dict[Location, File](), []
    try:
        for location in locations:
            found = find(location, reader)
            if isinstance(found, list):
                files |= {file.location: file for file in found}
                continue
            sources.append(reader.open_logged(found, reading, {"source": str(location)}))
            is_empty = found.partition and not count_rows(sources[-1].parts)
            if is_empty and not reader.exists(location):
                raise InputError(f"{found.root} has no partition {dict(found.partition)}.")
        if listed := list(files.values()):
            # Folders that the conditions rule out are left out. One file stays, for its columns.
            kept = compress(listed, reading.where.may_keep([file.folders for file in listed]))
            sources.append(reader.open_files(list(kept) or listed[:1], reading, about))
    except InputError as error:
        raise InputError(f"{name}: {str(error).removeprefix(f'{name}: ')}") from None
    except OSError as error:
        reason = redact(str(error), dict(locations[0].options))
        raise InputError(f"{name}: cannot read {about['source']}: {reason}") from None
    if not sources:
        return empty_source(reading, about)
    return sources[0] if len(sources) == 1 else join_sources(name, sources, about)


def partition_columns(table: LoggedTable, present: Sequence[str]) -> dict[str, str | None]:
    """The partition that the path names, under the table's own spelling of its columns."""
    names = {name.lower(): name for name in present}
    if unknown := [key for key, _ in table.partition if key.lower() not in names]:
        raise InputError(f"{table.root} has no column `{unknown[0]}`. Check the path.")
    return {names[key.lower()]: value for key, value in table.partition}
