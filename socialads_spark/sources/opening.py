"""Opening an input table: a path, a list of paths, or an object in memory."""

import os
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, Protocol

from socialads_spark.errors import InputError
from socialads_spark.sources.files.data_files import empty_source
from socialads_spark.sources.files.finding import File, Listing, LoggedTable, find
from socialads_spark.sources.in_memory import is_networkx, library_of, to_arrow
from socialads_spark.sources.parts import Source, count_rows, join_sources, kept_rows, source_of
from socialads_spark.sources.reading import Reading
from socialads_spark.storage.locations import Location, redact

Paths = Sequence[str | os.PathLike[str]]


class Reader(Listing, Protocol):
    """How one engine reaches files, and tables that a log governs."""

    def open_logged(
        self, table: LoggedTable, reading: Reading, about: dict[str, Any]
    ) -> Source: ...

    def open_files(
        self, files: Sequence[File], reading: Reading, about: dict[str, Any]
    ) -> Source: ...


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def paths_in(source: Any) -> Paths:
    """Empty unless the source is a path or a list of them."""
    if isinstance(source, list | tuple):
        return source if all(map(is_path, source)) else []
    return [source] if is_path(source) else []


def open_table(table: Any, reading: Reading) -> Source:
    rows = to_arrow(reading.schema.name, table, reading)
    origin = f"{library_of(table)} {type(table).__name__}".removeprefix("builtins ")
    source = source_of(reading.schema.name, [rows], {"source": origin})
    source.symmetric |= is_networkx(table) and not table.is_directed()
    return kept_rows(source, reading.where)


def open_paths(
    paths: Paths, reading: Reading, reader: Reader, storage_options: Mapping[str, str]
) -> Source:
    name = reading.schema.name
    locations = list(dict.fromkeys(Location.parse(path, storage_options) for path in paths))
    about = {"source": ", ".join(map(str, locations))}
    files: dict[Location, File] = {}
    sources = []
    try:
        for location in locations:
            found = find(location, reader)
            if isinstance(found, list):
                files |= {file.location: file for file in found}
                continue
            sources.append(reader.open_logged(found, reading, {"source": str(location)}))
            if (
                found.partition
                and not count_rows(sources[-1].parts)
                and not reader.exists(location)
            ):
                raise InputError(f"{found.root} has no partition {dict(found.partition)}.")
        if files:
            sources.append(
                reader.open_files(_unpruned(list(files.values()), reading), reading, about)
            )
    except InputError as error:
        raise InputError(f"{name}: {str(error).removeprefix(f'{name}: ')}") from None
    except OSError as error:
        reason = redact(str(error), dict(locations[0].options))
        raise InputError(f"{name}: cannot read {about['source']}: {reason}") from None
    if not sources:
        return empty_source(reading, about)
    return sources[0] if len(sources) == 1 else join_sources(name, sources, about)


def _unpruned(files: list[File], reading: Reading) -> list[File]:
    """Leave out the folders that the conditions rule out. One file stays, to show the columns."""
    if not reading.where:
        return files
    is_open = reading.where.may_keep([file.folders for file in files])
    return list(compress(files, is_open)) or files[:1]


def partition_columns(table: LoggedTable, present: Sequence[str]) -> dict[str, str | None]:
    """The partition that the path names, under the table's own spelling of its columns."""
    own = {name.lower(): name for name in present}
    if unknown := [key for key, _ in table.partition if key.lower() not in own]:
        raise InputError(f"{table.root} has no column `{unknown[0]}`. Check the path.")
    return {own[key.lower()]: value for key, value in table.partition}
