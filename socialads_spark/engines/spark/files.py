"""Data files that only Spark can reach, as on HDFS or through Spark Connect."""

import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, groupby
from pathlib import PurePath
from typing import TYPE_CHECKING

from socialads_spark.engines.spark.dialect import arrow_schema, collect_arrow, fields_at
from socialads_spark.engines.spark.listing import hadoop_options, relative_name
from socialads_spark.sources.columns.extras import is_extra
from socialads_spark.sources.columns.nested import column_paths, roots_of
from socialads_spark.sources.files import formats
from socialads_spark.sources.files.data_files import columnar_format
from socialads_spark.sources.files.finding import File
from socialads_spark.sources.files.folder_columns import FolderColumns
from socialads_spark.sources.limits import check_text_size
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.text.unpack import OPENERS
from socialads_spark.storage.locations import Location

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, DataFrameReader, SparkSession
    from pyspark.sql.types import StructType

FETCH_BYTES = 128 << 20  # of text files in one job, well under Spark's limit on results
_URI = "_metadata.file_path"


def strict_reader(spark: "SparkSession", location: Location, kind: str) -> "DataFrameReader":
    """A site may tell Spark to skip broken files, which would silently leave out their rows."""
    strict = {"ignoreCorruptFiles": "false", "ignoreMissingFiles": "false"}
    return spark.read.options(**hadoop_options(spark, location), **strict).format(kind)


def format_of(spark: "SparkSession", files: Sequence[File]) -> str | None:
    """Return Parquet or ORC, or None. Only the first file of each ending is looked into."""
    kinds = {}
    for suffix, file in {PurePath(f.name).suffix[1:].lower(): f for f in reversed(files)}.items():
        kinds[file] = formats.format_of(b"", file.name)
        if not kinds[file] and suffix not in OPENERS:
            # An executor reads the first line without the rest of the file.
            lines = strict_reader(spark, file.root, "text").load(_patterns([file])).limit(1)
            heads = lines.selectExpr(f"substring(cast(value AS binary), 1, {formats.HEAD_BYTES})")
            head = b"".join(bytes(row[0]) for row in heads.collect())
            # An ORC file's first line may end right after its mark.
            kinds[file] = formats.ORC if head == b"ORC" else formats.format_of(head)
    return columnar_format(kinds)


def contents(spark: "SparkSession", files: Sequence[File], table: str) -> Iterator[bytes]:
    size = 0
    for root, (*group,) in groupby(files, lambda file: file.root):
        found = (reader := strict_reader(spark, root, "binaryFile")).load(_patterns(group))
        sizes = {relative_name(uri, root): n for uri, n in found.select(_URI, "length").collect()}
        check_text_size(table, size := size + sum(sizes.values()))
        ends = accumulate(sizes.get(file.relative, 0) for file in group)
        for _, pairs in groupby(zip(group, ends, strict=True), lambda p: p[1] // FETCH_BYTES):
            batch = [file for file, _ in pairs]
            frame = found if batch == group else reader.load(_patterns(batch))
            uris, data = collect_arrow(frame.select(_URI, "content")).to_pydict().values()
            fetched = dict(zip((relative_name(uri, root) for uri in uris), data, strict=True))
            # Spark has no row for an empty file.
            yield from (fetched.pop(f.relative) if f.relative in sizes else b"" for f in batch)


def columnar_frames(
    spark: "SparkSession", files: Sequence[File], kind: str, reading: Reading
) -> Iterator[tuple["DataFrame", dict[str, str]]]:
    """Yield a frame for each group of files that are alike, with its columns by our names."""
    from pyspark.sql.types import LongType, StringType, StructType

    for root, (*group,) in groupby(files, lambda file: file.root):
        folders = FolderColumns(group, reading)
        # Left to itself, Spark would read the folder ad_id=007 as the number 7.
        integers = {folders.keys[name] for name in folders.integers}
        match = folders.reading_of(group[0]).match
        for alike, stored in _alike_files(strict_reader(spark, root, kind.lower()), group, match):
            present = column_paths(arrow_schema(stored))
            columns = folders.reading_of(alike[0]).match(present)
            keys = {name: key for name, key in folders.keys.items() if name not in columns}
            keys |= folders.extra_keys(alike[0])
            roots = roots_of(columns.values(), present)
            schema = StructType([stored[name] for name in roots if name not in keys.values()])
            reader = strict_reader(spark, root, kind.lower())
            for key in dict.fromkeys(keys.values()):
                schema.add(key, LongType() if key in integers else StringType())
                reader = reader.option("basePath", root.spark_path)
            yield reader.schema(schema).load(_patterns(alike)), columns | keys


def _patterns(files: Sequence[File]) -> list[str]:
    return [file.location.spark_pattern for file in files]


def _alike_files(
    reader: "DataFrameReader", files: Sequence[File], match: Callable[..., dict[str, str]]
) -> Iterator[tuple[Sequence[File], "StructType"]]:
    """Yield groups of files that have the same of our columns, each with all its columns.

    Spark reads many files under one schema. Asking for each file's own would take a job a file.
    """
    try:
        frame = reader.option("mergeSchema", len(files) > 1).load(_patterns(files))
        columns = match(column_paths(arrow_schema(frame.schema)))
    except Exception:
        if len(files) == 1:
            raise
        # Their types or names may only clash. A fault of one file comes again when it is alone.
        groups = [files[: len(files) // 2], files[len(files) // 2 :]]
    else:
        ours = [path for name, path in columns.items() if not is_extra(name)]
        groups = _by_empty_columns(frame, files, ours) if ours and len(files) > 1 else [files]
    if len(groups) == 1:
        yield files, frame.schema
    else:
        for group in groups:
            yield from _alike_files(reader, group, match)


def _by_empty_columns(
    frame: "DataFrame", files: Sequence[File], paths: Sequence[str]
) -> list[Sequence[File]]:
    """A column that a file lacks is null there. Spark skips the row groups that have no nulls."""
    from pyspark.sql import functions

    fields = fields_at(frame, paths)
    with_nulls = frame.where(functools.reduce(operator.or_, (each.isNull() for each in fields)))
    counts = with_nulls.groupBy("_metadata.file_path").agg(*map(functions.count, fields))
    empty = {
        relative_name(uri, files[0].root): tuple(at for at, count in enumerate(row) if not count)
        for uri, *row in counts.collect()
    }
    groups = defaultdict(list)
    for file in files:
        groups[empty.get(file.relative, ())].append(file)
    return list(groups.values())
