"""Times as people have them, as seconds since 1970. The calendar is Arrow's and DuckDB's.

A time that names no zone is read as if in UTC, and `local.in_zone` then moves it.
"""

from contextlib import suppress
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.checks import Checked, is_number, is_numeric, is_text, mask
from socialads_spark.sources.duck import query
from socialads_spark.sources.times.zones import moments_of, zone_in

DateOrder = Literal["day first", "month first"]

DAY = 86_400
_TICKS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_MOST_SECONDS = 1e11  # the year 5138, or as milliseconds 1973: so the size tells the unit
_EARLIEST, _LATEST = -62_135_596_800, 253_402_300_799  # the years 1 to 9999
_DOT_NET = (6.3e17, 6.5e17)  # tenths of a microsecond from the year 1; as nanoseconds, 1990
_SERIAL_DAYS = (36_526, 55_153)  # the years 2000 to 2050, as a spreadsheet counts them
_SAMPLE = 1000  # cells, by which a column's spelling is judged
_WRITE_ISO = "Write the year first, as in 2026-03-04 or 2026-03-04T09:30:00Z."

_YEAR_LAST = r"^\s*(?P<a>\d\d?)[-/.] ?(?P<b>\d\d?)[-/.] ?\d\d"
# Of a date's words and numbers, with one space between them.
_DATES = [f"{a} {b} {year}" for a, b in (("%d", "%b"), ("%b", "%d")) for year in ("%y", "%Y")]
_DATES += ["%Y %m %d", "%Y %b %d", "%d %B %Y", "%B %d %Y"]
# A time is cut at its first colon, as each side has far fewer distinct values than the whole.
_BEFORE = r"^(?P<date>.*?)(?:T|,?[\s\pZ]+(?:at )?)(?P<hour>[01]?\d|2[0-4])$"
_AFTER = (
    r"(?i)^(?P<minute>[0-5]\d)(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?[\s\pZ]*"
    r"(?:(?P<half>[AP])\.?M\b\.?)?\s*(?P<zone>.*)$"
)
_REORDERED = (
    (r"^\[?(\d\d/\w{3}/\d{4}):(.*?)\]?$", r"\1 \2"),  # web servers
    (r"^(\w{3} \w{3} +\d\d?) (\d\d:.*) (\d{4})$", r"\1 \3 \2"),  # Unix's `date`, and Twitter
    (r"^(\d{4})(\d\d)(\d\d)[T ](\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5:\6"),  # ISO's basic form
)


def read_times(
    rows: Checked, name: str, optional: bool = False, orders: set[DateOrder] | None = None
) -> np.ndarray:
    """Seconds, or NaN for a null or a fault. `orders` are those of all the table's batches."""
    column = rows.single(name)
    kind, undecided = column.type, np.zeros(len(column), np.bool_)
    if is_text(kind):
        column = pc.utf8_trim_whitespace(column)
        column = pc.if_else(pc.equal(column, ""), None, column)
        orders = date_orders(column) if orders is None else orders
        seconds, undecided = _from_text(column, orders)
        cause = "may have the day or the month first, as no row has a day over 12,"
        if len(orders) > 1:
            cause = "has the day first in some rows and the month first in others,"
        rows.flag(undecided, name, cause, _WRITE_ISO)
    elif pa.types.is_timestamp(kind):
        seconds = _floats(column.cast(pa.int64())) / _TICKS[kind.unit]
    elif pa.types.is_date(kind):
        seconds = _floats(column.cast(pa.date32(), safe=False).cast(pa.int32())) * DAY
    elif is_numeric(kind):
        seconds = _from_numbers(_floats(column))
    else:
        raise rows.wrong_type(name, kind, "Give timestamps, or text.")
    if not pa.types.is_temporal(kind) and (form := _doubtful_form(column)):
        rows.flag(mask(column.is_valid()), name, f"looks like {form}", _WRITE_ISO)
    if len(seconds) and _EARLIEST <= seconds.min() <= seconds.max() <= _LATEST:
        return np.require(seconds, requirements="W")
    missing = mask(column.is_null(nan_is_null=True))
    if not optional:
        rows.flag(missing, name, "is null", "Fill it in, or drop the row.")
    is_time = (seconds >= _EARLIEST) & (seconds <= _LATEST)
    remedy = f"{_WRITE_ISO} Give a zone as an offset, or as in Asia/Kolkata: IST names several."
    rows.flag(~(is_time | missing | undecided), name, "is not a time", remedy)
    return np.where(is_time, seconds, np.nan)


def date_orders(column: pa.ChunkedArray) -> set[DateOrder]:
    """Return the orders that dates such as 25/03/2026 prove."""
    if not is_text(column.type) and not pa.types.is_dictionary(column.type):
        return set()
    large, small = r"(1[3-9]|[23]\d)[-/.] ?", r"(0?\d|1[0-2])[-/.] ?"
    proofs: dict[DateOrder, str] = {"day first": large + small, "month first": small + large}
    text = column.cast(pa.large_string())
    dates = text.filter(pc.match_substring_regex(text, _YEAR_LAST))
    found = {name: pc.match_substring_regex(dates, rf"^\s*{form}") for name, form in proofs.items()}
    return {order for order, is_proof in found.items() if pc.any(is_proof).as_py()}


def _from_text(text: pa.ChunkedArray, orders: set[DateOrder]) -> tuple[np.ndarray, np.ndarray]:
    """Return the seconds, and which dates cannot be read for want of their order."""
    seconds, undecided = np.full(len(text), np.nan), np.zeros(len(text), np.bool_)
    for kind in (pa.timestamp("us", "UTC"), pa.timestamp("us")):
        with suppress(pa.ArrowInvalid):  # Arrow reads ISO fast, but is slow to fail
            text[:_SAMPLE].cast(kind)
            return _floats(text.cast(kind).cast(pa.int64())) / 1e6, undecided
    is_numeral = mask(is_number(text))
    seconds[is_numeral] = _from_numbers(_floats(text.filter(is_numeral)))
    if (is_written := ~is_numeral & mask(text.is_valid())).any():
        seconds[is_written], undecided[is_written] = _from_words(text.filter(is_written), orders)
    return seconds, undecided


def _from_words(text: pa.ChunkedArray, orders: set[DateOrder]) -> tuple[np.ndarray, np.ndarray]:
    for pattern, replacement in _REORDERED:
        if pc.any(pc.match_substring_regex(text, pattern)).as_py():
            text = pc.replace_substring_regex(text, pattern, replacement)
    if not pc.all(has_clock := pc.match_substring(text, ":")).as_py():
        text = pc.if_else(has_clock, text, pc.utf8_replace_slice(text, 2**30, 2**30, " 0:00"))
    sides = pc.split_pattern(text.combine_chunks(), ":", max_splits=1)
    before, after = (pc.list_element(sides, side).dictionary_encode() for side in (0, 1))
    left, right = before.indices.to_numpy(), after.indices.to_numpy()
    dates, hours = pc.extract_regex(before.dictionary, _BEFORE).flatten()
    minutes, seconds, halves, zones = pc.extract_regex(after.dictionary, _AFTER).flatten()
    days, undecided = _from_dates(dates, orders)
    hour, is_late = _floats(hours)[left], mask(pc.equal(pc.utf8_lower(halves), "p"))[right]
    has_half = mask(pc.not_equal(halves, ""))[right]
    hour = np.where(has_half, np.where(hour <= 12, hour % 12 + 12 * is_late, np.nan), hour)
    seconds = _floats(pc.utf8_lpad(pc.replace_substring(seconds, ",", "."), 1, "0"))
    walls = days[left] + 3600 * hour + (60 * _floats(minutes) + seconds)[right]
    names = zones.to_pylist()
    found = {name: zone_in(name or "UTC") for name in {*names}}
    for zone in {*found.values()}:
        is_here = np.array([found[name] == zone for name in names])[right]
        walls[is_here] = moments_of(walls[is_here], zone) if zone else np.nan
    return walls, undecided[left]


def _from_dates(dates: pa.Array, orders: set[DateOrder]) -> tuple[np.ndarray, np.ndarray]:
    first, second = map(_floats, pc.extract_regex(dates, _YEAR_LAST).flatten())
    undecided = (abs(first - second) > 0) & (len(orders) != 1)
    filler = r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(\d)(st|nd|rd|th)\b|[^a-z\d]+"
    words = pc.replace_substring_regex(dates, filler, r"\2 ")
    words = pc.utf8_trim_whitespace(pc.replace_substring_regex(words, " +", " "))
    order = "%d %m" if "day first" in orders else "%m %d"
    numeric = _parsed(words, [f"{order} %y", f"{order} %Y"])
    days = np.where(np.isnan(first), _parsed(words, _DATES), numeric)
    is_whole = mask(pc.match_substring_regex(words, r"\d{4}|\b\d\d$"))
    return np.where(undecided | ~is_whole, np.nan, days), undecided


def _parsed(cells: pa.Array, formats: list[str]) -> np.ndarray:
    sql = f"SELECT epoch(try_strptime(cell::VARCHAR, {formats})) FROM rows"
    return np.array(np.ma.filled(query(sql, pa.table({"cell": cells})), np.nan), np.float64)


def _floats(column: pa.ChunkedArray) -> np.ndarray:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _sample_of(values: np.ndarray) -> np.ndarray:
    """Leave out nulls, and the 0 of a time that was never set."""
    sample = values[:: len(values) // _SAMPLE + 1]
    return sample[(sample > 0) & (sample < np.inf)]


def _digits_spelt(sample: np.ndarray) -> int:
    """Return the length of numbers that nearly all spell a time as 20260304093000 does, or 0.

    As counts from 1970, those would lie in the 1970s or after 2032.
    """
    digits = len(f"{np.median(sample):.0f}") if len(sample) else 0
    fitting = sample[sample // 10.0 ** (digits - 2) == 20]
    if digits not in (8, 10, 12, 14, 17, 20) or 2 * len(fitting) <= len(sample):
        return 0
    return digits if np.isfinite(_from_digits(fitting, digits)).mean() >= 0.9 else 0


def _from_digits(values: np.ndarray, digits: int) -> np.ndarray:
    padded = values * 10.0 ** (14 - digits) if digits <= 14 else values / 10.0 ** (digits - 14)
    fits = (padded >= 1e13) & (padded < 1e14) & ((values % 1 == 0) | (digits >= 14))
    whole = pa.array(np.where(fits, padded, 0).astype(np.int64), mask=~fits).dictionary_encode()
    seconds = np.append(_parsed(whole.dictionary, ["%Y%m%d%H%M%S"]), np.nan)
    return seconds[whole.indices.fill_null(-1).to_numpy()] + np.where(fits, padded, 0) % 1


def _from_numbers(values: np.ndarray) -> np.ndarray:
    """Read digits such as 20260304093000; or else seconds, or their thousandths, or less."""
    if digits := _digits_spelt(sample := _sample_of(values)):
        return np.where(values == 0, 0, _from_digits(values, digits))
    if len(sample) and _DOT_NET[0] < np.median(sample) < _DOT_NET[1]:
        return values / 1e7 + _EARLIEST
    for _ in range(3):
        if (is_finer := np.abs(values) >= _MOST_SECONDS).any():
            values = np.where(is_finer, values / 1000, values)
    return values


def _doubtful_form(column: pa.ChunkedArray) -> str | None:
    """Name what numbers may be besides a count since 1970."""
    cells = column.take(np.arange(0, len(column), len(column) // _SAMPLE + 1))
    sample = _sample_of(_floats(cells.filter(is_number(cells)) if is_text(cells.type) else cells))
    if not len(sample) or _digits_spelt(sample):
        return None
    # Whole numbers in a typed column are seconds, as nothing has turned a date into them.
    is_serial = _SERIAL_DAYS[0] < sample.min() <= sample.max() < _SERIAL_DAYS[1]
    if is_serial and (is_text(cells.type) or (sample % 1).any()):
        return "a spreadsheet's count of days"
    digits = len(middle := f"{np.median(sample):.0f}")
    if "2" <= middle < "5" and digits <= 12 and _digits_spelt(sample + 20 * 10.0**digits):
        return f"{'YYMMDDhhmmss'[:digits]}, with a two-digit year, and may also count seconds,"
    return None
