"""Input tables through Spark: catalog tables, tables that a log governs, and DataFrames."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from socialads_spark.engines.local.engine import LocalReader
from socialads_spark.engines.spark.dialect import quoted
from socialads_spark.engines.spark.files import columnar_frames, contents, format_of, strict_reader
from socialads_spark.engines.spark.frames import selected
from socialads_spark.engines.spark.listing import SparkListing
from socialads_spark.engines.spark.store import is_catalog_name, quote_name
from socialads_spark.errors import InputError
from socialads_spark.sources.files.data_files import open_contents
from socialads_spark.sources.files.finding import File, LoggedTable, data_files
from socialads_spark.sources.files.listing import DELTA, STREAM
from socialads_spark.sources.in_memory import library_of
from socialads_spark.sources.parts import Source, join_sources
from socialads_spark.sources.reading import Reading

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_COMMIT = re.compile(r"[0-9]{20}\.(json|checkpoint\..*)")


@dataclass(repr=False)
class SparkReader(LocalReader):
    listing: SparkListing
    spark: "SparkSession"
    stage: Callable[["DataFrame", Reading], Source]

    def open(self, table: Any) -> Source:
        """A name is that of the catalog's table or view, unless a file here has it."""
        named = isinstance(table, str) and re.fullmatch(r"(?s)(.+?)(?:@v([0-9]{1,18}))?", table)
        if not named or Path(named[1]).exists() or not is_catalog_name(self.spark, named[1]):
            return super().open(table)
        name = quote_name(named[1])
        version = int(named[2]) if named[2] else self._pinnable_version(name)
        if version is None:
            return self._open_frame(self.spark.table(name), source=table)
        frame = self.spark.read.option("versionAsOf", version).table(name)
        return self._open_frame(frame, source=table, delta_version=version)

    def open_object(self, table: Any) -> Source:
        if library_of(table) == "delta":
            return self._open_frame(table.toDF(), source="Spark DeltaTable")
        if library_of(table) == "pyspark":
            frame = table.to_spark() if hasattr(type(table), "to_spark") else table
            return self._open_frame(frame, source="Spark DataFrame")
        return super().open_object(table)

    def open_files(self, files: Sequence[File]) -> Source:
        """Files that the workers can open themselves are left to them: that spares the JVM."""
        spark, reading = self.spark, self.reading
        if all(self.listing.is_on_this_machine(file.root) for file in files):
            return super().open_files(files)
        if kind := format_of(spark, files):
            frames = columnar_frames(spark, files, kind, reading)
            return join_sources([self._open_frame(frame, columns) for frame, columns in frames])
        return open_contents(files, contents(spark, files, reading.schema.name), reading)

    def open_logged(self, table: LoggedTable) -> Source:
        from pyspark.sql.functions import lit

        if table.kind == STREAM:
            return self.open_files(self._committed_files(table))
        path, about = table.root.spark_path, dict[str, Any]()
        reader = strict_reader(self.spark, table.root, table.kind.lower())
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
                log = self.listing.names(table.root.child("_delta_log")) or []
                version = max(int(name[:20]) for name in log if _COMMIT.fullmatch(name))
            frame = reader.option("versionAsOf", version).load(path)
            about["delta_version"] = version
        for name, value in table.partition_among(frame.columns).items():
            wanted = lit(value).cast(frame.schema[name].dataType)
            column = frame[quoted(name)]
            frame = frame.where(column.isNull() if value is None else column == wanted)
        return self._open_frame(frame, **about)

    def _committed_files(self, table: LoggedTable) -> list[File]:
        if table.root.spark_pattern != table.root.spark_path:
            raise InputError(
                f"Spark takes {table.root} for a pattern, and would ignore its log. Rename it."
            )
        files = data_files(table.root, self.listing.visible_names(table.root, committed=True) or [])
        if files := [file for file in files if set(table.partition) <= file.folders.items()]:
            return files
        raise InputError(f"the stream at {table.root} has committed no such files. Check the path.")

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

    def _open_frame(
        self, frame: "DataFrame", columns: dict[str, str] | None = None, **about: Any
    ) -> Source:
        source = self.stage(selected(frame, self.reading, columns), self.reading)
        source.about |= about
        return self.reading.where.applied(source)
