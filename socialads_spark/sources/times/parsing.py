"""Times as people have them, as seconds since the epoch. A time with no zone is taken as UTC."""

from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import Checked, decoded, is_text, mask
from socialads_spark.sources.times.zones import in_utc, without_zones

DateOrder = Literal["day first", "month first"]

DAY = 86_400
_TICKS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
# As seconds this is the year 5138, and as milliseconds 1973: so the size tells the unit.
_MOST_SECONDS = 1e11
_EARLIEST, _LATEST = -62_135_596_800, 253_402_300_799  # the years 1 to 9999
# .NET counts tenths of a microsecond from the year 1. As nanoseconds, these would lie in 1990.
_DOT_NET = (6.3e17, 6.5e17)
_SERIAL_DAYS = (36_526, 55_153)  # the years 2000 to 2050, as a spreadsheet counts them
_MONTHS = pa.array("jan feb mar apr may jun jul aug sep oct nov dec".split())  # noqa: SIM905

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" *(?P<half>[AP]M)?)?"
)
_ZONE = r" *(?:Z|UTC|GMT)? *(?:(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?"
_WEEKDAY = r"(?:[A-Z]{3,9},? +)?"
_YEAR_LAST = rf"(?i)^(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<year>\d{{4}}|\d\d){_CLOCK}{_ZONE}$"
_PLAIN_FORMS = (
    rf"(?i)^(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_CLOCK}{_ZONE}$",
    r"(?i)^(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
    rf"T(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d(?:[.,]\d+)?)?{_ZONE}$",
    rf"(?i)^{_WEEKDAY}(?P<day>\d\d?)[- ](?P<name>[A-Z]{{3}})[A-Z]*[- ](?P<year>\d{{4}})"
    rf"{_CLOCK}{_ZONE}$",
    rf"(?i)^{_WEEKDAY}(?P<name>[A-Z]{{3}})[A-Z]* +(?P<day>\d\d?),? (?P<year>\d{{4}})"
    rf"{_CLOCK}{_ZONE}$",
    # Twitter's `created_at`, which ends in the year.
    rf"(?i)^{_WEEKDAY}(?P<name>[A-Z]{{3}}) +(?P<day>\d\d?){_CLOCK}{_ZONE} (?P<year>\d{{4}})$",
)
# Other spellings, which are rewritten into those forms only where a cell has none of them.
_REWRITES = (
    (r"[\s\pZ]+(at\s)?", " "),  # Java and browsers put a narrow space before AM
    (r"(?i)([ap])\.m\.", r"\1M"),
    (r"^\[?(\d\d?)/(\w{3})/(\d{4}):(.*?)\]?$", r"\1-\2-\3 \4"),  # web servers' logs
    (r"^(\d\d?-\pL{3}-)(\d\d)( |$)", r"\120\2\3"),  # spreadsheets and Oracle: 1-Apr-26
    (r"^(\d{4})[- ](\pL{3})[- ](\d\d?)", r"\3-\2-\1"),
    (r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일] ?(\d)?", r"\1-\2-\3 \4"),
    (r"^(\d{4})(\d\d)(\d\d)[ _-]?(\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"(\d)(st|nd|rd|th)\b", r"\1"),
    (r"(\d)[ -](\d\d?)\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),  # Oracle's and Db2's clocks
    (r"(:\d\d:\d\d):(\d{3})", r"\1.\2"),  # SQL Server's milliseconds
    (r"([^/](?:GMT|UTC))([+-])(\d)\b", r"\1\20\3"),  # but Etc/GMT+5 is a zone's name
    # Go, Java and JavaScript go on to name the zone, which the offset has settled.
    (r"(:\d\d([.,]\d+)? ?(GMT|UTC)?([+-]\d\d:?\d\d|Z))(\[.*| [^\d].*)$", r"\1"),
)
# A number of these many digits, and in these years, may spell a date and a clock. As a count
# from 1970, each would lie in the 1970s or after 2032.
_SPELLED = ((8, 1900, 2100), *((digits, 2000, 2100) for digits in (10, 12, 14, 17, 20)))
_SHORT_YEARS = {"YYMMDD": 20, "YYMMDDhh": 10, "YYMMDDhhmm": 20, "YYMMDDhhmmss": 10}  # from these
_LAST_SHORT_YEAR = 49
_NEARLY_ALL = 0.9  # of numbers that count seconds, one in twenty spells a date by chance
_SAMPLE = 1000  # numbers, by which their spelling is judged
_WRITE_ISO = "Write the year first, as in 2026-03-04 or 2026-03-04T09:30:00Z."


def read_times(
    rows: Checked, name: str, optional: bool = False, orders: set[DateOrder] | None = None
) -> np.ndarray:
    """float64 seconds; NaN for a null or a fault.

    A table that is read in batches gives the `date_orders` of all of them as `orders`.
    """
    column = rows.single(name)
    kind = column.type
    undecided = np.zeros(len(column), np.bool_)
    if form := _short_year_form(column):
        problem = f"looks like {form}, with a two-digit year, and may also count seconds,"
        rows.flag(mask(column.is_valid()), name, problem, _WRITE_ISO)
    if is_text(kind):
        column = _trimmed(column)
        orders = date_orders(column) if orders is None else orders
        seconds, undecided = times_in_text(column, orders)
        if len(orders) > 1:
            cause = "has the day first in some rows and the month first in others,"
        else:
            cause = "may have the day or the month first, as no row has a day over 12,"
        rows.flag(undecided, name, cause, _WRITE_ISO)
    elif pa.types.is_timestamp(kind):
        seconds = _floats(column.cast(pa.int64())) / _TICKS[kind.unit]
    elif pa.types.is_date(kind):
        seconds = _floats(column.cast(pa.date32(), safe=False).cast(pa.int32())) * DAY
    elif pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        seconds = _from_numbers(_floats(column))
    elif pa.types.is_null(kind):
        seconds = np.full(len(column), np.nan)
    else:
        raise InputError(
            f"{rows.name}: `{name}` is of type {kind}. Give timestamps, dates, ISO text, or "
            "seconds since 1970."
        )
    if not pa.types.is_temporal(kind) and _SERIAL_DAYS[0] < np.fmin.reduce(seconds, initial=np.inf):
        is_serial = seconds < _SERIAL_DAYS[1]
        # Whole numbers in a typed column are seconds, as nothing has turned a date into them.
        if (is_serial | np.isnan(seconds)).all() and (is_text(kind) or (seconds % 1 > 0).any()):
            rows.flag(is_serial, name, "looks like a spreadsheet's count of days", _WRITE_ISO)
    if len(seconds) and _EARLIEST <= seconds.min() <= seconds.max() <= _LATEST:
        return np.require(seconds, requirements="W")
    missing = mask(column.is_null(nan_is_null=True))
    if not optional:
        rows.flag(missing, name, "is null", "Fill it in, or drop the row.")
    is_time = (seconds >= _EARLIEST) & (seconds <= _LATEST)
    remedy = "Write it like 2026-03-04T09:30:00Z, or as seconds since 1970."
    if is_text(kind) and pc.any(without_zones(column.filter(~is_time))[1].is_valid()).as_py():
        remedy += " Give a zone as an offset or as in Asia/Kolkata: CST and IST name several."
    rows.flag(~(is_time | missing | undecided), name, "is not a time", remedy)
    return np.where(is_time, seconds, np.nan)


def date_orders(column: pa.ChunkedArray) -> set[DateOrder]:
    """The orders that dates such as 25/03/2026 prove."""
    if not is_text((column := decoded(column)).type):
        return set()
    fields = _fields(column, r"^\s*(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.]\d\d")[1]
    a, b = fields["a"], fields["b"]
    proofs: dict[DateOrder, np.ndarray] = {
        "day first": (a > 12) & (b <= 12),
        "month first": (b > 12) & (a <= 12),
    }
    return {order for order, proof in proofs.items() if proof.any()}


def _trimmed(text: pa.ChunkedArray) -> pa.ChunkedArray:
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.equal(text, ""), None, text)


def _floats(column: pa.ChunkedArray) -> np.ndarray:
    return column.cast(pa.float64(), safe=False).to_numpy()


def _sample_of(values: np.ndarray) -> np.ndarray:
    """Leave out nulls, and the 0 of a time that was never set."""
    sample = values[:: len(values) // _SAMPLE + 1]
    return sample[(sample > 0) & (sample < np.inf)]


def _spelled(values: np.ndarray, digits: int) -> np.ndarray:
    """Read YYYYMMDDhhmmssSSS, cut off after so many digits. NaN where that is no time."""
    is_whole = (values >= 10.0 ** (digits - 1)) & (values < 10.0**digits)
    scaled = np.where(is_whole, values, 0) * 10.0 ** (14 - digits)
    fields = {"year": scaled // 1e10, "second": scaled % 100}
    for name, unit in (("month", 1e8), ("day", 1e6), ("hour", 1e4), ("minute", 1e2)):
        fields[name] = scaled // unit % 100
    is_whole &= (values % 1 == 0) | (digits >= 14)
    return np.where(is_whole, _from_fields(fields), np.nan)


def _spells_times(sample: np.ndarray, digits: int, first_year: int, last_year: int) -> bool:
    years = sample // 10.0 ** (digits - 4)
    fitting = sample[(years >= first_year) & (years <= last_year)]
    is_most = 2 * len(fitting) > len(sample)  # the others may be stray
    return is_most and np.isfinite(_spelled(fitting, digits)).mean() >= _NEARLY_ALL


def _short_year_form(column: pa.ChunkedArray) -> str | None:
    """Tell whether numbers such as 26040112 spell times in a way that cannot be certain."""
    column = column.take(np.arange(0, len(column), len(column) // _SAMPLE + 1))
    if is_text(column.type):
        column = column.filter(pc.ascii_is_decimal(column))
    elif not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
        return None
    sample = _sample_of(_floats(column))
    if any(_spells_times(sample, *spelling) for spelling in _SPELLED):
        return None
    for form, first in _SHORT_YEARS.items():
        in_full = sample + 20 * 10.0 ** len(form)
        if _spells_times(in_full, len(form) + 2, 2000 + first, 2000 + _LAST_SHORT_YEAR):
            return form
    return None


def _from_numbers(values: np.ndarray) -> np.ndarray:
    """Read digits such as 20260304093000; or else seconds, or their thousandths, or less."""
    sample = _sample_of(values)
    for digits, *years in _SPELLED:
        if _spells_times(sample, digits, *years):
            return np.where(values == 0, 0, _spelled(values, digits))
    if len(sample) and _DOT_NET[0] < np.median(sample) < _DOT_NET[1]:
        return values / 1e7 + _EARLIEST
    if not (np.abs(values) >= _MOST_SECONDS).any():
        return values
    ticks = np.ones(len(values))
    for _ in range(3):
        ticks[np.abs(values) >= _MOST_SECONDS * ticks] *= 1000
    return values / ticks


def times_in_text(text: pa.ChunkedArray, orders: set[DateOrder]) -> tuple[np.ndarray, np.ndarray]:
    """The seconds, and which dates cannot be read for want of their order."""
    seconds, undecided = np.full(len(text), np.nan), np.zeros(len(text), np.bool_)
    for zone in ("UTC", None):  # Arrow reads strict ISO many times faster than the patterns do
        try:
            return _floats(text.cast(pa.timestamp("us", zone)).cast(pa.int64())) / 1e6, undecided
        except pa.ArrowInvalid:
            pass
    is_number = mask(pc.match_substring_regex(text, _NUMBER))
    seconds[is_number] = _from_numbers(_floats(text.filter(is_number)))
    unread = np.flatnonzero(~is_number)
    seconds[unread], undecided[unread] = _from_forms(text.take(unread), orders)
    if len(unread := np.flatnonzero(np.isnan(seconds) & ~undecided & mask(text.is_valid()))):
        text = text.take(unread)
        for pattern, replacement in _REWRITES:
            text = pc.replace_substring_regex(text, pattern, replacement)
        text, zones = without_zones(text)
        local, undecided[unread] = _from_forms(text, orders)
        seconds[unread] = in_utc(local, zones)
    return seconds, undecided


def _from_forms(text: pa.ChunkedArray, orders: set[DateOrder]) -> tuple[np.ndarray, np.ndarray]:
    seconds, undecided = np.full(len(text), np.nan), np.zeros(len(text), np.bool_)
    unread = np.arange(len(text))
    for form in (*_PLAIN_FORMS, _YEAR_LAST):
        matched, fields = _fields(text.take(unread), form)
        places, unread = unread[matched], unread[~matched]
        if form == _YEAR_LAST:
            a, b, year = fields["a"], fields["b"], fields["year"]
            fields["day"], fields["month"] = (a, b) if "day first" in orders else (b, a)
            fields["year"] = np.where(year < 100, 1969 + (year - 69) % 100, year)  # as POSIX does
            undecided[places] = (len(orders) != 1) & (a != b)
        seconds[places] = _from_fields(fields)
    seconds[undecided] = np.nan
    return seconds, undecided


def _fields(text: pa.ChunkedArray, form: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Which cells have the form, and their fields as numbers. A field left out is 0."""
    found = pc.extract_regex(text, form)
    matched = mask(found.is_valid())
    found, fields = found.filter(matched), {}
    for field in found.type:
        cells = pc.utf8_lower(pc.struct_field(found, field.name))
        if field.name == "name":
            fields["month"] = _floats(pc.index_in(cells, _MONTHS.cast(cells.type))) + 1
        elif field.name in ("half", "sign"):
            is_up = mask(pc.match_substring_regex(cells, r"pm|\+"))
            fields[field.name] = np.where(is_up, 1.0, -1.0 * mask(pc.not_equal(cells, "")))
        else:
            fields[field.name] = _floats(
                pc.utf8_lpad(pc.replace_substring(cells, ",", "."), 1, "0")
            )
    return matched, fields


def _from_fields(fields: dict[str, np.ndarray]) -> np.ndarray:
    """NaN where the calendar or the clock has no such time."""
    year, month, day = (np.nan_to_num(fields[name]) for name in ("year", "month", "day"))
    hour, minute, second, half, sign, zone_hour, zone_minute = (
        fields.get(name, np.zeros(len(year)))
        for name in ("hour", "minute", "second", "half", "sign", "zone_hour", "zone_minute")
    )
    months = (12 * (year - 1970) + month - 1).astype(np.int64).astype("datetime64[M]")
    first, next_first = ((months + k).astype("datetime64[D]").astype(np.int64) for k in (0, 1))
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= next_first - first)
    exists &= (day % 1 == 0) & (hour <= np.where(half, 12, 24)) & (minute < 60) & (second < 61)
    hour = np.where(half, hour % 12 + 12 * (half > 0), hour)
    clock = 3600 * hour + 60 * minute + second - sign * (3600 * zone_hour + 60 * zone_minute)
    return np.where(exists, (first + day - 1) * DAY + clock, np.nan)
