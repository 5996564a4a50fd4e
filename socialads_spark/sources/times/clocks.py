"""Times that come in two columns, a date and a clock, as web servers write them."""

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import as_text
from socialads_spark.sources.columns.schemas import plain_name

_DATE_NAME, _CLOCK_NAME = r"(.*?)(date|day|dt)(utc)?", r"(.*?)(time|clock|timeofday)(utc)?"
_DATE = r"^(\d{8}|[^:]+[-/. ][^:]+[-/. ][^:]+)$"
_MIDNIGHT = r"[ T]00:00(:00(\.0+)?)?Z?$"


def partner_among(column: str, others: Sequence[str]) -> str | None:
    """Find by its name the clock for a date column, or the date for any other time column."""
    form, named = _CLOCK_NAME, re.fullmatch(_DATE_NAME, plain_name(column))
    if not named:
        form, named = _DATE_NAME, re.fullmatch(_CLOCK_NAME, plain_name(column))
    found = [(re.fullmatch(form, plain_name(other)), other) for other in others]
    stems = {match[1]: other for match, other in reversed(found) if match}
    return stems.get(named[1] if named else "", stems.get(""))


def date_and_clock(rows: pa.Table, column: str, partner: str) -> tuple[str, str] | None:
    """Return the two names with the date's first, if some rows hold a date and a clock."""
    if any(pa.types.is_nested(rows[name].type) for name in (column, partner)):
        return None
    for date, clock in ((partner, column), (column, partner)):
        if _mostly(_as_dates(rows[date]), _DATE):
            if _mostly(as_text(rows[clock]), r"^\d\d?:\d\d"):
                return date, clock
            if clock == column and _mostly(as_text(rows[clock]), r"^\d{1,6}$"):
                raise InputError(
                    f"`{column}` holds small numbers beside a date, so it may be a clock, as HHMM "
                    "or HHMMSS, or the seconds of the day. Write it like 09:30:00."
                )
    return None


def with_joined(name: str, halves: tuple[str, str], rows: pa.Table) -> pa.Table:
    """Put text such as `2026-04-01 09:30:00` in place of the two columns."""
    if not set(halves) <= set(rows.column_names):
        return rows
    dates, clocks = _as_dates(rows[halves[0]]), as_text(rows[halves[1]])
    times = pc.binary_join_element_wise(dates, clocks, pa.scalar(" ", clocks.type))
    return rows.drop_columns(list(halves)).append_column(name, times)


def _as_dates(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.replace_substring_regex(as_text(column), _MIDNIGHT, "")


def _mostly(cells: pa.ChunkedArray, pattern: str) -> bool:
    """A few bad cells must not hide what a column is. They are refused when they are read."""
    return (pc.mean(pc.match_substring_regex(cells[:10_000], pattern)).as_py() or 0) > 0.5
