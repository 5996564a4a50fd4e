"""Passing tables between Arrow and each kind of Spark session: 3.5 or 4, classic or Connect."""

import inspect
import json
from collections.abc import Iterable, Iterator
from importlib import metadata
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import is_list, is_text
from socialads_spark.sources.columns.nested import column_paths, steps_to

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame, SparkSession
    from pyspark.sql.types import StructType

_DELTA_3, _DELTA_4 = "3.3.3", "4.4.1"  # unless the delta-spark wheel names another that fits
_PACKED_BYTES = 16 << 20  # of rows; far under Spark's limit on the size of a task


def check_version(version: str) -> None:
    if _release(version) < (3, 5):
        raise InputError(
            f"Spark {version} is too old: the Spark engine needs 3.5 or later "
            "(Databricks 15.4 LTS or later). Upgrade, or use --engine local."
        )


def delta_package() -> str:
    """The Maven coordinates of the Delta jar for the installed Spark."""
    try:
        wheel = metadata.version("delta-spark")
    except metadata.PackageNotFoundError:
        wheel = "0.0"
    major, minor = _installed()
    if major == 3:
        return f"io.delta:delta-spark_2.12:{wheel if _release(wheel)[0] == 3 else _DELTA_3}"
    version = wheel if _release(wheel) >= (4, 1) else _DELTA_4
    return f"io.delta:delta-spark_{major}.{minor}_2.13:{version}"


def graphframes_package() -> str:
    build = "spark3_2.12:0.11.0" if _installed()[0] == 3 else "spark4_2.13:0.12.3"
    return f"io.graphframes:graphframes-{build}"


def is_connect(spark: "SparkSession") -> bool:
    return ".connect." in type(spark).__module__


def is_local(spark: "SparkSession") -> bool:
    """Say whether the executors are threads of the driver's JVM."""
    return not is_connect(spark) and (spark.sparkContext.master or "").partition("[")[0] == "local"


def quoted(name: str) -> str:
    return f"`{name.replace('`', '``')}`"


def fields_at(frame: "DataFrame", paths: Iterable[str]) -> list["Column"]:
    """Return columns of the frame, or nested fields of those."""
    present = column_paths(arrow_schema(frame.schema))
    return [frame[".".join(map(quoted, steps_to(path, present)))] for path in paths]


def spark_schema(schema: pa.Schema) -> "StructType":
    from pyspark.sql.pandas.types import from_arrow_type
    from pyspark.sql.types import StructType

    fields = StructType()
    for field in plain_schema(schema):
        metadata = {key.decode(): value.decode() for key, value in (field.metadata or {}).items()}
        fields.add(field.name, from_arrow_type(field.type), True, metadata)
    return fields


def plain_schema(schema: pa.Schema) -> pa.Schema:
    """With the one kind of text and of list that Spark takes."""
    return pa.schema(field.with_type(_plain_type(field.type)) for field in schema)


def _plain_type(kind: pa.DataType) -> pa.DataType:
    if is_list(kind):
        return pa.list_(_plain_type(kind.value_type))
    return pa.string() if is_text(kind) else kind


def arrow_schema(schema: "StructType") -> pa.Schema:
    from pyspark.sql.pandas.types import to_arrow_type

    # New in Spark 4.2. A vendor's build may have it under an earlier number.
    asks_for_zone = "timezone" in inspect.signature(to_arrow_type).parameters
    zone: dict[str, Any] = {"timezone": "UTC"} if asks_for_zone else {}
    fields = []
    for field in schema.fields:
        try:
            kind = to_arrow_type(field.dataType, **zone)
        except TypeError:  # Arrow has no such type, so it is none that we use
            kind = pa.null()
        notes = {k: v if isinstance(v, str) else json.dumps(v) for k, v in field.metadata.items()}
        fields.append(pa.field(field.name, kind, metadata=notes or None))
    return pa.schema(fields)


def collect_arrow(frame: "DataFrame") -> pa.Table:
    if _installed() >= (4, 0):
        return frame.toArrow()
    # Spark 3.5 has the same transfer, but only behind `toPandas`, which would round large ids.
    inner: Any = frame
    if is_connect(frame.sparkSession):
        client = inner.sparkSession.client
        rows = client.to_table(inner._plan.to_proto(client))[0]
    else:
        batches = inner._collect_as_arrow()
        rows = pa.Table.from_batches(batches) if batches else None
    schema = arrow_schema(frame.schema)
    return rows.cast(schema) if rows else schema.empty_table()


def create_frame(spark: "SparkSession", rows: pa.Table) -> "DataFrame":
    # The schema is explicit, as Spark Connect takes none from a table that has no rows.
    schema, rows = spark_schema(rows.schema), rows.cast(plain_schema(rows.schema))
    # Spark stops reading at an empty batch, and would silently lose the rows after it.
    rows = pa.Table.from_batches(filter(len, rows.to_batches()), rows.schema)
    if _installed() >= (4, 0):
        return spark.createDataFrame(rows, schema)

    # Spark 3.5 takes no Arrow table, and would convert each row in Python.
    def unpack(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Nested, so that it is pickled whole and executors need only pyarrow for it."""
        for batch in batches:
            for stream in batch["stream"]:
                yield from pa.ipc.open_stream(stream.as_buffer())

    step = max(1, len(rows) * _PACKED_BYTES // max(rows.nbytes, 1))
    streams: Any = [(_packed(rows.slice(start, step)),) for start in range(0, len(rows), step)]
    if not is_connect(spark):
        streams = spark.sparkContext.parallelize(streams, max(len(streams), 1))
    return spark.createDataFrame(streams, "stream binary").mapInArrow(unpack, schema)


def _packed(rows: pa.Table) -> bytes:
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.ipc.new_stream(sink, rows.schema, options=options) as stream:
        stream.write_table(rows)
    return bytes(sink.getvalue())


def _installed() -> tuple[int, int]:
    import pyspark

    return _release(pyspark.__version__)


def _release(version: str) -> tuple[int, int]:
    major, minor = version.split(".")[:2]
    return int(major), int(minor)
