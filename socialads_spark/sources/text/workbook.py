"""Rewrites a workbook's sheet as CSV, so that one set of rules reads both."""

import csv
import io
import re
import zipfile

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.schemas import plain_name
from socialads_spark.sources.limits import check_text_size
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.text.header import find_header, first_lines

MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # of xlsx, and of the older xls
_FIRST_INEXACT = 1e15  # spreadsheets keep 15 digits and zero the rest
_MOST_CELLS = 20_000_000
_FILLED_CELL = rb'<c r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>'
_UNCALCULATED = (
    rb'<c (r="\w+")(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def sheet_as_csv(data: bytes, reading: Reading) -> bytes:
    """Return the sheet that is named after the table, or else the only one with its columns."""
    table = reading.schema.name
    try:
        sheets = _read_sheets(_with_errors_as_text(data, table) if data[:2] == b"PK" else data)
    except (KeyboardInterrupt, SystemExit, InputError):
        raise
    except BaseException as error:  # a panic in calamine's Rust code is no Exception
        remedy = "Save it as xlsx with no password. If it is an archive, end its name in .zip."
        raise InputError(f"the workbook cannot be read ({error}). {remedy}") from None
    if len(sheets) <= 1:
        return next(iter(sheets.values()), b"")
    chosen = [name for name in sheets if plain_name(name) == table]
    chosen = chosen or [name for name in sheets if find_header(first_lines(sheets[name]), reading)]
    if len(chosen) != 1:
        raise InputError(f"it has the sheets {list(sheets)}. Name the one to read `{table}`.")
    return sheets[chosen[0]]


def _read_sheets(data: bytes) -> dict[str, bytes]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    workbook, sheets = CalamineWorkbook.from_filelike(io.BytesIO(data)), {}
    for sheet in workbook.sheets_metadata:
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible:
            cells = workbook.get_sheet_by_name(sheet.name)
            if cells.start and (rows := cells.to_python()):
                writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
                writer.writerows(map(_cell_text, row) for row in rows)
                sheets[sheet.name] = text.getvalue().encode()
    return sheets


def _with_errors_as_text(data: bytes, table: str) -> bytes:
    """calamine reads an error, or a formula with no value, as empty: that would lift a limit."""
    archive, copied = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    check_text_size(table, sum(member.file_size for member in archive.infolist()))
    with zipfile.ZipFile(copied, "w") as copy:
        for name in archive.namelist():
            xml = archive.read(name)
            if name.startswith("xl/worksheets/"):
                # calamine allocates the whole rectangle, and aborts the process where it cannot.
                cells = re.findall(_FILLED_CELL, xml)
                height = max((int(row) for _, row in cells), default=0)
                width = 26 ** max((len(letters) for letters, _ in cells), default=0)
                if height * width > max(_MOST_CELLS, 100 * len(cells)):
                    raise InputError("a stray cell lies far outside the table. Delete it.")
                xml = re.sub(_UNCALCULATED, rb'<c \1 t="e"><v>#CALC!</v></c>', xml)
                xml = re.sub(rb'(<c [^>]*)\bt="e"', rb'\1t="str"', xml)
            copy.writestr(name, xml)
    return copied.getvalue()


def _cell_text(cell: object) -> str:
    if isinstance(cell, bool) or not isinstance(cell, int | float):
        return re.sub(r"[\r\n]+", " ", str(cell))
    if abs(cell) < _FIRST_INEXACT and cell == int(cell):
        return str(int(cell))
    # With an exponent, a number is never ambiguous, says nothing about the decimal mark of the
    # text cells around it, and is not accepted as an id.
    text = repr(float(cell))
    return text if "e" in text else f"{text}e+0"
