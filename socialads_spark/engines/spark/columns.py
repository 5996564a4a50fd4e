"""Columns in Spark's terms, with their metadata."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import pyarrow as pa

from socialads_spark.sources.columns.checks import is_list, is_text
from socialads_spark.sources.columns.nested import steps_to

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame
    from pyspark.sql.types import StructType


def quoted(name: str) -> str:
    return f"`{name.replace('`', '``')}`"


def field_at(frame: "DataFrame", path: str, present: Collection[str]) -> "Column":
    """Return a column of the frame, or a nested field of one."""
    return frame[".".join(map(quoted, steps_to(path, present)))]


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
