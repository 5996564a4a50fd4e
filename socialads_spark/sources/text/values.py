"""Gives each column of a text file its type, and gathers the faults of all of them."""

from itertools import combinations

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.checks import Checked, Faults, holds, mask
from socialads_spark.sources.columns.currencies import may_be_one
from socialads_spark.sources.columns.extras import is_extra
from socialads_spark.sources.columns.nulls import AMONG_INTEGERS, AMONG_NUMBERS, nulled
from socialads_spark.sources.columns.schemas import Column
from socialads_spark.sources.columns.spellings import SCIENTIFIC
from socialads_spark.sources.files.formats import UNDECODED
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.rows.totals import find_totals
from socialads_spark.sources.text import numbers
from socialads_spark.sources.text.header import SPACES, Layout

_EXAMPLES = {"money": "1200.50", "count": "3", "chance": "0.02 or 2%", "weights": "[0.2, 0.8]"}
_ERROR = r"^#(N/A|(REF|DIV/0|VALUE|NUM|NULL|SPILL|CALC|ERROR)!|NAME\?|##+)$"  # of a spreadsheet
_INTEGER = r"^(0|-?[1-9]\d*)(?:\.00?|\.0{4,})?$"  # not `1.000`, which may be a thousand
_MANGLED = rf"\n|{SCIENTIFIC}|^-?(90(0[7-9]|[1-9]\d)\d{{12}}|9[1-9]\d{{14}})\.0$"  # from 2**53 on
_DATE = r"|^\d{4}-\d\d-\d\d( [\d:]+)?$"


def typed_rows(
    table: pa.Table, reading: Reading, layout: Layout, file_name: str, is_workbook: bool
) -> pa.Table:
    """Return the rows that are no totals and meet the conditions. `table` also has a `label`."""
    schema = reading.schema
    columns = [column for column in schema.columns if column.name in table.column_names]
    numeric = [column for column in columns if column.kind in _EXAMPLES]
    rows = Checked(file_name, table.select([column.name for column in columns]), Faults())

    def read() -> dict[str, pa.ChunkedArray]:
        cells = pa.table({c.name: nulled(rows.rows[c.name], AMONG_NUMBERS) for c in numeric})
        typed = {c.name: _numbers(c, cells, layout, reading.decimal) for c in numeric}
        return {name: typed.get(name, rows.rows[name]) for name in rows.rows.column_names}

    is_kept = ~find_totals(pa.table(typed := read()), schema, table["label"])
    if reading.where:
        is_kept[is_kept] = reading.where.keeps(table.filter(is_kept))
    if not is_kept.all():
        table, rows.rows = table.filter(is_kept), rows.rows.filter(is_kept)
        typed = read()
    for column in columns:
        if typed[column.name].type != pa.string():
            title = layout.header[layout.positions[column.name]] if layout.header else ""
            _check_numbers(rows, column, typed[column.name], title)
        elif not _is_plain(rows.rows[column.name]):
            _check_text(rows, column, _MANGLED + _DATE if is_workbook else _MANGLED)
    if signs := _signs(rows, [column.name for column in numeric if column.kind == "money"]):
        typed.setdefault("currency", pc.coalesce(*signs))
    rows.faults.raise_any()
    typed |= _ids({name: typed[name] for name in schema.names_of("user") if name in typed})
    return pa.table(typed | {name: table[name] for name in table.column_names if is_extra(name)})


def _numbers(
    column: Column, numeric: pa.Table, layout: Layout, decimal: str | None
) -> pa.ChunkedArray:
    cells, lists = numeric[column.name], numbers.LIST if column.name == "p" else "^$"
    if column.kind == "weights" and holds(pc.match_substring_regex(cells, r"[^\PLeE]|[:=]")):
        return cells  # topics by their names, as in `sport:0.7; music:0.3`
    if column.kind == "weights" or holds(pc.match_substring_regex(cells[: numbers.SAMPLE], lists)):
        return numbers.read_lists(cells)
    if column.kind == "chance":
        return numbers.read_chances(cells)
    if not decimal and holds(pc.match_substring_regex(cells, numbers.AMBIGUOUS)):
        marks = numbers.decimal_marks([cells]) or numbers.decimal_marks(numeric.columns)
        is_programs = layout.delimiter in (",", SPACES) and not marks
        decimal = marks.pop() if len(marks) == 1 else numbers.PLAIN if is_programs else None
    return numbers.read_amounts(cells, decimal)


def _check_numbers(rows: Checked, column: Column, values: pa.ChunkedArray, title: str) -> None:
    name, cells = column.name, rows.rows[column.name]
    if column.kind == "chance" and "%" in title[1:]:
        problem = f"is headed {title!r}, so it may hold percentages or fractions,"
        remedy = "Write 2% in the cells, or write 0.02 and take the % out of the header."
        rows.flag(mask(values.is_valid()) & ~mask(pc.ends_with(cells, "%")), name, problem, remedy)
    if values.null_count > cells.null_count:
        unread = mask(nulled(cells, AMONG_NUMBERS).is_valid()) & mask(values.is_null())
        ambiguous = unread & mask(numbers.read_amounts(cells, ".").is_valid())
        remedy = "Name the file's decimal mark with --decimal . or --decimal ,"
        rows.flag(ambiguous, name, "has a mark that may be decimal or group thousands", remedy)
        kind = "weights" if pa.types.is_list(values.type) else column.kind
        problem = "is not a list of numbers" if kind == "weights" else "is not a number"
        rows.flag(unread & ~ambiguous, name, problem, f"Write it like {_EXAMPLES[kind]}.")


def _check_text(rows: Checked, column: Column, mangled: str) -> None:
    faults = {
        UNDECODED: ("is not UTF-8", "Save it so, or name the encoding, as in --encoding cp1252."),
        _ERROR: ("holds an error", "Mend the formula."),
    }
    if column.kind in ("user", "text"):
        problem = "has an id that may be rounded, or was saved as a date or broken over lines"
        faults[mangled] = (problem, "Format the column as text, and export the ids again in full.")
    cells = rows.rows[column.name]
    for pattern in faults if holds(pc.match_substring_regex(cells, "|".join(faults))) else ():
        rows.flag(mask(pc.match_substring_regex(cells, pattern)), column.name, *faults[pattern])


def _signs(rows: Checked, amounts: list[str]) -> list[pa.ChunkedArray]:
    """Return the amounts' signs of currencies. They may differ only between rows that name one."""
    signs = [numbers.currencies(rows.rows[name]) for name in amounts]
    if not (signs := [column for column in signs if column.null_count < len(column)]):
        return []
    by_code: dict[str, set[str]] = {}
    cells = zip(rows.cells("currency"), *(column.to_pylist() for column in signs), strict=True)
    for code, *marks in set(cells):
        by_code.setdefault(code := (code or "").upper(), set()).update(filter(None, [code, *marks]))
    pairs = (pair for group in by_code.values() for pair in combinations(sorted(group), 2))
    for first, second in sorted(pair for pair in pairs if not may_be_one(*pair)):
        remedy = "Give each row one currency. Where rows differ, name it in a column `currency`."
        rows.faults.add(f"{rows.name}: amounts are marked both {first} and {second}.", remedy)
    return signs


def _ids(columns: dict[str, pa.ChunkedArray]) -> dict[str, pa.ChunkedArray]:
    """Where all users' ids are integers, `2.0` is one too, and `NA` is null."""
    if all(map(_is_plain, columns.values())):
        return columns
    filled = {name: nulled(cells, AMONG_INTEGERS) for name, cells in columns.items()}
    if any(holds(pc.invert(pc.match_substring_regex(ids, _INTEGER))) for ids in filled.values()):
        return columns
    return {name: pc.replace_substring_regex(ids, _INTEGER, r"\1") for name, ids in filled.items()}


def _is_plain(cells: pa.ChunkedArray) -> bool:
    return not holds(pc.invert(pc.ascii_is_decimal(cells)))
