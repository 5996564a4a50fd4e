"""Gives each column of a text file its type, and gathers the faults of all of them."""

import re
from decimal import Decimal
from itertools import combinations

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.asides import aside, is_aside
from socialads_spark.sources.columns.checks import Checked, Faults, holds, mask
from socialads_spark.sources.columns.currencies import may_be_one
from socialads_spark.sources.columns.nulls import AMONG_INTEGERS, AMONG_NUMBERS, nulled
from socialads_spark.sources.columns.schemas import Column
from socialads_spark.sources.files.formats import UNDECODED
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.rows.totals import find_totals
from socialads_spark.sources.text import numbers
from socialads_spark.sources.text.header import SPACES, Layout

_EXAMPLES = {"money": "1200.50", "count": "3", "chance": "0.02 or 2%", "weights": "[0.2, 0.8]"}
_ERROR = r"^#(N/A|(REF|DIV/0|VALUE|NUM|NULL|SPILL|CALC|ERROR)!|NAME\?|##+)$"  # of a spreadsheet
# Beside 999, `1.000` may be a thousand.
_INTEGER = r"^(0|-?[1-9]\d*)(?:\.00?|\.0{4,})?$|^(-?[1-9]\d{3,})\.000$"
_SCIENTIFIC = r"(?i)^-?[0-9]+([.,][0-9]+e[-+]?|e\+)[0-9]{1,3}$"
_MANGLED = r"\n|^-?(90(0[7-9]|[1-9][0-9])[0-9]{12}|9[1-9][0-9]{14})\.0$"  # floats from 2**53 on
_ROUNDED_DIGITS = 6  # of C's %g


def typed_rows(
    table: pa.Table, reading: Reading, layout: Layout, file_name: str, is_workbook: bool = False
) -> pa.Table:
    """Return the rows that are no totals and meet the conditions. `table` also has a `label`."""
    schema, titles = reading.schema, layout.header or [""] * layout.width
    columns = [column for column in schema.columns if column.name in table.column_names]
    numeric = [column.name for column in columns if column.kind in _EXAMPLES]
    for name in numeric:
        table = table.drop_columns(name).append_column(name, nulled(table[name], AMONG_NUMBERS))

    def read(column: Column) -> pa.ChunkedArray:
        if column.name not in numeric:
            return table[column.name]
        return _numbers(column, table.select(numeric), layout, reading.decimal)

    typed = {column.name: read(column) for column in columns}
    is_kept = ~find_totals(pa.table(typed), schema, table["label"])
    if reading.where:
        seen = {name: table[name] for name in table.column_names}
        for name in numeric:  # so that `budget > 10` can read $1,200
            if typed[name].null_count == table[name].null_count:
                seen[aside(titles[layout.positions[name]] or name)] = typed[name]
        is_kept[is_kept] = reading.where.keeps(pa.table(seen).filter(is_kept))
    if not is_kept.all():
        table = table.filter(is_kept)
        typed = {column.name: read(column) for column in columns}
    rows = Checked(file_name, table.select(list(typed)), Faults())
    for column in columns:
        if column.name in numeric and typed[column.name].type != pa.string():
            _check_numbers(rows, column, typed[column.name], titles[layout.positions[column.name]])
        elif not _is_plain(rows.rows[column.name]):
            _check_text(rows, column, is_workbook)
    if signs := _signs(rows, [name for name in numeric if name in schema.names_of("money")]):
        typed.setdefault("currency", pc.coalesce(*signs))
    rows.faults.raise_any()
    typed |= _ids({name: typed[name] for name in schema.names_of("user") if name in typed})
    for name in typed.keys() & schema.names_of("text"):
        typed |= _ids({name: typed[name]}, may_be_versions=True)
    return pa.table(typed | {name: table[name] for name in table.column_names if is_aside(name)})


def _numbers(
    column: Column, numeric: pa.Table, layout: Layout, decimal: str | None
) -> pa.ChunkedArray:
    cells = numeric[column.name]
    sample = cells[: numbers.SAMPLE]
    if column.kind == "weights":  # topics may also go by their names, as in `sport:0.7; music:0.3`
        lists = numbers.read_lists(cells)
        return (
            cells
            if holds(pc.match_substring_regex(cells.filter(lists.is_null()), r"[\pL:=]"))
            else lists
        )
    if column.name == "p" and holds(pc.match_substring_regex(sample, numbers.LIST)):
        return numbers.read_lists(cells)
    if column.kind == "chance":
        return numbers.read_chances(cells)
    if not decimal and holds(pc.match_substring_regex(cells, numbers.AMBIGUOUS)):
        marks = numbers.decimal_marks([cells]) or numbers.decimal_marks(numeric.columns)
        is_programs = layout.delimiter in (",", SPACES) and not marks
        decimal = marks.pop() if len(marks) == 1 else "" if is_programs else None
    return numbers.read_amounts(cells, decimal)


def _check_numbers(rows: Checked, column: Column, values: pa.ChunkedArray, title: str) -> None:
    name, cells = column.name, rows.rows[column.name]
    if column.kind == "chance" and "%" in title[1:]:
        problem = f"is headed {title!r}, so it may hold percentages or fractions,"
        remedy = "Write 2% in the cells, or write 0.02 and take the % out of the header."
        rows.flag(mask(pc.invert(pc.ends_with(cells, "%"))), name, problem, remedy)
    if values.null_count == cells.null_count:
        return
    unread, kind = mask(cells.is_valid()) & mask(values.is_null()), column.kind
    if kind in ("money", "count"):
        ambiguous = unread & mask(numbers.read_amounts(cells, ".").is_valid())
        remedy = "Name the file's decimal mark with --decimal . or --decimal ,"
        rows.flag(ambiguous, name, "has a mark that may be decimal or group thousands", remedy)
        unread &= ~ambiguous
    kind = "weights" if pa.types.is_list(values.type) else kind
    problem = "is not a list of numbers" if kind == "weights" else "is not a number"
    rows.flag(unread, name, problem, f"Write it like {_EXAMPLES[kind]}, or leave it empty.")


def _check_text(rows: Checked, column: Column, is_workbook: bool) -> None:
    name, cells = column.name, rows.rows[column.name]
    is_id = column.kind in ("user", "text")
    mangled = _MANGLED + (r"|^\d{4}-\d\d-\d\d( [\d:]+)?$" if is_workbook else "")
    odd = f"{UNDECODED}|{_ERROR}" + (
        f"|{mangled}|{_SCIENTIFIC.removeprefix('(?i)')}" if is_id else ""
    )
    suspects = pc.unique(cells.filter(pc.match_substring_regex(cells, odd, ignore_case=True)))

    def flag(texts: list[str], problem: str, remedy: str) -> None:
        rows.flag(mask(pc.is_in(cells, pa.array(texts, cells.type))), name, problem, remedy)

    if not (texts := suspects.to_pylist()):
        return
    remedy = "Save the file as UTF-8, or name its encoding, as in --encoding cp1252."
    flag([text for text in texts if UNDECODED in text], "is not UTF-8", remedy)
    flag([text for text in texts if re.match(_ERROR, text)], "holds an error", "Mend the formula.")
    lost = [text for text in texts if re.match(_SCIENTIFIC, text) and not _exact_digits(text)]
    flag(
        lost + [text for text in texts if re.search(mangled, text)],
        "has an id that was rounded, broken over lines, or saved as a fraction or date",
        "Format the column as text, and take the ids again from their source.",
    )


def _signs(rows: Checked, amounts: list[str]) -> list[pa.ChunkedArray]:
    """Return the amounts' signs of currencies. They may differ only between rows that name one."""
    signs = [numbers.currencies(rows.rows[name]) for name in amounts]
    if not (signs := [column for column in signs if column.null_count < len(column)]):
        return []
    has_codes = "currency" in rows.rows.column_names
    columns = [pc.utf8_upper(rows.rows["currency"]), *signs] if has_codes else signs
    marks = pa.table(columns, [str(place) for place in range(len(columns))])
    distinct = marks.group_by(marks.column_names).aggregate([]).to_pylist()
    groups = [{*filter(None, row.values())} for row in distinct]
    unnamed = (
        group for group, row in zip(groups, distinct, strict=True) if not (has_codes and row["0"])
    )
    for group in (*groups, set[str]().union(*unnamed)):
        for pair in (pair for pair in combinations(sorted(group), 2) if not may_be_one(*pair)):
            rows.faults.add(
                f"{rows.name}: amounts are marked both {pair[0]} and {pair[1]}.",
                "Give each row one currency. Where rows differ, name it in a column `currency`.",
            )
    return signs


def _ids(
    columns: dict[str, pa.ChunkedArray], may_be_versions: bool = False
) -> dict[str, pa.ChunkedArray]:
    """Columns of one kind of id. Among integers, `2.0` and `1e+05` are more, and `NA` is null."""
    if all(map(_is_plain, columns.values())):
        return columns
    filled = {name: nulled(cells, AMONG_INTEGERS) for name, cells in columns.items()}
    cells = pa.chunked_array([c for each in filled.values() for c in each.chunks], pa.string())
    if not pc.all(pc.match_substring_regex(cells, f"{_INTEGER}|{_SCIENTIFIC}")).as_py():
        return columns
    if may_be_versions and pc.all(pc.ends_with(cells, ".0")).as_py():  # ads named 1.0 and 2.0
        return filled
    written = pc.unique(cells.filter(pc.match_substring_regex(cells, _SCIENTIFIC)))
    digits = pa.array(map(_exact_digits, written.to_pylist()), pa.string())
    return {
        name: pc.coalesce(
            digits.take(pc.index_in(cells, written)),
            pc.replace_substring_regex(cells, _INTEGER, r"\1\2"),
        )
        for name, cells in filled.items()
    }


def _is_plain(cells: pa.ChunkedArray) -> bool:
    return bool(pc.all(pc.ascii_is_decimal(cells), min_count=0).as_py())


def _exact_digits(text: str) -> str | None:
    """The integer that a number with an exponent stands for, unless it may have lost digits."""
    number = Decimal(text.replace(",", "."))
    if abs(number) >= 10**15 or number != int(number):
        return None
    digits, shown = str(int(number)), len(number.as_tuple().digits)
    # R writes 1e+05, and Java 1.0E7, only where that is exact. Spreadsheets round to 1.2E+11.
    is_shortest = re.search(r"E[0-9]", text) or ("e" in text and shown < _ROUNDED_DIGITS)
    return digits if is_shortest or shown >= len(digits.lstrip("-")) else None
