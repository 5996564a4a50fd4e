"""A log's rows as arrays, staged by ad, and which of them fall within an ad's dates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.horizon import first_day
from socialads_spark.network.id_hashes import id_hashes, salted
from socialads_spark.network.user_ids import UserIndex
from socialads_spark.sources.columns.checks import Checked
from socialads_spark.storage.staging import StagedTable, Staging, load_arrays

NOBODY = -1  # the user of a row that names none; lower numbers are users outside the graph


class Rows(NamedTuple):
    users: np.ndarray  # int64
    times: np.ndarray  # NaN where the log has none
    amounts: np.ndarray  # NaN where the log has none
    # int64 hashes that last from run to run: of an engagement's user, of an impression's id, or
    # of all of a credit. An impression with no id has 0.
    keys: np.ndarray

    def take(self, places: np.ndarray | slice) -> "Rows":
        if isinstance(places, np.ndarray) and places.dtype == np.bool_ and places.all():
            return self
        return Rows(*(column[places] for column in self))

    def firsts(self, *orders: np.ndarray, same: Sequence[np.ndarray] = ()) -> "Rows":
        """Of the rows of one user that have the `same` values, keep the first by these orders.

        The result is in the order of the users, whatever that of the log was.
        """
        order = np.argsort(self.users)
        is_repeat = np.append(False, np.diff(self.users[order]) == 0)[: len(order)]
        if is_repeat.any():  # few users have several rows, so only theirs are sorted further
            tied = np.flatnonzero(is_repeat | np.roll(is_repeat, -1))
            columns = [column[order[tied]] for column in (self.users, *same, *orders)]
            order[tied] = order[tied][np.lexsort(columns[::-1])]
            for column in same:
                is_repeat[tied] &= (values := column[order[tied]]) == np.roll(values, 1)
        return self.take(order[~is_repeat])

    def impressions(self) -> "Rows":
        """Keep one of the rows that have the same id or, with none, the same time and amount."""
        has_id, amounts = self.keys != 0, np.fmax(self.amounts, -1)
        times = np.where(has_id, 0, np.fmin(self.times, np.inf))
        return self.firsts(-amounts, self.times, same=(self.keys, times, amounts * ~has_id))


NO_ROWS = Rows(np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0, np.int64))


def billable_span(ad: Ad, log: str, clock: Clock) -> tuple[float, float]:
    """Return the start of an ad's first day, and its end. Engagements may come after that."""
    return first_day(ad, clock), ad.terms.end + (clock.attribution if log == "engaged" else 0)


def is_within_dates(ad: Ad, log: str, times: np.ndarray, clock: Clock | None) -> np.ndarray:
    """A row with no time counts once the ad has started."""
    if clock is None:
        return np.ones(len(times), np.bool_)
    start, (midnight, stop) = ad.terms.start, billable_span(ad, log, clock)
    is_begun = (times >= start) | (times == midnight)  # a log of dates has its rows at midnight
    return (is_begun & (times < stop)) | (np.isnan(times) & (start < clock.now))


def rows_at(
    table: Checked, places: np.ndarray, users: np.ndarray, times: np.ndarray, index: UserIndex
) -> Rows:
    """Return some rows of a log. `users` has their places in the index, or -1."""
    users = users.astype(np.int64)
    amounts, keys = np.full(len(places), np.nan), np.zeros(len(places), np.int64)
    if table.has("billed_amount"):
        amounts = table.numbers_or("billed_amount", np.nan, signed=True)[places]
    if table.name == "shown":
        keys = impression_keys(table, places, times)
    if len(strangers := np.flatnonzero(users < 0)):
        ids = table.single("user_id").take(places[strangers])
        named = Checked(table.name, pa.table({"user_id": ids, "at": strangers}), table.faults)
        named, users[strangers] = named.without_anonymous(index.ids), NOBODY
        users[named.rows["at"].to_numpy()] = NOBODY - 1 - (id_hashes(named.rows["user_id"]) >> 1)
    lasting = np.flatnonzero((amounts < 0) | (table.name == "engaged"))
    keys[lasting] ^= _user_keys(users[lasting], index)
    return Rows(users, times[places], amounts, keys)


def amounts_of(table: Checked) -> np.ndarray:
    """Return a log's `billed_amount`s. Their faults are noted only where the rows are billed."""
    return table.unchecked().numbers_or("billed_amount", np.nan, signed=True)


def impression_keys(table: Checked, places: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Hash each impression's id. With neither an id nor a time, its wave tells it from others."""
    keys = np.zeros(len(places), np.int64)
    if table.has("impression_id"):
        keys = id_hashes(table.single("impression_id").take(places))
    if table.has("run_id"):
        bare = np.flatnonzero((keys == 0) & np.isnan(times[places]))
        keys[bare] = id_hashes(table.single("run_id").take(places[bare]))
    return keys


def _user_keys(users: np.ndarray, index: UserIndex) -> np.ndarray:
    """A user has the same key in the graph and outside it, as one may join or leave."""
    keys, is_known = NOBODY - 1 - users, users >= 0
    keys[is_known] = id_hashes(index.ids.take(users[is_known])) >> 1
    return keys << 1


def row_keys(rows: Rows) -> np.ndarray:
    """Return a key that tells a row from the other rows of its user."""
    return salted(salted(rows.keys, rows.times), np.nan_to_num(rows.amounts) + 1)


def stage_by_ad(ads: np.ndarray, rows: Rows, count: int, staging: Staging) -> StagedTable:
    """Stage rows for `StagedRows`, without the columns that say nothing."""
    order = np.argsort(ads.astype(np.min_scalar_type(count)), kind="stable")
    is_used = (True, True, not np.isnan(rows.amounts).all(), rows.keys.any())
    columns = [
        column[order] if used else column[:0] for column, used in zip(rows, is_used, strict=True)
    ]
    bounds = np.append(0, np.cumsum(np.bincount(ads, minlength=count)))
    return staging.put_arrays([[column] for column in (bounds, *columns)])


class StagedRows:
    """A log's staged pieces, loaded on a worker."""

    def __init__(self, pieces: Sequence[StagedTable]) -> None:
        kinds = (np.int64, np.int64, np.float64, np.float64, np.int64)
        self._pieces = [load_arrays(piece, *kinds) for piece in pieces]

    def of(self, ad: int) -> Rows:
        parts = [NO_ROWS]
        for bounds, users, times, amounts, keys in self._pieces:
            if count := (span := slice(*bounds[ad : ad + 2])).stop - span.start:
                amounts = amounts[span] if len(amounts) else np.full(count, np.nan)
                keys = keys[span] if len(keys) else np.zeros(count, np.int64)
                parts.append(Rows(users[span], times[span], amounts, keys))
        return Rows(*map(np.concatenate, zip(*parts, strict=True)))
