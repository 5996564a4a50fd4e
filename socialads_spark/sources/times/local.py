"""Which cells are dates, or times with no zone, and what moments those are in a market's zone."""

from datetime import tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.checks import as_text, mask
from socialads_spark.sources.times.zones import moments_of

# A count since 1970, which is the same in every zone; or, after the clock, Z, an offset or a name.
_ABSOLUTE = r"(?i)^\s*[+-]?\d*\.?\d*(e\+?\d+)?\s*$|(:\d\d|[T ]\d{6}).*([+-]\d|Z|[A-Z]{3})"
# Digits that spell a date, and perhaps a clock.
_DIGITS = r"^\s*20\d{6}(\d\d|\d{4}|\d{6}|\d{9}|\d{12})?\s*$"


def are_dates(column: pa.ChunkedArray) -> np.ndarray:
    """Say which cells name a whole day."""
    has_clock = mask(pc.match_substring_regex(as_text(column), r":|\dT\d|\d{9}| \d{6}"))
    return have_no_zone(column) & ~has_clock


def have_no_zone(column: pa.ChunkedArray) -> np.ndarray:
    if pa.types.is_temporal(column.type):
        return np.full(len(column), getattr(column.type, "tz", None) is None)
    is_absolute = mask(pc.match_substring_regex(text := as_text(column), _ABSOLUTE))
    return ~is_absolute | mask(pc.match_substring_regex(text, _DIGITS))


def in_zone(column: pa.ChunkedArray, seconds: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Move the dates, and the times that name no zone, from UTC to a zone."""
    if (offset := zone.utcoffset(None)) is not None and not offset:
        return seconds
    is_wall = have_no_zone(column)
    return np.where(is_wall, moments_of(seconds, zone), seconds) if is_wall.any() else seconds
