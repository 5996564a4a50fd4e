"""Billing the staged rows of both logs on the workers, and summing them by day."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.billing.account import GIVEN_AWAY, POSTING, STATE, Account
from socialads_spark.campaign.billing.budgets import pools_of, settle
from socialads_spark.campaign.billing.charges import Charges, Open, numbered, open_rows
from socialads_spark.campaign.billing.rows import NO_ROWS, StagedRows, is_within_dates
from socialads_spark.campaign.clock import Clock
from socialads_spark.engines.base import Engine
from socialads_spark.storage.staging import StagedTable

TASK_ROWS = 1 << 22


class Billable(NamedTuple):
    """The rows of both logs that bear on the bills."""

    shown: Sequence[StagedTable]
    engaged: Sequence[StagedTable]
    sizes: np.ndarray  # [ads]; their number
    is_unserved: np.ndarray  # [ads]; whether a log of other ads' impressions never names it


def bill(
    engine: Engine,
    rows: Billable,
    ads: Sequence[Ad],
    accounts: Sequence[Account],
    clock: Clock | None,
    since: float | None = None,
    left_out: Collection[int] = (),
) -> list[Account]:
    """Return what the rows add to each ad's account.

    `since` is the start of a period that is to be closed. Without it, there are only postings.
    """
    is_open = rows.sizes > 0
    is_open[list(left_out)] = False
    members = [_Member(n, ad, accounts[n], is_open[n]) for n, ad in enumerate(ads)]
    pools = [pool for pool in pools_of(ads) if is_open[pool].any()]
    sizes = np.array([rows.sizes[pool].sum() for pool in pools])
    tasks = [
        _Bill(rows, [[members[n] for n in pool] for pool in pools[run]], clock, since)
        for run in runs_of(sizes, min(TASK_ROWS, sizes.sum() / engine.cores + 1))
    ]
    added = {number: account for outcome in engine.run(tasks) for number, account in outcome}
    closed_at = clock.now if clock else -math.inf
    return [added.get(n, Account())._replace(closed_at=closed_at) for n in range(len(ads))]


def runs_of(sizes: np.ndarray, size: float) -> list[slice]:
    """Cut a list into runs whose sizes add up to about this."""
    firsts = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // size, prepend=-1)).tolist()
    return list(map(slice, firsts, [*firsts[1:], len(sizes)]))


def billed_at(
    pool: Sequence[Ad], postings: Sequence[np.ndarray], times: Sequence[np.ndarray], clock: Clock
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Bill further engagements (impressions, under `cpm`) of ads that are settled together.

    Returns for each ad what its events at these `times` are worth, and what they are billed.
    """
    charges = []
    for ad, moments in zip(pool, times, strict=True):
        is_within = is_within_dates(ad, "shown" if ad.by_impression else "engaged", moments, clock)
        charges.append(Charges(moments, ad.cpe * is_within, np.zeros(len(moments), np.int64)))
    billed, _ = settle(pool, list(map(Account, postings)), charges, clock)
    return [(part.values, money) for part, money in zip(charges, billed, strict=True)]


class _Member(NamedTuple):
    number: int
    ad: Ad
    account: Account
    is_open: bool  # whether its rows are to be billed; its account counts in its group all the same


@dataclass(frozen=True)
class _Bill:
    rows: Billable
    pools: Sequence[Sequence[_Member]]
    clock: Clock | None
    since: float | None

    @property
    def result_bytes(self) -> int:
        sizes = self.rows.sizes[[member.number for pool in self.pools for member in pool]]
        return int(np.minimum(POSTING.itemsize * sizes, 4096 + sizes).sum())

    def __call__(self) -> list[tuple[int, Account]]:
        logs = StagedRows(self.rows.shown), StagedRows(self.rows.engaged)
        added: list[tuple[int, Account]] = []
        for pool in self.pools:
            numbers, ads, accounts, _ = zip(*pool, strict=True)
            found = [self._open(member, *logs) for member in pool]
            settled = settle(ads, accounts, [rows.charges for rows in found], self.clock)
            added += zip(numbers, map(self._entered, accounts, found, *settled), strict=True)
        return added

    def _open(self, member: _Member, shown: StagedRows, engaged: StagedRows) -> Open:
        number, ad, account, is_open = member
        if self.rows.is_unserved[number] and not len(account.postings):
            is_open = False
        rows = (shown.of(number), engaged.of(number)) if is_open else (NO_ROWS, NO_ROWS)
        return open_rows(ad, account, *rows, self.clock)

    def _entered(
        self, account: Account, rows: Open, billed: np.ndarray, given: np.ndarray
    ) -> Account:
        times, values, keys = rows.charges
        is_credit, is_late = values < 0, ~(times >= account.closed_at)
        if is_credit.any():  # one is an adjustment, unless it refunds a charge of this period
            is_late |= is_credit & ~np.isin(keys, keys[~is_credit & ~is_late & (keys != 0)])
        money = {
            "billed": billed,
            "given_away": np.where(is_credit, 0, values - billed),
            "credits": -billed * is_credit,
            "adjustment": billed * (is_late & (account.closed_at > -math.inf)),
        }
        views = self._by_day(account, rows.impressions, {"impressions": None})
        engagements = self._by_day(account, rows.engagements, {"engagements": None})
        charges = self._by_day(account, times, money)
        postings = np.concatenate([views, engagements, charges], dtype=POSTING)
        if self.since is None:
            return Account(postings)
        marks = rows.marks.copy()
        is_given = np.isin(marks | STATE, given | STATE)
        marks[is_given] = marks[is_given] & ~STATE | GIVEN_AWAY
        return Account(postings, marks, rows.tallies)

    def _by_day(
        self, account: Account, times: np.ndarray, figures: Mapping[str, Any]
    ) -> np.ndarray:
        if not len(times):
            return np.empty(0, POSTING)
        since = -math.inf if self.since is None else self.since
        days = self.clock.days_of(times) if self.clock else np.full(len(times), np.nan)
        is_late = ~(times >= account.closed_at)
        entered = np.where(is_late, max(account.closed_at, since), times)
        # One posting for each day, parted into the rows that are late, and those of the period.
        kinds = 4 * np.fmax(days, 0) + 2 * is_late + (entered >= since)
        distinct, slots = numbered(kinds)
        postings = np.zeros(len(distinct), POSTING)
        postings["day"][slots] = days
        for name, pick, unset in (("first", np.minimum, np.inf), ("last", np.maximum, -np.inf)):
            pick.at(moments := np.full(len(distinct), unset), slots, entered)
            postings[name] = moments
        for name, figure in figures.items():
            postings[name] = np.bincount(slots, figure)
        return postings
