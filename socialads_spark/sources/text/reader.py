"""From the bytes of a table's files to rows under our column names."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import filtered, naming
from socialads_spark.sources.columns.schemas import plain_name
from socialads_spark.sources.files import formats
from socialads_spark.sources.parts import Constants, with_constants
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.text import edge_list, workbook
from socialads_spark.sources.text.cells import read_cells
from socialads_spark.sources.text.header import Layout, find_header, first_lines
from socialads_spark.sources.text.unpack import as_utf8, unpack
from socialads_spark.sources.text.values import typed_rows


class TextParts:
    """Reads the files of one table in turn."""

    def __init__(self) -> None:
        self.is_typed = False  # some part had types of its own, as JSON and Arrow have
        self.symmetric = False  # each row stands for both ways; rows are not mirrored
        self._first: Layout | None = None
        self._bytes = 0

    def read(
        self, data: bytes, reading: Reading, file_name: str, extras: Constants, may_be_empty: bool
    ) -> pa.Table | None:
        """Return our columns in the rows that the conditions keep. Folders give the `extras`."""
        with naming(file_name):
            data = unpack(data, file_name, reading.schema.name, self._bytes)
            self._bytes += len(data)
            if may_be_empty and (not data or data.isspace()):
                return None
            if is_workbook := data.startswith(workbook.MAGIC):
                data = workbook.sheet_as_csv(data, reading)
            elif formats.format_of(data) in (None, formats.JSON):
                data = formats.checked_text(data, as_utf8(data, reading.encoding))
            if not is_workbook and (kind := formats.format_of(data)):
                self.is_typed = True
                rows = with_constants(formats.read_typed(data, kind, reading), extras)
                return filtered(rows, reading.where.keeps(rows)) if reading.where else rows
            grid, layout = self._read_grid(data, reading)
            table = with_constants(_named(grid, layout, reading), extras)
            rows = typed_rows(table, reading, layout, file_name, is_workbook)
            if "p" in layout.positions:
                title = layout.header[layout.positions["p"]] if layout.header else None
                if plain_name(title or "weight") == "weight":
                    edge_list.check_not_counts(table["p"], title)
            return rows

    def _read_grid(self, text: bytes, reading: Reading) -> tuple[pa.Table, Layout]:
        name, lines = reading.schema.name, first_lines(text)
        banner = lines[0].text if lines and name == "edges" else ""
        symmetric = edge_list.is_symmetric(banner)
        layout = None if re.match(edge_list.MATRIX_MARKET, banner) else find_header(lines, reading)
        if not layout and (first := self._first) and first.header:  # a later part goes on under it
            rows = [line.cells(first.delimiter) for line in lines[:2]] or [[]]
            if edge_list.is_header(rows[0], rows[-1]) or {*rows[0]} & {*filter(None, first.header)}:
                raise InputError("its header is not the first part's. Give all parts the same.")
            layout = first._replace(start=0)
        if layout:
            grid = read_cells(text, layout, name)
            edge_list.check_size(lines if banner else [], len(grid))
        else:
            grid, layout = edge_list.read_by_place(text, lines, reading)
        if lines and not self._first:
            self._first, self.symmetric = layout, symmetric
        has_late_header = layout.header and not (self._first or layout).header
        if has_late_header or (symmetric and not self.symmetric):
            raise InputError("it has a header or is symmetric, unlike the first part. Mend that.")
        return grid, layout


def _named(grid: pa.Table, layout: Layout, reading: Reading) -> pa.Table:
    """Pick our columns, the extras, and each row's first cell. With no header, our names serve."""
    places = {at: name for name, at in layout.positions.items()}
    present = layout.header or [places.get(at, f"column{at + 1}") for at in range(layout.width)]
    extras = reading.extras(present, {name: present[at] for name, at in layout.positions.items()})
    positions = layout.positions | {name: present.index(title) for name, title in extras.items()}
    columns = {name: grid.column(at) for name, at in positions.items()}
    label = pc.coalesce(*grid.columns) if grid.column(0).null_count else grid.column(0)
    return pa.table(columns | {"label": label})
