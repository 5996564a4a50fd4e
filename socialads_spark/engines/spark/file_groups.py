"""Sorting Parquet or ORC files by their columns, as Spark reads many files under one schema."""

import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from socialads_spark.engines.spark.columns import field_at
from socialads_spark.engines.spark.dialect import arrow_schema
from socialads_spark.engines.spark.listing import relative_name
from socialads_spark.sources.columns.extras import is_extra
from socialads_spark.sources.columns.nested import column_paths
from socialads_spark.sources.files.finding import File

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, DataFrameReader
    from pyspark.sql.types import StructType

Match = Callable[[Sequence[str]], dict[str, str]]  # as `Reading.match`


def alike_files(
    reader: "DataFrameReader", files: Sequence[File], match: Match
) -> Iterator[tuple[Sequence[File], "StructType"]]:
    """Yield groups of files that have the same of our columns, each with all its columns.

    Asking for each file's schema would take a Spark job a file.
    """
    paths = [file.location.spark_pattern for file in files]
    try:
        frame = reader.option("mergeSchema", len(files) > 1).load(paths)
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
            yield from alike_files(reader, group, match)


def _by_empty_columns(
    frame: "DataFrame", files: Sequence[File], paths: Sequence[str]
) -> list[Sequence[File]]:
    """A column that a file lacks is null there. Spark skips the row groups that have no nulls."""
    from pyspark.sql import functions

    present = column_paths(arrow_schema(frame.schema))
    fields = [field_at(frame, path, present) for path in paths]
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
