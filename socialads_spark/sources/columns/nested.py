"""The fields of nested columns, which go by dotted paths such as `properties.post_id`."""

from collections.abc import Collection, Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.limits import check_columns


def column_paths(fields: Iterable[pa.Field]) -> list[str]:
    """Return the columns' names in their order, and after them the paths of all nested fields."""
    fields = list(fields)
    return [field.name for field in fields] + list(_nested_paths(fields, ""))


def _nested_paths(fields: Iterable[pa.Field], prefix: str, depth: int = 0) -> Iterator[str]:
    check_columns(0, depth)
    for field in fields:
        if pa.types.is_struct(field.type):
            parent = f"{prefix}{field.name}."
            yield from (parent + child.name for child in field.type)
            yield from _nested_paths(field.type, parent, depth + 1)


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
    arrays = [column_at(rows, path) for path in columns.values()]
    fields = [
        pa.field(name, array.type, metadata=_metadata(rows.schema, path))
        for (name, path), array in zip(columns.items(), arrays, strict=True)
    ]
    return pa.table(arrays, schema=pa.schema(fields))


def roots_of(paths: Iterable[str], present: Collection[str]) -> list[str]:
    """Return the top-level columns that hold these paths, each once."""
    return list(dict.fromkeys(steps_to(path, present)[0] for path in paths))


def _metadata(schema: pa.Schema, path: str) -> dict[bytes, bytes] | None:
    return schema.field(path).metadata if path in schema.names else None
