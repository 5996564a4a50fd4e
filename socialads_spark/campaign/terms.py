"""An ad's terms in a market: its dates, daily budget, pacing and priority."""

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.campaign.clock import Clock
from socialads_spark.progress import counted
from socialads_spark.sources.columns.checks import Checked, as_text, is_text, mask
from socialads_spark.sources.columns.nulls import ALWAYS, AMONG_NUMBERS, nulled
from socialads_spark.sources.times.parsing import DAY, date_orders, read_times

OPEN_DAYS = 30  # for which an ad with neither an end nor a budget is forecast
NEVER = 100 * 365 * DAY  # an end so far off, such as 9999-12-31, stands for none
_HAS_A_CLOCK = r":|\dT\d|\d{9}|[ _-]0{4}|[ -]\d\d?\.00"  # of a midnight, in any spelling


@dataclass(frozen=True)
class Terms:
    start: float = -math.inf  # seconds since 1970
    end: float = math.inf  # the moment at which it stops
    daily_budget: float = math.inf
    is_asap: bool = False
    priority: float = 1.0

    def has_ended(self, clock: Clock | None) -> bool:
        return clock is not None and self.end <= clock.now

    def allowances(
        self, clock: Clock, waves: range, bounds: np.ndarray, spent_today: float | None
    ) -> np.ndarray:
        """Return the money that the daily budget allows between `bounds`, which count waves.

        Each day's budget comes free evenly over the day, and a wave may use what earlier ones of
        that day have left. Without `spent_today`, those are taken to have left nothing.
        """
        bounds = bounds.clip(waves.start, max(waves.stop, waves.start))
        if self.daily_budget in (0, math.inf) or not waves:
            return np.where(np.diff(bounds) > 0, self.daily_budget, 0.0)
        times = clock.now + clock.wave * np.append(bounds, (waves.start, waves.start + 1))
        *_, begins, ends = days = (times - clock.midnight) / DAY
        # A wave that runs on into tomorrow is served evenly, so it cannot catch up on today alone.
        may_catch_up = spent_today is not None and ends <= math.floor(begins) + 1
        used = math.floor(begins) if may_catch_up else begins
        used = max(used, min((spent_today or 0) / self.daily_budget, 1))
        days = np.where(times < self.end, days, np.ceil((self.end - clock.midnight) / DAY))[:-2]
        return self.daily_budget * np.diff((days - used).clip(0) * (bounds > waves.start))

    def waves(self, clock: Clock, left: float) -> range:
        """Return the waves that begin within its dates, where this one is 0.

        With no end, they last until the daily budget has used up the money that is `left`.
        """
        first, each = clock.waves_before(self.start), self.daily_budget * clock.wave / DAY
        if self.end < math.inf:
            return range(first, clock.waves_before(self.end))
        span = left / each * clock.wave if each and left < math.inf else OPEN_DAYS * DAY
        return range(first, first + max(math.ceil(min(span, NEVER) / clock.wave - 1e-9), 1))


def read_terms(rows: Checked, budget: np.ndarray, clock: Clock) -> list[Terms]:
    """Check the terms of each row. A `budget` that is not given is infinite."""
    absent = [n for n in ("start", "end", "pacing") if n not in rows.rows.column_names]
    columns = {name: rows.single(name) for name in {"start", "end", "pacing"} - {*absent}}
    columns |= {name: pa.chunked_array([pa.nulls(len(budget))]) for name in absent}
    start, end = _read_dates(rows, columns["start"], columns["end"], clock)
    daily, priority = rows.numbers_or("daily_budget", np.inf), rows.numbers_or("priority", 1.0)
    is_open = np.isinf(daily)
    rows.flag(is_open & np.isinf(budget), "budget", "is null", "Give it, or a `daily_budget`.")
    rows.flag(is_open & (end == np.inf), "end", "is not given", "Give it, or a `daily_budget`.")
    rows.flag(priority == 0, "priority", "is zero", "Give a weight over 0, or a budget of 0.")
    pacing = pc.utf8_lower(pc.utf8_trim_whitespace(as_text(columns["pacing"])))
    is_asap = mask(pc.equal(pacing := nulled(pacing, ("", *ALWAYS)), "asap"))
    is_other = mask(pc.not_equal(pacing, "even")) & ~is_asap
    rows.flag(is_other, "pacing", "is neither even nor asap", "Write one of those, or nothing.")
    is_asap |= np.isinf(budget) | np.isinf(end)  # the daily budget sets their pace
    terms = (start, end, daily, is_asap, priority)
    return [Terms(*row) for row in zip(*(column.tolist() for column in terms), strict=True)]


def _read_dates(
    rows: Checked, starts: pa.ChunkedArray, ends: pa.ChunkedArray, clock: Clock
) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments at which the ads start and stop, and NaN for one that is at fault."""
    orders, moments = date_orders(starts) | date_orders(ends), []
    for name, column, unset in (("start", starts, -np.inf), ("end", ends, np.inf)):
        if is_text(column.type):
            column = nulled(pc.utf8_trim_whitespace(column), ("", *ALWAYS, *AMONG_NUMBERS, "NaT"))
        cells = Checked(
            rows.name, pa.table({"ad_id": rows.rows["ad_id"], name: column}), rows.faults
        )
        seconds = read_times(cells, name, optional=True, orders=orders)
        is_midnight = seconds % DAY == 0
        is_date = is_midnight & ~mask(pc.match_substring_regex(as_text(column), _HAS_A_CLOCK))
        if name == "end" and (count := int(np.sum(is_midnight & ~is_date))):
            rows.warnings.append(
                f"ads: `end` is a time at midnight in {counted(count, 'row')}, so the ad stops as "
                "that day begins. To run on that day too, give a date with no time."
            )
        seconds = seconds + is_date * (DAY * (name == "end") - clock.zone)
        is_unset = mask(column.is_null(nan_is_null=True))
        is_unset |= name == "end" and seconds > clock.now + NEVER
        moments.append(np.where(is_unset, unset, seconds))
    start, end = moments
    remedy = "Check both: a date in `end` is the last day, and a time is the moment of stopping."
    rows.flag(end <= start, "end", "is not after `start`", remedy)
    return start, end
