"""Rewrites a workbook's sheet as CSV, so that one set of rules reads both."""

import csv
import io
import re
import zipfile
from collections.abc import Mapping
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.schemas import TableSchema, plain_name
from socialads_spark.sources.text.layout import find_header, first_lines
from socialads_spark.sources.text.messages import Messages
from socialads_spark.sources.text.unpack import ZIP_MAGIC

SHEET_DELIMITER = "\t"
DATE_CELL = "<date or time "
_FIRST_INEXACT = 1e15  # spreadsheets keep 15 digits and zero the rest
_MOST_CELLS = 100_000_000
_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>')


def sheet_as_csv(
    data: bytes, schema: TableSchema, renamed: Mapping[str, str], messages: Messages
) -> bytes:
    """The sheet that holds the table, a line for each of its rows."""
    try:
        sheets = _read_sheets(data, messages)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine's Rust code is no Exception
        raise messages.error(
            f"the workbook cannot be read ({error}). Save it again as xlsx with no password, "
            "or as CSV."
        ) from error
    if len(sheets) <= 1:
        return next(iter(sheets.values()), b"")
    fitting = [
        name
        for name, text in sheets.items()
        if find_header(first_lines(text), schema, renamed, SHEET_DELIMITER)
    ]
    chosen = [name for name in sheets if plain_name(name) == schema.name] or fitting
    if len(chosen) != 1:
        needed = [column.name for column in schema.columns if column.required]
        raise messages.error(
            f"{len(fitting)} of the sheets {list(sheets)} have the columns {needed}. "
            f"Name the one to read `{schema.name}`."
        )
    if others := [name for name in fitting if name not in chosen]:
        messages.warn(f"the sheet {chosen[0]!r} was read, and {others} left out.")
    return sheets[chosen[0]]


def restore_times(cells: pa.ChunkedArray, as_text: bool = False) -> pa.ChunkedArray:
    """Timestamps where every cell was a date in its sheet; else the text that each cell showed."""
    text = pc.replace_substring_regex(cells, rf"^{DATE_CELL}(.*)>$|^([0-9.]+)e\+0$", r"\1\2")
    if pc.all(pc.starts_with(cells, DATE_CELL)).as_py() and not as_text:
        with suppress(pa.ArrowInvalid):  # a time of day, or a duration
            return text.cast(pa.timestamp("us"))
    return text


def _read_sheets(data: bytes, messages: Messages) -> dict[str, bytes]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    if data.startswith(ZIP_MAGIC):
        _inspect(data, messages)
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = {}
    for sheet in workbook.sheets_metadata:
        if sheet.typ != SheetTypeEnum.WorkSheet or sheet.visible != SheetVisibleEnum.Visible:
            continue
        cells = workbook.get_sheet_by_name(sheet.name)
        if cells.start and (rows := cells.to_python()):
            text = io.StringIO()
            text.write("\n" * cells.start[0])  # so that line numbers are row numbers
            writer = csv.writer(text, delimiter=SHEET_DELIMITER, lineterminator="\n")
            writer.writerows(map(_cell_text, row) for row in rows)
            sheets[sheet.name] = text.getvalue().encode()
    return sheets


def _inspect(data: bytes, messages: Messages) -> None:
    """Look for what calamine hides or does not survive."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [n for n in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", n)]
        sheets = [archive.read(part) for part in parts]
    for xml in sheets:
        # calamine allocates the whole rectangle, and aborts the process where it cannot.
        cells = _FILLED_CELL.findall(xml)
        height = max((int(row) for _, row in cells), default=0)
        width = 26 ** max((len(letters) for letters, _ in cells), default=0)
        if height * width > max(_MOST_CELLS, 100 * len(cells)):
            raise ValueError("a stray cell lies far outside the table: delete it")
    if any(re.search(rb' t="e"|</f><v ?/>|</f><v></v>|</f></c>', xml) for xml in sheets):
        messages.warn(
            "some cells hold errors such as #N/A, or formulas that were never calculated. "
            "They were read as empty."
        )


def _cell_text(cell: object) -> str:
    if isinstance(cell, str):
        return re.sub(r"[\r\n]+", " ", cell)
    if isinstance(cell, bool):
        return str(cell).upper()
    if not isinstance(cell, int | float):
        return f"{DATE_CELL}{cell}>"
    if abs(cell) < _FIRST_INEXACT and cell == int(cell):
        return str(int(cell))
    # With an exponent, a number is never ambiguous, says nothing about the decimal mark of the
    # text cells around it, and is not accepted as an id.
    text = repr(float(cell))
    return text if "e" in text else f"{text}e+0"
