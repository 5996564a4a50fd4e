"""Zones: those that times name in words, as `Europe/Berlin` or `CEST`, and the clocks of any.

A wall time is the seconds since 1970 on a zone's own clock.
"""

from datetime import datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# In hours. Left out are those that stand for several zones in wide use, such as CST and IST.
_OFFSETS = {
    **{"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3},
    **{"MSK": 3, "SAST": 2, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11},
    **{"NZST": 12, "NZDT": 13, "BRT": -3, "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7},
    **{"PDT": -7, "PST": -8},
}
_NAMED = (
    r"^(?P<time>.*\d:\d\d(?:[:.,\d]*)(?: ?[AaPp][Mm])?)[ \[]+"
    r"(?P<zone>[A-Za-z]+/[\w/+-]+|[A-Z]{3,4})\]?(?P<year>(?: \d{4})?)$"
)
_RULED = 86_400, 2**37  # seconds within which Python can look up a zone's rules anywhere


def zone_named(name: str) -> tzinfo | None:
    try:
        return ZoneInfo(name)
    except (KeyError, OSError, ValueError):
        return None


def wall_time(moment: float, zone: tzinfo) -> float:
    offset = zone.utcoffset(None)
    if offset is None:
        offset = datetime.fromtimestamp(min(max(moment, _RULED[0]), _RULED[1]), zone).utcoffset()
    return moment + (offset or timedelta()).total_seconds()


def moment_of(wall: float, zone: tzinfo) -> float:
    """Return the moment of a wall time. Of an hour that comes twice, the first is taken."""
    naive = datetime(1970, 1, 1) + timedelta(seconds=min(max(wall, _RULED[0]), _RULED[1]))
    return wall - (zone.utcoffset(naive) or timedelta()).total_seconds()


def moments_of(walls: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Return `moment_of` many wall times. Clocks change only on a quarter of an hour."""
    if (offset := zone.utcoffset(None)) is not None:
        return walls - offset.total_seconds()
    quarters = pa.array(np.nan_to_num(walls) // 900 * 900).dictionary_encode()
    shifts = [moment_of(wall, zone) - wall for wall in quarters.dictionary.to_pylist()]
    return walls + np.array(shifts)[quarters.indices.to_numpy()] if shifts else walls


def without_zones(text: pa.ChunkedArray) -> tuple[pa.ChunkedArray, pa.ChunkedArray]:
    """Return the times without their zones' names, and those names; null where there is none."""
    zones = pc.struct_field(pc.extract_regex(text, _NAMED), "zone")
    return pc.replace_substring_regex(text, _NAMED, r"\1\3"), zones


def in_utc(local: np.ndarray, zones: pa.ChunkedArray) -> np.ndarray:
    """Turn the seconds on each zone's own clock into UTC. An unknown zone gives NaN."""
    seconds = local.copy()
    for zone in pc.unique(zones).drop_null().to_pylist():
        is_here = pc.equal(zones, zone).fill_null(False).to_numpy() & ~np.isnan(local)
        seconds[is_here] -= _offsets(local[is_here], zone)
    return seconds


def _offsets(local: np.ndarray, zone: str) -> np.ndarray | float:
    if "/" not in zone:
        return 3600 * _OFFSETS.get(zone, np.nan)
    whole = local.astype(np.int64)
    try:
        # Of an hour that comes twice when the clocks go back, the first is taken.
        moments = pc.assume_timezone(
            pa.array(whole, pa.timestamp("s")), zone, ambiguous="earliest", nonexistent="latest"
        )
    except pa.ArrowException:
        return np.nan
    return whole - moments.cast(pa.int64()).to_numpy()
