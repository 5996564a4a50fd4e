"""Obeys an edge table's `type` column, by which Gephi marks the rows that hold both ways."""

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.checks import Checked, Faults, as_text, decoded, is_text

BOTH_WAYS = r"(?i)^\s*(undirected|mutual)\s*$"


def holds_both_ways(types: pa.ChunkedArray) -> pa.ChunkedArray:
    types = decoded(types)
    if not is_text(types.type):
        return pa.chunked_array([pa.repeat(False, len(types))])
    return pc.match_substring_regex(types, BOTH_WAYS).fill_null(False)


def obey_type(tables: list[pa.Table]) -> tuple[list[pa.Table], bool]:
    """The parts without `type`, and whether all rows hold both ways. If only some, they double."""
    marks = [
        holds_both_ways(rows["type"]) if "type" in rows.column_names else pa.array([], pa.bool_())
        for rows in tables
    ]
    tables = [
        rows.select([name for name in rows.column_names if name != "type"]) for rows in tables
    ]
    marked = sum(pc.sum(mark, min_count=0).as_py() for mark in marks)
    if marked in (0, sum(map(len, tables))):
        return tables, marked > 0
    return [_doubled(rows, mark) for rows, mark in zip(tables, marks, strict=True)], False


def _doubled(rows: pa.Table, marked: pa.ChunkedArray) -> pa.Table:
    if not pc.any(marked).as_py():
        return rows
    columns = {name: decoded(rows[name]) for name in rows.column_names}
    if columns["src"].type != columns["dst"].type:
        checked = Checked("edges", rows, faults := Faults())
        ends = {end: checked.user_ids(end) for end in ("src", "dst")}
        faults.raise_any()
        is_mixed = ends["src"].type != ends["dst"].type
        columns |= {end: as_text(ids) if is_mixed else ids for end, ids in ends.items()}
    back = pa.table(columns | {"src": columns["dst"], "dst": columns["src"]})
    return pa.concat_tables([pa.table(columns), back.filter(marked)])
