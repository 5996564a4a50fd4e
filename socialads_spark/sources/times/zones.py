"""Zones: those that times name in words, as `Europe/Berlin` or `CEST`, and the clocks of any.

A wall time is the seconds since 1970 on a zone's own clock.
"""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

# In hours. Left out are those that stand for several zones in wide use, such as CST and IST.
_OFFSETS = {
    **{"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3},
    **{"MSK": 3, "SAST": 2, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11},
    **{"NZST": 12, "NZDT": 13, "BRT": -3, "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7},
    **{"PDT": -7, "PST": -8},
}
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


def zone_in(text: str) -> tzinfo | None:
    """Read a zone's name or offset. Of a time that gives both, the offset comes first and wins."""
    if offset := re.match(r"(?i)(?:Z\b|(?:UTC|GMT)? ?([+-])(1[0-4]|0?\d):?([0-5]\d)?\b)", text):
        shift = timedelta(hours=int(offset[2] or 0), minutes=int(offset[3] or 0))
        return timezone(-shift if offset[1] == "-" else shift)
    if text.upper() in _OFFSETS:
        return timezone(timedelta(hours=_OFFSETS[text.upper()]))
    named = re.fullmatch(r"(?:\(.*\) ?|\[)?([A-Za-z]+/[\w/+-]+)\]?", text)  # (GMT+09:00) Asia/Tokyo
    return zone_named(named[1]) if named else None
