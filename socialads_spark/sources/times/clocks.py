"""Times that come in two columns, a date and a clock, as web servers and SAP write them."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import as_text, mask
from socialads_spark.sources.columns.schemas import plain_name
from socialads_spark.sources.times.parsing import DAY, times_in_text

_DATE_NAME, _CLOCK_NAME = r"(.*?)(date|day|dt)(utc)?", r"(.*?)(time|clock|timeofday)(utc)?"
_CLOCK = r"^\d\d?:\d\d"
_DIGITS = r"^\d{1,6}$"
_HHMMSS = r"^([01]\d|2[0-3])([0-5]\d)([0-5]\d)$"
_MIDNIGHT = r"[ T]00:00(:00(\.0+)?)?Z?$"
_SAMPLE = 10_000  # rows, by which the two columns are judged


def partner_among(column: str, others: Sequence[str]) -> str | None:
    """Find by its name the clock for a date column, or the date for any other time column."""
    as_date, as_clock = (
        re.fullmatch(form, plain_name(column)) for form in (_DATE_NAME, _CLOCK_NAME)
    )
    form, named = (_CLOCK_NAME, as_date) if as_date else (_DATE_NAME, as_clock)
    found = [(re.fullmatch(form, plain_name(other)), other) for other in others]
    stems = {match[1]: other for match, other in reversed(found) if match}
    return stems.get(named[1] if named else "", stems.get(""))


def date_and_clock(rows: pa.Table, column: str, partner: str) -> tuple[str, str] | None:
    """Return the two names with the date's first, if the columns hold a date and a clock."""
    for names in ((partner, column), (column, partner)):
        samples = [rows[name].drop_null()[:_SAMPLE] for name in names]
        if not all(len(sample) and not pa.types.is_nested(sample.type) for sample in samples):
            return None
        dates, clocks = _as_dates(samples[0]), as_text(samples[1])
        seconds = [times_in_text(dates, {order})[0] for order in ("day first", "month first")]
        if not _mostly(np.any([(each % DAY == 0) & (each > DAY) for each in seconds], 0)):
            continue
        if _mostly(mask(pc.match_substring_regex(clocks, _CLOCK))):
            return names
        if names[1] == column and mask(pc.match_substring_regex(clocks, _DIGITS)).all():
            is_padded = pc.min(pc.binary_length(clocks)).as_py() == 6
            is_clock = mask(pc.match_substring_regex(pc.utf8_lpad(clocks, 6, "0"), _HHMMSS)).all()
            latest = pc.max(clocks.cast(pa.int64())).as_py()
            if is_clock and (is_padded or latest > DAY):
                return names
            if latest <= DAY and pc.count_distinct(dates).as_py() > 1:
                raise InputError(
                    f"`{column}` holds numbers such as {latest} beside a date, so it may be a "
                    "clock, as HHMM or HHMMSS, or the seconds of the day. Write it like 09:30:00."
                )
    return None


def joined(dates: pa.ChunkedArray, clocks: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return text such as `2026-04-01 09:30:00`."""
    clocks = pc.utf8_trim_whitespace(as_text(clocks))
    spelled = pc.replace_substring_regex(pc.utf8_lpad(clocks, 6, "0"), _HHMMSS, r"\1:\2:\3")
    clocks = pc.if_else(pc.ascii_is_decimal(clocks), spelled, clocks)
    return pc.binary_join_element_wise(_as_dates(dates), clocks, pa.scalar(" ", clocks.type))


def _as_dates(column: pa.ChunkedArray) -> pa.ChunkedArray:
    text = pc.replace_substring_regex(pc.utf8_trim_whitespace(as_text(column)), _MIDNIGHT, "")
    return pc.replace_substring_regex(text, r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3")


def _mostly(truths: np.ndarray) -> bool:
    """A few bad cells must not hide what a column is. They are refused when they are read."""
    return bool(truths.mean() > 0.5)


def with_joined(name: str, halves: tuple[str, str], rows: pa.Table) -> pa.Table:
    if not set(halves) <= set(rows.column_names):
        return rows
    times = joined(*(rows[half] for half in halves))
    return rows.drop_columns(list(halves)).append_column(name, times)
