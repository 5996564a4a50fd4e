"""Which cells are dates, or times with no zone, and what moments those are in a market's zone."""

from datetime import tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.checks import as_text, mask
from socialads_spark.sources.times.parsing import DAY
from socialads_spark.sources.times.zones import moments_of

_HAS_A_CLOCK = r":|\dT\d|\d{9}| 0{6}"  # of a midnight, in any spelling
# After the clock: Z, an offset, or a name. AM and PM are none.
_HAS_A_ZONE = r"(?i)(:\d\d|[T ]\d{6}).*([+-]\d|Z|[A-Z]{3})"


def are_dates(column: pa.ChunkedArray, seconds: np.ndarray) -> np.ndarray:
    """Say which cells name a whole day. `seconds` are the cells as `read_times` has them."""
    is_date = (seconds % DAY == 0) & (seconds != 0) & (not pa.types.is_timestamp(column.type))
    if is_date.any() and not pa.types.is_date(column.type):
        is_date[is_date] = ~mask(
            pc.match_substring_regex(as_text(column.filter(is_date)), _HAS_A_CLOCK)
        )
    return is_date


def have_no_zone(column: pa.ChunkedArray, seconds: np.ndarray) -> np.ndarray:
    """Say which cells are read off a clock. A count since 1970 is the same in every zone."""
    if pa.types.is_temporal(column.type):
        return np.full(len(column), getattr(column.type, "tz", None) is None)
    text = pc.utf8_trim_whitespace(as_text(column))
    is_number = mask(pc.match_substring_regex(text, r"^[+-]?[\d.]+([eE]\+?\d+)?$")) & ~mask(
        pc.match_substring_regex(text, r"\..*\.")
    )
    is_bare = ~mask(pc.match_substring_regex(text, _HAS_A_ZONE))
    if is_number.any():  # digits that spell a time begin with its year
        years = np.nan_to_num(seconds[is_number]).astype("datetime64[s]").astype("datetime64[Y]")
        firsts = pc.utf8_slice_codeunits(text.filter(is_number), 0, 4).to_numpy()
        is_bare[is_number] = firsts == years.astype(str)
    return is_bare


def in_zone(
    column: pa.ChunkedArray, seconds: np.ndarray, zone: tzinfo, _: object = None
) -> np.ndarray:
    """Move the dates, and the times that name no zone, from UTC to a zone."""
    if (offset := zone.utcoffset(None)) is not None and not offset:
        return seconds
    is_wall = have_no_zone(column, seconds)
    return np.where(is_wall, moments_of(seconds, zone), seconds) if is_wall.any() else seconds
