"""A DataFrame as an input table. Spark is told what is not wanted, so that it does not read it."""

from typing import TYPE_CHECKING
from urllib.parse import unquote

from socialads_spark.engines.spark.dialect import arrow_schema, collect_arrow, fields_at, quoted
from socialads_spark.sources.columns.extras import extras_among
from socialads_spark.sources.columns.nested import column_paths
from socialads_spark.sources.files.finding import NULL_FOLDER, partition_values
from socialads_spark.sources.limits import MOST_SHEET_ROWS
from socialads_spark.sources.reading import SAMPLE_ROWS, Reading
from socialads_spark.sources.rows.where import Where

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_BETWEEN_VALUES = "\x1f"  # a control character, which no folder's value holds


def selected(frame: "DataFrame", reading: Reading, columns: dict[str, str] | None) -> "DataFrame":
    """Return the columns under our names, which `columns` has if they are matched already."""
    from pyspark.sql.functions import lit

    columns = columns or reading.match(column_paths(arrow_schema(frame.schema)))
    frame = _pruned(frame, reading.where)
    fields = zip(fields_at(frame, columns.values()), columns, strict=True)
    frame = frame.select(*(field.alias(name) for field, name in fields))
    if days := reading.skipped_days(arrow_schema(frame.schema)):
        time = frame["time"]
        first, end = (lit(str(day)).cast(frame.schema["time"].dataType) for day in days)
        frame = frame.where(time.isNull() | (time < first) | (time >= end))
    return frame


def narrowed(frame: "DataFrame", reading: Reading) -> "DataFrame":
    """Leave out the extras that are not worth reading, and the rows past a table's limit."""
    if reading.schema.name == "ads":
        return frame if reading.where else frame.limit(MOST_SHEET_ROWS + 1)
    if not (extras := list(extras_among(frame.columns))):
        return frame
    return frame.drop(*reading.idle(collect_arrow(frame.select(*extras).limit(SAMPLE_ROWS))))


def _pruned(frame: "DataFrame", where: Where) -> "DataFrame":
    """Spark never sees the condition, which it would read in its own dialect.

    It is given values that fail, as found in the names of the frame's folders. So the result is
    right even if that list of files is incomplete, as Spark allows it to be.
    """
    from pyspark.sql import functions

    if not (names := where.columns_among(frame.columns)):
        return frame
    try:
        folders = {unquote(uri).rpartition("/")[0] for uri in frame.inputFiles()}
    except Exception:  # some managed platforms keep a table's files to themselves
        return frame
    found = [partition_values(folder.split("/")) for folder in sorted(folders)]
    names = [name for name in names if all(name in values for values in found)]
    partitions = [{name: values[name] for name in names} for values in found]
    types = {field.name: field.type for field in arrow_schema(frame.schema)}
    ruled_out = {
        _BETWEEN_VALUES.join(value or NULL_FOLDER for value in values.values())
        for values, is_open in zip(partitions, where.may_keep(partitions, types), strict=True)
        if not is_open
    }
    if not ruled_out:
        return frame
    null = functions.lit(NULL_FOLDER)
    values = (functions.coalesce(frame[quoted(name)].cast("string"), null) for name in names)
    return frame.where(~functions.concat_ws(_BETWEEN_VALUES, *values).isin(sorted(ruled_out)))
