"""Finds a table's header and delimiter in the first lines of a file."""

import csv
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import NoReturn

from socialads_spark.sources.columns.schemas import (
    EDGES,
    TableSchema,
    bound_name,
    is_numeral,
    last_name,
    mapped_name,
    match_columns,
    plain_name,
)
from socialads_spark.sources.text.messages import Messages, shown

SPACES = " "  # as a delimiter: any run of spaces and tabs
DELIMITERS = ("\x01", "\t", ";", ",", "|", SPACES)
NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+(e[-+]?[0-9]+)?", re.IGNORECASE)
SAMPLE_LINES = 100
_HEADER_MARKS = ("#", "%", "#Fields:")  # the last is that of IIS and CloudFront


@dataclass(frozen=True)
class Line:
    number: int  # from 1, as an editor shows it
    text: str
    start: int  # in bytes

    @property
    def end(self) -> int:
        return self.start + len(self.text.encode()) + 1

    @property
    def is_comment(self) -> bool:
        return self.text.lstrip().startswith(("#", "%"))

    def cells(self, delimiter: str) -> list[str]:
        text = re.sub(r"[ \t]+", " ", self.text.strip()) if delimiter == SPACES else self.text
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = text.split(delimiter)
        return [cell.strip() for cell in cells]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int
    positions: dict[str, int]  # of our columns
    start: int  # of the rows, in bytes
    first_line: int
    header: list[str] | None = None
    has_comments: bool = False  # under a plain header, `#` may begin an id
    may_pad: bool = False  # a short row lacks its last cells, and no others


def first_lines(text: bytes) -> list[Line]:
    """The first lines that hold more than delimiters and dashes, however many are comments."""
    lines, number, position, rows = [], 1, 0, 0
    for match in re.finditer(rb"[^\n]+", text):
        number += match.start() - position
        position = match.end()
        line = Line(number, match[0].decode(), match.start())
        if re.search(r'[^\s,;|"+=:-]', line.text) and not _declared_delimiter(line.text):
            lines.append(line)
            rows += not line.is_comment
            if rows == SAMPLE_LINES:
                break
    return lines


def declared_delimiter(text: bytes) -> str | None:
    return _declared_delimiter(text[:80].decode(errors="ignore").partition("\n")[0])


def _declared_delimiter(line: str) -> str | None:
    match = re.fullmatch(r'"?sep=([\t!#-/:-@\[-`{-~ ])"?[\s,;]*', line, re.IGNORECASE)
    return match[1] if match else None


def find_header(
    lines: list[Line], schema: TableSchema, renamed: Mapping[str, str], delimiter: str | None
) -> Layout | None:
    """The layout under the first line that names every required column."""
    for line, mark, cells in _readings(lines, delimiter):
        named = _named_columns(cells, schema, renamed)
        known = named | given_places(schema, renamed, len(cells)).keys()
        if not named or any(c.required and c.name not in known for c in schema.columns):
            continue
        below = [other for other in lines if other.number > line.number]
        # Comments and titles are prose, which can hold words such as `from` and `to`.
        known |= _named_columns(cells, EDGES, renamed)  # `p` is a name even where unused
        may_be_prose = len(known) < len(cells) and (line.is_comment or mark == SPACES)
        if may_be_prose and below and below[0].is_comment:
            continue
        row = next((other for other in below if not other.is_comment), None)
        if row and (may_be_prose or line.is_comment):
            # A header in a comment need not share the delimiter of the rows.
            marks = (mark, *DELIMITERS) if line.is_comment and not may_be_prose else (mark,)
            widths = (len(cells), len(cells) + line.text.startswith('"'))  # R adds row names
            if not (fitting := [m for m in marks if len(row.cells(m)) in widths]):
                continue
            mark = fitting[0]
        positions = match_columns(schema, cells, renamed)
        commented = line.is_comment and (mark == SPACES or bool(plain_name(cells[0])))
        return Layout(
            mark, len(cells), positions, line.end, line.number + 1, cells, commented, mark != SPACES
        )
    return None


def with_row_names(lines: list[Line], layout: Layout, ids: list[str], messages: Messages) -> Layout:
    """R's `write.table` begins each row with a name for which the header has no cell."""
    rows = [line for line in lines if line.start >= layout.start and not line.is_comment]
    sample = [line.cells(layout.delimiter) for line in rows]
    if not rows or any(len(cells) != layout.width + 1 or not cells[-1] for cells in sample):
        return layout
    positions = {name: at + 1 for name, at in layout.positions.items()}
    shifted_ids = (cells[at] for cells in sample for name, at in positions.items() if name in ids)
    if any(re.fullmatch(r"[0-9]*[.,][0-9]+|[\[{(].*", cell) for cell in shifted_ids):
        return layout  # it is the last column that has no name
    names = [cells[0] for cells in sample]
    header = next(line for line in lines if line.end == layout.start)
    if not all(line.text.startswith('"') for line in (header, *rows)):
        if layout.delimiter == "," or names != [str(n + 1) for n in range(max(2, len(names)))]:
            return layout
        messages.warn(
            "the rows have one cell more than the header, and the first counts 1, 2, 3, so it was "
            "skipped as R's row name. If it is not, name every column in the header."
        )
    elif len(set(names)) < len(names) or not all(map(is_numeral, names)):
        return layout
    cells = ["", *(layout.header or [])]
    return replace(layout, width=len(cells), positions=positions, header=cells, may_pad=False)


def check_title(lines: list[Line], layout: Layout, messages: Messages) -> None:
    """Lines above the header are skipped, so they must not be rows that a sort put there."""
    for line in takewhile(lambda line: line.end < layout.start, lines):
        cells = line.cells(layout.delimiter)
        used = [cells[at] for at in layout.positions.values() if at < len(cells) and cells[at]]
        if line.is_comment or len(used) < 2:
            continue
        where = f"line {line.number} ({shown(line.text)}) is above the header"
        if all(map(NUMBER.fullmatch, used[1:])) and (len(used) > 2 or NUMBER.fullmatch(used[0])):
            raise messages.error(f"{where} and looks like a row. Move the header to the top.")
        if len(cells) == layout.width:
            messages.warn(f"{where} and was skipped as a title.")


def refuse_header(
    lines: list[Line],
    schema: TableSchema,
    renamed: Mapping[str, str],
    delimiter: str | None,
    messages: Messages,
) -> NoReturn:
    """Name the columns that are missing from the line most like a header."""

    def likeness(reading: tuple[Line, str, list[str]]) -> tuple[int, bool]:
        _, mark, cells = reading
        return len(_named_columns(cells, schema, renamed)), mark != SPACES and len(cells) > 1

    if rows := [line for line in lines if not line.is_comment]:
        match_columns(schema, max(_readings(rows, delimiter), key=likeness)[2], renamed)
    needed = ",".join(column.name for column in schema.columns if column.required)
    raise messages.error(f"no header fits the rows. Begin the file with one such as `{needed}`.")


def accepted_names(schema: TableSchema, renamed: Mapping[str, str]) -> dict[str, set[str]]:
    names = {}
    for column in schema.columns:
        given = filter(None, (mapped_name(schema, column, renamed), column.name, *column.aliases))
        names[column.name] = set(map(plain_name, given))
    return names


def given_places(schema: TableSchema, renamed: Mapping[str, str], width: int) -> dict[str, int]:
    """The columns that `--columns` names by place, from 0. If one number is no place, none is."""
    bound = {column.name: bound_name(schema, column, renamed) or "" for column in schema.columns}
    places = {name: int(given) - 1 for name, given in bound.items() if is_numeral(given)}
    return places if all(0 <= place < width for place in places.values()) else {}


def _named_columns(cells: list[str], schema: TableSchema, renamed: Mapping[str, str]) -> set[str]:
    present = {plain_name(name) for cell in cells for name in (cell, last_name(cell))}
    placed = given_places(schema, renamed, len(cells))  # a cell `1` is no sign of a header
    return {
        ours
        for ours, names in accepted_names(schema, renamed).items()
        if any(not (ours in placed and is_numeral(name)) for name in names & present)
    }


def _readings(lines: list[Line], delimiter: str | None) -> Iterator[tuple[Line, str, list[str]]]:
    for line in lines:
        marks = [mark for mark in DELIMITERS[:-1] if mark in line.text]
        if marks in ([], ["\t"]):  # other delimiters make cells, whatever words the cells hold
            marks.append(SPACES)
        for mark in [delimiter] if delimiter else marks:
            cells = line.cells(mark)
            yield line, mark, cells[1:] if mark == SPACES and cells[0] in _HEADER_MARKS else cells
