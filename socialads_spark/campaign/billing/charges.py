"""What an ad's rows are worth, as far as no closed statement has billed them.

An ad is charged once for each user who engages, by the first row that is not free. One that is sold
by `cpm` is charged for every impression. A row's `billed_amount` stands in for the ad's price, and
a negative one is a credit.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.billing.account import CHARGED, SEEN, STATE, TALLY, Account
from socialads_spark.campaign.billing.rows import NOBODY, Rows, is_within_dates, row_keys
from socialads_spark.campaign.clock import Clock

HOUR = 3_600


class Charges(NamedTuple):
    times: np.ndarray
    values: np.ndarray  # below 0 for a credit
    keys: np.ndarray  # of the user whose engagement it charges or refunds; else 0


class Open(NamedTuple):
    """An ad's rows that are not in its account yet."""

    charges: Charges
    impressions: np.ndarray  # their times
    engagements: np.ndarray
    marks: np.ndarray
    tallies: np.ndarray


def open_rows(ad: Ad, account: Account, shown: Rows, engaged: Rows, clock: Clock | None) -> Open:
    views, view_values, tallies = _impressions(ad, account, shown, clock)
    engagements, charged, marks = _engagements(ad, account, engaged, clock)
    parts = [Charges(views, view_values, np.zeros(len(views), np.int64))]
    if not ad.by_impression:
        parts = [Charges(charged.times, _worth(ad, account, charged), charged.keys)]
    for log, rows in (("shown", shown), ("engaged", engaged)):
        if (rows.amounts < 0).any():
            credits = _credits(ad, account, log, rows, clock)
            marks = np.append(marks, row_keys(credits) & ~STATE)
            is_refund = log == "engaged" and not ad.by_impression
            keys = credits.keys if is_refund else np.zeros_like(credits.keys)
            parts.append(Charges(credits.times, credits.amounts, keys))
    charges = Charges(*map(np.concatenate, zip(*parts, strict=True)))
    return Open(charges, views, engagements, marks, tallies)


def numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the few distinct values in order, and each row's place among them."""
    coded = pa.array(values).dictionary_encode()
    distinct, places = np.unique(coded.dictionary.to_numpy(), return_inverse=True)
    return distinct, places[coded.indices.to_numpy()]


def _worth(ad: Ad, account: Account, rows: Rows) -> np.ndarray:
    return np.where(np.isnan(rows.amounts), account.prices_at(rows.times, ad.cpe), rows.amounts)


def _engagements(
    ad: Ad, account: Account, rows: Rows, clock: Clock | None
) -> tuple[np.ndarray, Rows, np.ndarray]:
    """Return the times of the new engagements, the rows to charge, and the marks of both."""
    rows = rows.take(~(rows.amounts < 0) & (rows.users != NOBODY))
    if len(account.marks):  # a row that was outside the dates stays so when they are changed
        rows = rows.take(account.states(row_keys(rows)) < 0)
    is_within = is_within_dates(ad, "engaged", rows.times, clock)
    outside, rows = rows.take(~is_within), rows.take(is_within)
    first, charged = rows.firsts(rows.times), rows.take(rows.amounts != 0)
    charged = charged.firsts(charged.times, -_worth(ad, account, charged))
    first = first.take(account.states(first.keys) < SEEN)
    charged = charged.take(account.states(charged.keys) < CHARGED)
    free = first.keys[~np.isin(first.users, charged.users, assume_unique=True)]
    marks = np.append(np.unique(row_keys(outside)), free) if len(outside.users) else free
    marks = np.append(marks & ~STATE, charged.keys & ~STATE | CHARGED)
    if account.unmarked is not None:  # format 4 has only their number: take the earliest
        earlier = first.take(~(first.times >= account.closed_at))
        had = earlier.users[np.argsort(earlier.times, kind="stable")[: account.unmarked]]
        first, charged = (new.take(~np.isin(new.users, had)) for new in (first, charged))
    return first.times, charged, marks


def _impressions(
    ad: Ad, account: Account, rows: Rows, clock: Clock | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the times and the values of the new impressions, and their tallies."""
    if not len(rows.users):  # as for most ads, whose impressions are not billed
        return rows.times, rows.amounts, np.empty(0, TALLY)
    rows = rows.take(~(rows.amounts < 0)).impressions()
    times, closed = np.fmax(rows.times, 0), account.tallies
    starts = np.floor(times / HOUR) * HOUR
    bounds = np.unique(np.append(closed["start"], account.closed_at))
    for bound in bounds[np.isfinite(bounds) & (np.floor(bounds / HOUR) * HOUR != bounds)]:
        starts[(starts < bound) & (times >= bound)] = bound  # a statement ended within this hour
    starts, slots = numbered(starts)
    closed = closed[np.isin(closed["start"], starts)]
    tallies, places = np.zeros(len(starts), TALLY), starts.searchsorted(closed["start"])
    figures = {"rows": None, "unpriced": np.isnan(rows.amounts), "amount": np.fmax(rows.amounts, 0)}
    for name, figure in figures.items():
        had = np.bincount(places, closed[name], len(starts))
        tallies[name] = (np.bincount(slots, figure, len(starts)) - had).clip(0)
    tallies["start"], is_new = starts, ~np.isin(starts, closed["start"])
    # Which rows of a closed tally came late is not known, but their number and their sum are.
    late = tallies[~is_new & (tallies["rows"] > 0)]
    prices = account.prices_at(late["start"], ad.cpe)
    worth = late["amount"] + prices * np.minimum(late["unpriced"], late["rows"])
    counts, rows = late["rows"].astype(np.int64), rows.take(is_new[slots])
    times = np.append(rows.times, np.where(late["start"], late["start"], np.nan).repeat(counts))
    values = np.append(_worth(ad, account, rows), (worth / counts).repeat(counts))
    is_counted = is_within_dates(ad, "shown", times, clock)
    if account.unmarked is not None:
        is_counted &= times >= account.closed_at
    return times[is_counted], values[is_counted], tallies[tallies["rows"] > 0]


def _credits(ad: Ad, account: Account, log: str, rows: Rows, clock: Clock | None) -> Rows:
    """Return the new credits, but for those that reverse a charge which does not count."""
    credits, is_billed = rows.take(rows.amounts < 0), ad.by_impression == (log == "shown")
    credits = credits.firsts(same=[row_keys(credits)])
    is_charge = (rows.amounts > 0) | (np.isnan(rows.amounts) & is_billed)
    charges = rows.take(is_charge & (rows.users != NOBODY))
    counted = charges.take(is_within_dates(ad, log, charges.times, clock) & is_billed)
    is_void = _follows(credits, charges) & ~_follows(credits, counted)
    return credits.take(~is_void & (account.states(row_keys(credits)) < 0))


def _follows(rows: Rows, others: Rows) -> np.ndarray:
    """Say of each row whether one of the others has its user, at the same time or earlier."""
    first = others.firsts(others.times)
    times = np.append(first.times, np.nan)[first.users.searchsorted(rows.users)]
    return np.isin(rows.users, first.users) & ~(times > rows.times)
