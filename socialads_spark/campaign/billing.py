"""The one rule by which logs are billed, for a plan, a played market and a statement alike.

An ad is billed once for each user: for the first row within its dates, in `engaged` or, if it is
sold by impressions, in `shown`. Amounts are counted in units of the ad's price, which is exact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.ads import Ad, grouped
from socialads_spark.campaign.clock import Clock
from socialads_spark.sources.columns.checks import Checked


class Tariff(NamedTuple):
    """How the rows of one log count. Each array has a number for each ad."""

    starts: np.ndarray
    first_days: np.ndarray  # the midnight before, at which a log of dates has that day's rows
    stops: np.ndarray
    prices: np.ndarray
    is_billed: np.ndarray  # by this log

    @staticmethod
    def of(log: str, ads: Sequence[Ad], clock: Clock | None) -> "Tariff":
        starts, ends, prices = (
            np.array([(a.terms.start, a.terms.end, a.cpe) for a in ads]).reshape(-1, 3).T
        )
        days = [clock.day_start(own) if clock and np.isfinite(own) else own for own in starts]
        stops = ends + (clock.attribution if clock else 0)
        is_billed = np.array([ad.by_impression == (log == "shown") for ad in ads], np.bool_)
        return Tariff(starts, np.array(days), stops, prices, is_billed)

    def units(self, ads: np.ndarray, times: np.ndarray, amounts: np.ndarray | float) -> np.ndarray:
        """Return what each row is billed, or NaN for one outside its ad's dates.

        A time or an amount that is not given is NaN.
        """
        is_outside = (times < self.starts[ads]) & (times != self.first_days[ads])
        is_outside |= times >= self.stops[ads]
        units = np.where(np.isnan(amounts), 1.0, amounts / self.prices[ads]) * self.is_billed[ads]
        return np.where(is_outside, np.nan, units)


class Charges(NamedTuple):
    """The rows that count, one for each pair, by ad and then by user."""

    ads: np.ndarray
    users: np.ndarray
    times: np.ndarray
    units: np.ndarray

    def totals(self, ads: int) -> np.ndarray:
        """Return each ad's rows and units: [2, ads]."""
        return np.array([np.bincount(self.ads, own, ads) for own in (None, self.units)], np.float64)

    def of(self, ad: int) -> "Charges":
        rows = slice(*self.ads.searchsorted([ad, ad + 1]))
        return Charges(*(column[rows] for column in self))


def amounts_in(rows: Checked) -> np.ndarray | float:
    has_them = "billed_amount" in rows.rows.column_names
    return rows.numbers_or("billed_amount", np.nan) if has_them else np.nan


def charges_of(keys: np.ndarray, times: np.ndarray, units: np.ndarray) -> Charges:
    """`keys` are `ad << 32 | user`, ascending. Of rows of the same moment, the dearest counts."""
    if (is_outside := np.isnan(units)).any():
        keys, times, units = (column[~is_outside] for column in (keys, times, units))
    is_first = np.diff(keys, prepend=-1) > 0
    if not is_first.all():
        firsts, pairs = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        earliest = np.fmin.reduceat(times, firsts)
        is_earliest = (times == earliest[pairs]) | np.isnan(earliest)[pairs]
        keys, times = keys[firsts], earliest
        units = np.maximum.reduceat(units * is_earliest, firsts)
    return Charges(keys >> 32, (keys & 0xFFFFFFFF).astype(np.uint32), times, units)


def budgets_of(ads: Sequence[Ad], values: np.ndarray, wishes: np.ndarray | float = 1) -> np.ndarray:
    """Return each ad's budget, which in a group is its part of the group's.

    That part is the money in `values` that it has been delivered, cut pro rata where the group has
    had too much, and a share of the rest by its `wishes`. An ad is billed up to that.
    """
    budgets = np.array([ad.budget for ad in ads])
    wishes = np.broadcast_to(wishes, len(ads))
    for members in grouped([ad.budget_group for ad in ads]).values():
        total, caps = ads[members[0]].group_budget, budgets[members]
        parts = np.minimum(values[members], caps)
        if parts.sum() > total:
            parts *= total / parts.sum()
        for weights in (wishes[members], np.ones(len(members))):
            while (weights := weights * (parts < caps)).any() and parts.sum() < (1 - 1e-12) * total:
                more = (total - parts.sum()) * weights / weights.sum()
                parts = np.minimum(parts + more, caps)
        budgets[members] = parts
    return budgets
