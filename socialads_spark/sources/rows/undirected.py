"""Obeys an edge table's `type` column, by which Gephi marks the rows that hold both ways."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.checks import as_text, is_list, mask
from socialads_spark.sources.parts import Source, count_rows

_BOTH_WAYS = r"(?i)^\s*(undirected|mutual)\s*$"


def obeying_type(edges: Source) -> Source:
    """Drop the column. If only some rows hold both ways, they come again, reversed."""
    if "type" not in edges.types:
        return edges
    plain = edges.only(edges.types.keys() - {"type"})
    if is_list(edges.types["type"]):
        return plain
    cells = (as_text(batch["type"]) for batch in edges.only({"type"}).batches())
    marked = plain.filtered(mask(pc.match_substring_regex(each, _BOTH_WAYS)) for each in cells)
    if 0 < count_rows(marked.parts) == count_rows(plain.parts):
        return replace(plain, symmetric=True)
    return replace(plain, parts=plain.parts + marked.changed(_swapped).parts)


def _swapped(rows: pa.Table) -> pa.Table:
    swaps = {"src": "dst", "dst": "src"}
    return pa.table({name: rows[swaps.get(name, name)] for name in rows.column_names})
