"""The moments at which a sheet's ads start and stop."""

from dataclasses import replace
from datetime import UTC, datetime, tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.sheet.opening import Sheet
from socialads_spark.campaign.terms import LONGEST
from socialads_spark.progress import name_some
from socialads_spark.sources.columns.checks import Checked, is_text, mask
from socialads_spark.sources.columns.nulls import AMONG_NUMBERS, nulled
from socialads_spark.sources.times.local import are_dates, have_no_zone
from socialads_spark.sources.times.parsing import DAY, date_orders, read_times
from socialads_spark.sources.times.zones import moment_of, zone_in

# Beside a daily budget, an end stands for none if it is this far off, or about where a count of
# seconds fills 31 bits. Without one, the end is all that paces the ad.
FAR_OFF, LAST_SECOND = 10 * 365 * DAY, 2**31
_UNSET = r"(?i)^(ongoing|open([ -]?ended)?|never|none|no end( date)?|not set|0000-00-00.*)$"
_ZONE = r"(.* )?(time zone|timezone|tz)( (name|id))?"


def read_dates(sheet: Sheet, clock: Clock, has_daily: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's start and end, infinite where it has none, and NaN where it is at fault."""
    rows, moments = sheet.rows, []
    columns = {name: _cells(rows, name) for name in ("start", "end")}
    orders, zones = date_orders(columns["start"]) | date_orders(columns["end"]), _zones(sheet)
    for (name, column), unset in zip(columns.items(), (-np.inf, np.inf), strict=True):
        cells = replace(rows, rows=pa.table({"ad_id": rows.rows["ad_id"], name: column}))
        seconds, is_bare = read_times(cells, name, True, orders), have_no_zone(column)
        is_unset = mask(column.is_null(nan_is_null=True)) | (seconds <= 0)
        remedy = "Write the date, and not a spreadsheet's count of days."
        cells.flag((seconds > 0) & (seconds < 365 * DAY), name, "is in 1970", remedy)
        if name == "end":
            is_unset |= _stand_for_none(sheet, seconds, clock.now, has_daily)
            is_date = are_dates(column)
            is_midnight = is_bare & ~is_unset & ~is_date & (seconds % DAY == 0)
            if is_midnight.any() and not sheet.hints.midnight:
                remedy = "Give --sheet midnight=date if that is the last day, or midnight=time."
                sheet.refuse("an `end` is at midnight, so it may be a date or a time.", remedy)
            seconds = seconds + DAY * (is_date | (is_midnight & (sheet.hints.midnight == "date")))
        for at in np.flatnonzero(is_bare & ~is_unset & ~np.isnan(seconds)).tolist():
            seconds[at] = moment_of(seconds[at], zones[at] or clock.zone)
        moments.append(np.where(is_unset, unset, seconds))
    start, end = moments
    remedy = "Check both: a date in `end` is the last day, and a time is the moment of stopping."
    rows.flag(end <= start, "end", "is not after `start`", remedy)
    return start, end


def _cells(rows: Checked, name: str) -> pa.ChunkedArray:
    if not rows.has(name):
        return pa.chunked_array([pa.nulls(len(rows.rows))])
    if not is_text((column := rows.single(name)).type):
        return column
    column = pc.replace_substring_regex(pc.utf8_trim_whitespace(column), _UNSET, "")
    return nulled(column, ("", *AMONG_NUMBERS, "NaT"))


def _stand_for_none(
    sheet: Sheet, ends: np.ndarray, now: float, has_daily: np.ndarray
) -> np.ndarray:
    is_never = ends > now + LONGEST  # nobody takes 9999 for a date
    is_far = ((ends > now + FAR_OFF) | (abs(ends - LAST_SECOND) < 32 * DAY)) & ~is_never
    if len(far := ends[is_far & ~has_daily]):
        day = datetime.fromtimestamp(far[0], UTC).date()
        sheet.warn(f"the `end` {day} holds. If it stands for none, give a `daily_budget`.")
    if (ends <= 0).any() and sheet.hints.zero != "unlimited":
        remedy = "Give --sheet zero=unlimited if that stands for no end, or else give the date."
        sheet.refuse("an `end` is zero, which is the start of 1970.", remedy)
    return is_never | (is_far & has_daily)


def _zones(sheet: Sheet) -> list[tzinfo | None]:
    """Return the zone that each row names for its own times."""
    for column in sheet.named(_ZONE):
        cells = sheet.extras.cells(column)
        zones = {cell: zone_in(cell) for cell in dict.fromkeys(cells) if cell}
        unknown = [cell for cell in zones if not zones[cell]]
        if zones and not unknown:
            sheet.use(column)
            return [zones.get(cell or "") for cell in cells]
        if unknown and "zone" not in sheet.settled:
            remedy = "Write it as in Asia/Tokyo, or give the zone of all rows with --zone."
            sheet.refuse(f"`{column}` holds {name_some(unknown)}, which is no known zone.", remedy)
    return [None] * len(sheet.rows.rows)
