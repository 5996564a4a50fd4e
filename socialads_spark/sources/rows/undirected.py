"""Obeys an edge table's `type` column, by which Gephi marks the rows that hold both ways."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.checks import as_text, is_list, mask
from socialads_spark.sources.parts import Source, count_rows, derived, masked

_BOTH_WAYS = r"(?i)^\s*(undirected|mutual)\s*$"


def obeying_type(edges: Source) -> Source:
    """Drop the column. If only some rows hold both ways, they come again, reversed."""
    if "type" not in edges.types:
        return edges
    types = {name: kind for name, kind in edges.types.items() if name != "type"}
    parts, marked = [part.only(types) for part in edges.parts], []
    if not is_list(edges.types["type"]):
        cells = (batch["type"] for part in edges.parts for batch in part.only({"type"}).batches())
        marked = masked(
            parts, (mask(pc.match_substring_regex(as_text(c), _BOTH_WAYS)) for c in cells)
        )
    if 0 < count_rows(marked) == count_rows(parts):
        return replace(edges, parts=parts, types=types, symmetric=True)
    return replace(
        edges, parts=parts + [derived(part, change=_swapped) for part in marked], types=types
    )


def _swapped(rows: pa.Table) -> pa.Table:
    swaps = {"src": "dst", "dst": "src"}
    return pa.table({name: rows[swaps.get(name, name)] for name in rows.column_names})
