"""The fields of nested columns, which go by dotted paths such as `properties.post_id`."""

from collections.abc import Collection, Iterable
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.limits import check_columns


def column_paths(fields: pa.Schema | pa.StructType, prefix: str = "", depth: int = 0) -> list[str]:
    """Return the columns' names in their order, and after them the paths of all nested fields."""
    check_columns(0, depth)
    structs = [field for field in fields if pa.types.is_struct(field.type)]
    nested = (column_paths(field.type, f"{prefix}{field.name}.", depth + 1) for field in structs)
    return [*(prefix + field.name for field in fields), *chain(*nested)]


def steps_to(path: str, present: Collection[str]) -> list[str]:
    """Return the names that lead to a field. A name may itself hold dots."""
    for cut in reversed(range(len(path))):
        if path[cut] == "." and path[:cut] in present:
            return [*steps_to(path[:cut], present), path[cut + 1 :]]
    return [path]


def column_at(rows: pa.Table | pa.RecordBatch, path: str) -> pa.ChunkedArray:
    if path in rows.schema.names:
        return rows[path]
    root, *steps = steps_to(path, column_paths(rows.schema))
    return pc.struct_field(rows[root], steps)


def picked(rows: pa.Table | pa.RecordBatch, columns: dict[str, str]) -> pa.Table:
    """Return the columns at these paths under new names, with their metadata."""
    table = pa.table({name: column_at(rows, path) for name, path in columns.items()})
    known = {field.name: field.metadata or {} for field in rows.schema}
    fields = (field.with_metadata(known.get(columns[field.name], {})) for field in table.schema)
    return pa.table(table.columns, schema=pa.schema(fields))


def roots_of(paths: Iterable[str], present: Collection[str]) -> list[str]:
    """Return the top-level columns that hold these paths, each once."""
    return list(dict.fromkeys(steps_to(path, present)[0] for path in paths))
