"""One form for a run's rows, whichever engine or format they came from, and a digest of it."""

import hashlib
import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.lake.results import RunTables, added_after, result_schemas


def canonical(tables: RunTables) -> RunTables:
    """The same rows, in the result schemas and in a fixed order."""
    schemas = result_schemas(tables.allocations.schema.field("user_id").type)
    allocations, ad_results, runs = (
        _in_schema(getattr(tables, table), schema) for table, schema in schemas.items()
    )
    ad_results = ad_results.sort_by("ad_id")
    keys = _ad_numbers(allocations, ad_results) << 40 | allocations["rank"].to_numpy()
    if (keys[1:] < keys[:-1]).any():
        allocations = allocations.take(np.argsort(keys, kind="stable"))
    return RunTables(allocations, ad_results, runs)


def digest(tables: RunTables) -> str:
    """Of canonical rows. Stored runs are checked against it, so it is part of the format."""
    content, ads = hashlib.sha256(), tables.ad_results.drop_columns("run_id")
    seeds = tables.allocations.drop_columns("run_id")
    version = tables.runs["format_version"][0].as_py()
    ads = ads.drop_columns(added_after(version) & {*ads.column_names})
    seeds = seeds.drop_columns(added_after(version) & {*seeds.column_names})
    if version == 1:
        as_json = [*seeds.columns, *ads.columns]
    else:
        as_json = ads.columns
        content.update(_ad_numbers(seeds, ads).tobytes())
        for column in seeds.drop_columns("ad_id").columns:
            content.update(_as_bytes(column))
    for column in as_json:
        column = column.cast(pa.int64()) if pa.types.is_timestamp(column.type) else column
        content.update(json.dumps(column.to_pylist()).encode())
    return content.hexdigest()[:32]


def _in_schema(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    columns = [
        rows[field.name] if field.name in rows.column_names else pa.nulls(len(rows), field.type)
        for field in schema
    ]
    return pa.table(columns, names=schema.names).cast(schema)


def _ad_numbers(allocations: pa.Table, ad_results: pa.Table) -> np.ndarray:
    found = pc.index_in(allocations["ad_id"], value_set=ad_results["ad_id"].combine_chunks())
    return found.fill_null(len(ad_results)).to_numpy().astype(np.int64)


def _as_bytes(column: pa.ChunkedArray) -> bytes:
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column.to_numpy().tobytes()
    text = column.cast(pa.large_string()).combine_chunks()
    whole = pa.LargeListArray.from_arrays([0, len(text)], text)
    return pc.binary_join(whole, pa.scalar("\0", text.type))[0].as_buffer().to_pybytes()
