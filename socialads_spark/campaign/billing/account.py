"""What an ad has been billed, and what tells the rows that were billed from those that were not."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# The sums of some rows of one day, which were entered at the times from `first` to `last`. A row
# that came after its period was closed is entered later than its day. `billed` is less `credits`.
COUNTS, MONEY = ("impressions", "engagements"), ("billed", "given_away", "credits", "adjustment")
POSTING = np.dtype([(name, "<f8") for name in ("day", "first", "last", *COUNTS, *MONEY)])
# Impressions are too many to mark one by one. A tally has those from `start` to the next tally or
# full hour: their number, how many of them have no `billed_amount`, and the sum of the others'.
TALLY = np.dtype([(name, "<f8") for name in ("start", "rows", "unpriced", "amount")])
# A mark is the key of a user who has engaged, or of a single row, with its state in the low bits.
MARK, STATE = np.dtype("<i8"), 3
SEEN, CHARGED, GIVEN_AWAY = 0, 1, 2


class Account(NamedTuple):
    """An ad's closed statements, or what one more would add to them."""

    postings: np.ndarray = np.empty(0, POSTING)
    marks: np.ndarray = np.empty(0, MARK)
    tallies: np.ndarray = np.empty(0, TALLY)
    closed_at: float = -math.inf
    # If the last statement is of format 4, which has neither marks nor tallies: its engagements.
    unmarked: int | None = None
    prices: Sequence[tuple[float, float]] = ()  # each statement's end, and the price that it stated

    def prices_at(self, times: np.ndarray, price: float) -> np.ndarray:
        """A late row has the price of the closed period that it falls in. Others have `price`."""
        ends, prices = np.array([*self.prices, (np.inf, price)]).T
        return prices[ends[:-1].searchsorted(times, "right")]

    def followed_by(self, *later: "Account") -> "Account":
        accounts = (self, *later)
        return accounts[-1]._replace(
            postings=np.concatenate([account.postings for account in accounts], dtype=POSTING),
            marks=np.concatenate([account.marks for account in accounts]),
            tallies=np.concatenate([account.tallies for account in accounts], dtype=TALLY),
        )

    def states(self, keys: np.ndarray) -> np.ndarray:
        """Return the highest state in which each key is marked, or -1."""
        if not len(self.marks):
            return np.full(len(keys), -1)
        marks = np.sort(np.append(self.marks, -1 - STATE))
        found = marks[marks.searchsorted(keys | STATE, "right") - 1]
        return np.where(found | STATE == keys | STATE, found & STATE, -1)


def totals(postings: Sequence[np.ndarray], *names: str) -> np.ndarray:
    """Return each ad's sum of these figures."""
    return np.array([sum(entered[name].sum() for name in names) for entered in postings], float)


def entered_by(postings: np.ndarray, moments: np.ndarray, *names: str) -> np.ndarray:
    """Return the sum of some figures before each moment, as if each posting had come evenly."""
    first, last = (postings[name].clip(0) for name in ("first", "last"))
    shares = ((moments[:, None] - first) / (last - first + 1e-6)).clip(0, 1)
    return (shares * sum(postings[name] for name in names)).sum(axis=1)
