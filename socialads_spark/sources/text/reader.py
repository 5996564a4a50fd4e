"""From the bytes of a table's files to rows under our column names."""

import re
from collections.abc import Mapping

import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import filtered
from socialads_spark.sources.columns.schemas import EDGES
from socialads_spark.sources.files import formats
from socialads_spark.sources.parts import with_constants
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.text import declarations, edge_list
from socialads_spark.sources.text.decode import check_encoding, decode
from socialads_spark.sources.text.headerless import follow_header, read_by_place
from socialads_spark.sources.text.layout import (
    Layout,
    check_title,
    declared_delimiter,
    find_header,
    first_lines,
    with_row_names,
)
from socialads_spark.sources.text.messages import Messages
from socialads_spark.sources.text.rows import table_rows
from socialads_spark.sources.text.split import split, with_doubled_quotes
from socialads_spark.sources.text.unpack import is_workbook, unpack
from socialads_spark.sources.text.values import typed_rows
from socialads_spark.sources.text.workbook import SHEET_DELIMITER, restore_times, sheet_as_csv

Constants = Mapping[str, int | str | None]


class TextParts:
    """Reads the files of one table in turn. The content decides the format, never the name."""

    def __init__(self) -> None:
        self.is_typed = False  # some part had types of its own, as JSON and Arrow have
        self.symmetric = False  # each row stands for both ways; rows are not mirrored
        self._first: tuple[str, Layout] | None = None
        self._bytes = 0
        self._said: dict[str, list[tuple[Messages, str]]] = {}  # by the words without the examples

    @property
    def warnings(self) -> list[str]:
        """Each once, however many parts gave cause for it."""
        told = []
        for (first, text), *others in self._said.values():
            more = f" and {len(others):,} more" if others else ""
            told.append(f"{first.table}: in {first.file_name}{more}, {text}")
        return told

    def read(
        self,
        data: bytes,
        reading: Reading,
        file_name: str,
        skip_empty: bool = False,
        asides: Constants | None = None,
    ) -> pa.Table | None:
        """Return the columns that were found, in the rows that the conditions keep.

        `asides` are those that the file's folders give. Nulls, ranges and repeats are not checked.
        """
        if reading.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {reading.decimal!r}. Give . or ,")
        if reading.encoding:
            check_encoding(reading.encoding)
        messages = Messages(reading.schema.name, file_name)
        data = unpack(data, messages, self._bytes)
        self._bytes += len(data)
        if skip_empty and (not data or data.isspace()):
            return None
        rows = self._read_unpacked(data, reading, asides or {}, messages)
        for text in messages.warnings:
            key = re.sub(r"[0-9,]+|\(.*\)|'.*'", "", text)
            self._said.setdefault(key, []).append((messages, text))
        return rows

    def _read_unpacked(
        self, data: bytes, reading: Reading, asides: Constants, messages: Messages
    ) -> pa.Table:
        if is_workbook(data):
            text = sheet_as_csv(data, reading.schema, reading.renamed, messages)
            return self._read_text(text, SHEET_DELIMITER, reading, asides, messages)
        if formats.format_of(data) in (None, formats.JSON):
            formats.refuse_foreign(data, messages.table, messages.file_name)
            data = decode(data, reading.encoding, messages)
            formats.refuse_foreign(data, messages.table, messages.file_name)
        if kind := formats.format_of(data):
            self.is_typed = True
            rows = _with_asides(formats.read_typed(data, kind, reading, messages.file_name), asides)
            return filtered(rows, reading.where.keeps(rows)) if reading.where else rows
        text = with_doubled_quotes(data)
        return self._read_text(text, declared_delimiter(text), reading, asides, messages)

    def _read_text(
        self,
        text: bytes,
        delimiter: str | None,
        reading: Reading,
        asides: Constants,
        messages: Messages,
    ) -> pa.Table:
        schema, lines = reading.schema, first_lines(text)
        is_graph = schema.name == EDGES.name
        symmetric = is_graph and declarations.is_symmetric(lines, messages)
        is_matrix = is_graph and declarations.is_matrix_market(lines)  # its comments are no header
        if not is_matrix and (layout := find_header(lines, schema, reading.renamed, delimiter)):
            check_title(lines, layout, messages)
            layout = with_row_names(lines, layout, schema.names_of("user"), messages)
            table = table_rows(split(text, layout, messages), layout, messages)
            if is_graph and (size := declarations.size_in_comments(lines)):
                declarations.check_size(size, len(table), messages)
        elif self._first and self._first[1].header:
            table, layout = follow_header(text, lines, self._first[1], reading, messages)
        else:
            table, layout = read_by_place(text, lines, delimiter, reading, messages)
        if lines:
            self._agree(layout, symmetric, messages)
        table = _with_asides(_named_asides(table, layout, reading), asides)
        rows, table = typed_rows(table, reading, layout, messages)
        if "p" in rows.column_names:
            edge_list.check_not_counts(rows["p"], table["p"], layout, messages)
        return rows

    def _agree(self, layout: Layout, symmetric: bool, messages: Messages) -> None:
        if self._first is None:
            self._first, self.symmetric = (messages.file_name, layout), symmetric
            return
        name, first = self._first
        if layout.header and not first.header and layout.positions != first.positions:
            raise messages.error(
                f"the header ({layout.header}) does not go with the first part, {name}, which has "
                "none. Give all parts the same columns, or the first part the header."
            )
        if symmetric and not self.symmetric:
            raise messages.error(f"the graph is symmetric, and in {name} it is not. Give one kind.")


def _named_asides(table: pa.Table, layout: Layout, reading: Reading) -> pa.Table:
    """Keep the asides of the columns that go by their places. With no header, ours name them."""
    places = [str(position) for position in range(layout.width)]
    ours = table.drop_columns(places)
    if layout.header and len(layout.header) == layout.width:
        present, keys = layout.header, places
        found = {name: present[at] for name, at in layout.positions.items()}
    else:
        present = keys = [name for name in layout.positions if name in ours.column_names]
        found = {name: name for name in present}
    for name, column in reading.asides(present, found).items():
        cells = table[keys[present.index(column)]]
        is_sheet = layout.delimiter == SHEET_DELIMITER
        ours = ours.append_column(name, restore_times(cells) if is_sheet else cells)
    return ours


def _with_asides(rows: pa.Table, asides: Constants) -> pa.Table:
    return with_constants(rows.drop_columns(list(asides.keys() & rows.column_names)), asides)
