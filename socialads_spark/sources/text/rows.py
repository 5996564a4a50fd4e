"""Keeps the lines of a grid that are rows of the table, and checks their width."""

from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.text.footers import without_footer
from socialads_spark.sources.text.layout import SPACES, Layout
from socialads_spark.sources.text.messages import Messages, examples

_RULE = r"^[-=+:_| \t\x{2500}-\x{257f}]+$"


def holds(mask: pa.ChunkedArray) -> bool:
    return bool(pc.any(mask).as_py())


def table_rows(grid: pa.Table, layout: Layout, messages: Messages) -> pa.Table:
    """Return our columns and all by their places, each row's `line` and its first filled cell."""
    grid = _without(grid, reduce(pc.and_, map(pc.is_null, _cells(grid))))
    if not pc.all(pc.ascii_is_decimal(grid["0"]), skip_nulls=False).as_py():
        grid = _without(grid, _rules(grid))
        grid = _without(grid, _comments(grid, layout, messages))
    grid, stated = without_footer(grid, layout, messages)
    if stated is not None and stated > len(grid):
        raise messages.error(
            f"the footer counts {stated:,} rows, but there are {len(grid):,}. "
            "Export the table again, or delete that line."
        )
    if layout.header:
        names = (pc.equal(grid[str(at)], layout.header[at]) for at in layout.positions.values())
        grid = _without(grid, reduce(pc.and_, names))  # as where files were joined
    _check_widths(grid, layout, messages)
    ours = {name: grid[str(position)] for name, position in layout.positions.items()}
    ours |= {str(position): grid[str(position)] for position in range(layout.width)}
    return pa.table({**ours, "line": grid["line"], "first_cell": pc.coalesce(*_cells(grid))})


def _rules(grid: pa.Table) -> pa.ChunkedArray:
    """Lines such as `-----+-----` and `|:--|--:|`."""
    ruled = pc.match_substring_regex(pc.coalesce(*_cells(grid)), _RULE)
    if not holds(ruled):
        return ruled
    return reduce(
        pc.and_, (pc.match_substring_regex(cells, _RULE).fill_null(True) for cells in _cells(grid))
    )


def _comments(grid: pa.Table, layout: Layout, messages: Messages) -> pa.ChunkedArray:
    first = grid["0"]
    marked = pc.fill_null(pc.or_(pc.starts_with(first, "#"), pc.starts_with(first, "%")), False)
    if not holds(marked):
        return marked
    spaced_mark = pc.match_substring_regex(first, r"^[#%]+(\s|$)")
    if layout.has_comments:
        full = pc.and_(pc.equal(grid["cell_count"], layout.width), pc.invert(spaced_mark))
        if holds(doubtful := pc.and_(marked, full)):
            messages.warn(
                f"{_examples(grid, doubtful, layout)} began with # or % and counted as comments. "
                "If those are ids, put a plain header such as `src,dst` on the first line."
            )
        return marked
    if layout.delimiter == SPACES:
        return spaced_mark
    return pc.and_(spaced_mark, pc.equal(grid["cell_count"], 1))


def _check_widths(grid: pa.Table, layout: Layout, messages: Messages) -> None:
    long = pc.is_valid(grid["rest"])
    short = pc.less(grid["cell_count"], layout.width)
    if layout.header is None and max(layout.positions.values()) < 2 and layout.width == 3:
        short = pc.less(grid["cell_count"], 2)  # the third cell is not used
    if holds(wrong := long if layout.may_pad else pc.or_(long, short)):
        raise messages.error(
            f"rows should have {layout.width} cells, which is not so in "
            f"{_examples(grid, wrong, layout)}. Mend or delete them; a cell that holds the "
            f"delimiter {layout.delimiter!r} needs double quotes around it."
        )
    lacking = pc.less_equal(grid["cell_count"], max(layout.positions.values()))
    if holds(lacking):
        messages.warn(
            f"cells are missing from {_examples(grid, lacking, layout)}, "
            "so the last columns were read as empty."
        )


def _cells(grid: pa.Table) -> list[pa.ChunkedArray]:
    return grid.drop_columns(["cell_count", "line"]).columns


def _without(grid: pa.Table, mask: pa.ChunkedArray) -> pa.Table:
    return grid.filter(pc.invert(pc.fill_null(mask, False))) if holds(mask) else grid


def _examples(grid: pa.Table, mask: pa.ChunkedArray, layout: Layout) -> str:
    rows = grid.filter(mask)
    joined = pc.binary_join_element_wise(*_cells(rows), layout.delimiter, null_handling="replace")
    return examples(pc.utf8_rtrim(joined, layout.delimiter), rows["line"], "row")
