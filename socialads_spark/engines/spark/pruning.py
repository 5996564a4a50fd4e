"""Telling Spark which partitions and files are not wanted, so that it does not read them."""

from datetime import date
from typing import TYPE_CHECKING
from urllib.parse import unquote

from socialads_spark.engines.spark.columns import quoted
from socialads_spark.engines.spark.dialect import arrow_schema
from socialads_spark.sources.files.finding import NULL_FOLDER, partition_values
from socialads_spark.sources.rows.where import Where

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_BETWEEN_VALUES = "\x1f"  # a control character, which no folder's value holds


def pruned(frame: "DataFrame", where: Where) -> "DataFrame":
    """Spark never sees the condition, which it would read in its own dialect.

    It is given values that fail, as found in the names of the frame's folders. So the result is
    right even if that list of files is incomplete, as Spark allows it to be.
    """
    if not (names := where.columns_among(frame.columns)):
        return frame
    from pyspark.sql import functions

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


def without_days(frame: "DataFrame", days: tuple[date, date] | None) -> "DataFrame":
    """Leave out the rows whose `time` is between two days, so that Spark skips their files."""
    if days is None:
        return frame
    from pyspark.sql.functions import lit

    time = frame["time"]
    first, end = (lit(str(day)).cast(frame.schema["time"].dataType) for day in days)
    return frame.where(time.isNull() | (time < first) | (time >= end))
