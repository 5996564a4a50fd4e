"""Stray times: those that lie far from a log's others, as from a wrong clock or an unset field."""

import numpy as np

from socialads_spark.progress import counted, private
from socialads_spark.sources.times.parsing import DAY

# A few rows are stray if a month, and a good part of the log's length, parts them from the rest:
# late responses come sooner than that. In a tiny log, few is at most a fifth.
_FEW_ROWS, _FEW_SHARE, _FIFTH, _MONTH, _GOOD_PART = 5, 0.01, 0.2, 30, 0.25
# A field that is often left unset strays in many rows, but then by years.
_MANY_SHARE, _YEARS = 0.4, 5 * 365
_BLOCK = 1 << 14  # times that are counted at once, within the processor's cache

Days = tuple[np.ndarray, np.ndarray]  # days since 1970, and the number of rows on each


def count_days(seconds: np.ndarray) -> Days:
    first, last = (pick.reduce(seconds, initial=np.nan) // DAY for pick in (np.fmin, np.fmax))
    first, length = (0, 0) if np.isnan(first) else (int(first), int(last - first) + 1)
    counts = np.zeros(length, np.int64)
    for start in range(0, len(seconds), _BLOCK):
        block = seconds[start : start + _BLOCK]
        np.add.at(counts, np.floor(block[~np.isnan(block)] / DAY).astype(np.intp) - first, 1)
    return np.flatnonzero(counts) + first, counts[counts > 0]


def usual_span(counted_days: list[Days]) -> tuple[float, float]:
    """Return the seconds from which, and before which, times are not stray.

    The span grows from the bulk of the rows until it meets a long gap.
    """
    days, places = np.unique(np.concatenate([d for d, _ in counted_days]), return_inverse=True)
    passed = np.bincount(places, np.concatenate([c for _, c in counted_days])).cumsum()
    rows = int(passed[-1]) if len(days) else 0
    few = min(max(_FEW_ROWS, int(_FEW_SHARE * rows)), int(_FIFTH * rows))
    start, stop = -np.inf, np.inf
    rules = ((few, _MONTH, _GOOD_PART), (int(_MANY_SHARE * rows), _YEARS, 1))
    for outer, least_gap, share in rules if rows else ():
        first, last = np.searchsorted(passed, [outer + 1, rows - outer])
        gaps = np.flatnonzero(np.diff(days) > max(least_gap, share * (days[last] - days[first])))
        start = max([start, *days[gaps[gaps < first] + 1]])
        stop = min([stop, *days[gaps[gaps >= last]] + 1])
    return float(start * DAY), float(stop * DAY)


def stray_warning(table: str, count: int, examples: list[tuple[float, str]], effect: str) -> str:
    """Each example is a time, and the row that has it."""
    dates = (np.datetime64(int(time // DAY), "D") for time, _ in examples)
    rows = "; ".join(
        f"{on}{private(f' in ({row})')}" for on, (_, row) in zip(dates, examples, strict=True)
    )
    return f"{table}: `time` is far from all others in {counted(count, 'row')}: {rows}. {effect}"
