"""Input tables through Spark: catalog tables, tables that a log governs, and remote files."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, groupby
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

from socialads_spark.engines.spark.columns import quoted
from socialads_spark.engines.spark.dialect import arrow_schema, collect_arrow
from socialads_spark.engines.spark.file_groups import alike_files
from socialads_spark.engines.spark.listing import SparkListing, is_on_this_machine, relative_name
from socialads_spark.engines.spark.options import hadoop_options
from socialads_spark.engines.spark.store import is_catalog_name, quote_name
from socialads_spark.errors import InputError
from socialads_spark.sources.columns.extras import extras_among
from socialads_spark.sources.columns.nested import column_paths, roots_of
from socialads_spark.sources.files import formats
from socialads_spark.sources.files.data_files import columnar_format, open_contents, open_files
from socialads_spark.sources.files.finding import DELTA, STREAM, File, LoggedTable, data_files
from socialads_spark.sources.files.folder_columns import FolderColumns
from socialads_spark.sources.limits import MOST_SHEET_ROWS, check_text_size
from socialads_spark.sources.opening import partition_columns
from socialads_spark.sources.parts import Source, join_sources
from socialads_spark.sources.reading import SAMPLE_ROWS, Reading
from socialads_spark.sources.text.unpack import OPENERS
from socialads_spark.storage.locations import Location

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, DataFrameReader, SparkSession
    from pyspark.sql.types import StructType

OpenFrame = Callable[
    ..., Source
]  # takes a frame, its Reading, its `about`, and perhaps its columns

FETCH_BYTES = 128 << 20  # of text files in one job, well under Spark's limit on results
_URI = "_metadata.file_path"
_COMMIT = re.compile(r"[0-9]{20}\.(json|checkpoint\..*)")


class SparkReader(SparkListing):
    def __init__(self, spark: "SparkSession", open_frame: OpenFrame) -> None:
        super().__init__(spark)
        self._open_frame = open_frame

    def open_named(self, source: Any, reading: Reading) -> Source | None:
        """The catalog's table or view of this name, unless a file here has it."""
        named = isinstance(source, str) and re.fullmatch(r"(?s)(.+?)(?:@v([0-9]{1,18}))?", source)
        if not named or Path(named[1]).exists() or not is_catalog_name(self.spark, named[1]):
            return None
        name, version = quote_name(named[1]), int(named[2]) if named[2] else None
        if version is None:
            version = self._pinnable_version(name)
        if version is None:
            return self._open_frame(self.spark.table(name), reading, {"source": source})
        frame = self.spark.read.option("versionAsOf", version).table(name)
        return self._open_frame(frame, reading, {"source": source, "delta_version": version})

    def _pinnable_version(self, name: str) -> int | None:
        """None for a view, another format, or a table whose row filters forbid time travel.

        Whatever the cause, the catalog still decides how the table is read, or why it cannot be.
        """
        try:
            version = int(self.spark.sql(f"DESCRIBE HISTORY {name} LIMIT 1").collect()[0][0])
            _ = self.spark.read.option("versionAsOf", version).table(name).schema
        except Exception:
            return None
        return version

    def open_logged(self, table: LoggedTable, reading: Reading, about: dict[str, Any]) -> Source:
        from pyspark.sql.functions import lit

        if table.kind == STREAM:
            return self.open_files(self._committed_files(table), reading, about)
        path, reader = table.root.spark_path, self._reader(table.root).format(table.kind.lower())
        try:
            _ = (frame := reader.load(path)).schema
        except Exception as error:
            if table.kind != DELTA and "DATA_SOURCE_NOT_FOUND" in str(error):
                raise table.needs_spark() from None
            raise
        if table.kind == DELTA:
            version = table.version
            if version is None:
                # Not DESCRIBE HISTORY: SQL has no way to take the storage options.
                log = self.names(table.root.child("_delta_log")) or []
                version = max(int(name[:20]) for name in log if _COMMIT.fullmatch(name))
            frame = reader.option("versionAsOf", version).load(path)
            about = about | {"delta_version": version}
        for name, value in partition_columns(table, frame.columns).items():
            wanted = lit(value).cast(frame.schema[name].dataType)
            column = frame[quoted(name)]
            frame = frame.where(column.isNull() if value is None else column == wanted)
        return self._open_frame(frame, reading, about)

    def _committed_files(self, table: LoggedTable) -> list[File]:
        if table.root.spark_pattern != table.root.spark_path:
            raise InputError(
                f"Spark takes {table.root} for a pattern, and would ignore its log. Rename it."
            )
        files = data_files(table.root, self.visible_names(table.root, committed=True) or [])
        if files := [file for file in files if set(table.partition) <= file.folders.items()]:
            return files
        raise InputError(f"the stream at {table.root} has committed no such files. Check the path.")

    def open_files(self, files: Sequence[File], reading: Reading, about: dict[str, Any]) -> Source:
        """Files that the workers can open themselves are left to them: that spares the JVM."""
        if all(is_on_this_machine(self.spark, file.root) for file in files):
            return open_files(files, reading, about)
        # Only the first file of each ending is looked into, as each look is a Spark job.
        firsts = {_suffix(file): file for file in reversed(files)}
        kind = columnar_format({file: self._format_of(file) for file in firsts.values()}, about)
        if kind is None:
            return open_contents(files, self._contents(files, reading.schema.name), reading, about)
        sources = []
        for root, (*group,) in groupby(files, lambda file: file.root):
            folders = FolderColumns(group, reading)
            match = folders.reading_of(group[0]).match
            for alike, stored in alike_files(self._reader(root).format(kind.lower()), group, match):
                frame, columns = self._columnar_frame(alike, kind, stored, folders)
                sources.append(self._open_frame(frame, reading, about, columns))
        return join_sources(reading.schema.name, sources, about)

    def _format_of(self, file: File) -> str | None:
        """By the start of its first line, which an executor reads without the rest of the file."""
        if (named := formats.format_of(b"", file.name)) or _suffix(file) in OPENERS:
            return named
        lines = self._reader(file.root).text(file.location.spark_pattern).limit(1)
        heads = lines.selectExpr(f"substring(cast(value AS binary), 1, {formats.HEAD_BYTES})")
        head = b"".join(bytes(row[0]) for row in heads.collect())
        # An ORC file's first line may end right after its mark.
        return formats.ORC if head == b"ORC" else formats.format_of(head)

    def _contents(self, files: Sequence[File], table: str) -> Iterator[bytes]:
        size = 0
        for _, (*group,) in groupby(files, lambda file: file.root):
            found = self._binary_files(group)
            rows = found.select(_URI, "length").collect()
            sizes = {relative_name(uri, group[0].root): length for uri, length in rows}
            size += sum(sizes.values())
            check_text_size(table, size)
            ends = accumulate(sizes.get(file.relative, 0) for file in group)
            for _, pairs in groupby(zip(group, ends, strict=True), lambda p: p[1] // FETCH_BYTES):
                batch = [file for file, _ in pairs]
                frame = found if batch == group else self._binary_files(batch)
                uris, contents = collect_arrow(frame.select(_URI, "content")).to_pydict().values()
                names = (relative_name(uri, batch[0].root) for uri in uris)
                fetched = dict(zip(names, contents, strict=True))
                # Spark has no row for an empty file.
                yield from (fetched.pop(f.relative) if f.relative in sizes else b"" for f in batch)

    def _binary_files(self, files: Sequence[File]) -> "DataFrame":
        reader = self._reader(files[0].root).format("binaryFile")
        return reader.load([file.location.spark_pattern for file in files])

    def _columnar_frame(
        self, files: Sequence[File], kind: str, stored: "StructType", folders: FolderColumns
    ) -> tuple["DataFrame", dict[str, str]]:
        from pyspark.sql.types import LongType, StringType, StructType

        first = files[0]
        reader = self._reader(first.root).format(kind.lower())
        present = column_paths(arrow_schema(stored))
        columns = folders.reading_of(first).match(present)
        keys = {name: key for name, key in folders.keys.items() if name not in columns}
        keys |= folders.extra_keys(first)
        roots = roots_of(columns.values(), present)
        schema = StructType([stored[root] for root in roots if root not in keys.values()])
        # Left to itself, Spark would read the folder ad_id=007 as the number 7.
        integers = {folders.keys[name] for name in folders.integers}
        for key in dict.fromkeys(keys.values()):
            schema.add(key, LongType() if key in integers else StringType())
            reader = reader.option("basePath", first.root.spark_path)
        frame = reader.schema(schema).load([file.location.spark_pattern for file in files])
        return frame, columns | keys

    def _reader(self, location: Location) -> "DataFrameReader":
        # A site may tell Spark to skip broken files, which would silently leave out their rows.
        strict = {"ignoreCorruptFiles": "false", "ignoreMissingFiles": "false"}
        return self.spark.read.options(**hadoop_options(self.spark, location), **strict)


def narrowed(frame: "DataFrame", reading: Reading) -> "DataFrame":
    """Leave out the extras that are not worth reading, and the rows past a table's limit."""
    if reading.schema.name == "ads":
        return frame if reading.where else frame.limit(MOST_SHEET_ROWS + 1)
    if not (extras := list(extras_among(frame.columns))):
        return frame
    return frame.drop(*reading.idle(collect_arrow(frame.select(*extras).limit(SAMPLE_ROWS))))


def _suffix(file: File) -> str:
    return PurePath(file.name).suffix[1:].lower()
